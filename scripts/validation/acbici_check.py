"""Compare torchkoh.acbici with ACBICI: one script, the same data and runs, and only the import changed.

    python scripts/validation/acbici_check.py /path/to/python/with/acbici [--keep DIRECTORY] [--only CASE ...]

Each case compares the two log posteriors at fixed points, up to a constant. The sampled cases also compare means and
sds. The script prints two Markdown tables, and fails if a mean differs by 0.2 sd or a log density by 0.01.
"""

import argparse
import importlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

CLASSES = {"A": "classicalCalibrator", "B": "expensiveCalibrator", "C": "discrepancyCalibrator", "D": "KOHCalibrator"}
DENSITY_ONLY = [
    *("A-two", "B-two", "C-two", "A-known", "D-known", "D-two-known", "D-priors", "D-wide", "C-wide", "D-two-wide"),
    *("D-matern32", "D-matern52", "D-expo", "D-ratquad", "C-two-expo"),
]
STEPS = {"A": 3000, "B": 6000, "C": 6000, "D": 8000, "D-two": 5000}
SAMPLED = list(STEPS)


def state(library, case):
    """The calibrator of a case such as "D-two-known", from either library."""
    kind, *options = case.split("-")
    inputs, outputs = 1 + ("wide" in options), 1 + ("two" in options)

    class Spring(library.ACBICImodel):
        def __init__(self):
            self.xdim, self.ydim = inputs, outputs
            self.addParameter(label="$k$", prior=library.Uniform(a=0.5, b=2.0))
            self.addParameter(label="$c$", prior=library.Normal(mu=0.6, sigma=0.15))

        def symbolicModel(self, x, p):
            load = x.mean(1)
            return np.column_stack([1 + p[:, 0] * np.sin(load) + p[:, 1], 2 + np.cos(load * p[:, 1])][:outputs])

    generator, model = np.random.default_rng(1), Spring()
    x = generator.uniform(0.2, 3, (8, inputs))
    y = model.symbolicModel(x, np.tile([1.2, 0.7], (8, 1))) + generator.normal(0, 0.1, (8, outputs))
    design = generator.uniform([0.2] * inputs + [0.5, 0.25], [3] * inputs + [2, 0.95], (14, inputs + 2))
    kernels = [option for option in options if option in ("matern32", "matern52", "expo", "ratquad")]
    calibrator = getattr(library, CLASSES[kind])(model, name=case, **({"kernel": kernels[0]} if kernels else {}))
    if "known" in options:
        calibrator.setExperimentalSTDValue(0.15)
    calibrator.storeExperimentalData(np.hstack([x, y]))
    if kind in "BD":
        calibrator.storeSyntheticData(np.hstack([design, model.symbolicModel(design[:, :inputs], design[:, inputs:])]))
    if "priors" in options:
        calibrator.setExperimentalSTDPrior(library.HalfCauchy(mu=0.01, sigma=0.3))
        calibrator.replaceHyperparameterPrior(label=r"$\beta_x$", prior=library.Cauchy(mu=1.0, sigma=0.5))
        calibrator.replaceHyperparameterPrior(label=r"$\lambda_x$", prior=library.Weibull(l=2.0, k=1.5))
        calibrator.replaceHyperparameterPrior(label=r"$\lambda_d$", prior=library.HalfNormal(mu=0.05, sigma=0.4))
    return calibrator


def work(module, cases):
    """Run cases with one library, in the current directory."""
    os.getlogin = lambda: "user"  # ACBICI calls it, and it fails without a terminal.
    library = importlib.import_module(module)
    for case in cases:
        np.random.seed(0)  # noqa: NPY002  ACBICI draws from the global generator.
        calibrator, start = state(library, case), time.perf_counter()
        if case in SAMPLED:
            calibrator.calibrate(nsteps=STEPS[case], **({} if module == "ACBICI" else {"seed": 0}))
        elif module == "ACBICI":
            calibrator.calibrate(nsteps=10, nwalkers=20)  # It completes its priors here.
        seconds, labels = time.perf_counter() - start, calibrator.getAllLabels()
        points = np.random.default_rng(2).uniform(0.55, 1.2, (20, len(labels)))
        heights = [float(np.squeeze(calibrator.logPosterior(point))) for point in points]
        np.savez(f"{case}.npz", labels=labels, heights=heights, seconds=seconds)


def run(python, module, cases, directory):
    directory.mkdir(parents=True, exist_ok=True)
    command = [python, str(Path(__file__).resolve()), "--work", module, *cases]
    with (directory / "output.txt").open("a") as output:
        failed = cases and subprocess.call(command, cwd=directory, stdout=output, stderr=output)
    if failed:
        sys.exit(f"{module} failed:\n{(directory / 'output.txt').read_text()[-2000:]}")


def error_of_mean(draws):
    """The Monte Carlo error of each mean, from 10 consecutive batches."""
    return np.std([batch.mean(0) for batch in np.array_split(draws, 10)], axis=0, ddof=1) / 10**0.5


def compare(cases, theirs, ours):
    densities, means, passed = [], [], True
    for case in cases:
        first, second = (np.load(directory / f"{case}.npz") for directory in (theirs, ours))
        gap = np.ptp(first["heights"] - second["heights"])  # ACBICI leaves out the Gaussian constant.
        passed &= gap < 0.01 and list(first["labels"]) == list(second["labels"])
        densities.append(f"| {case} | {gap:.1e} |")
        if case in SAMPLED:
            a, b = (np.load(directory / f"{case}.out" / "samples.npy") for directory in (theirs, ours))
            shifts, ratios = np.abs(a.mean(0) - b.mean(0)) / a.std(0), b.std(0) / a.std(0)
            passed &= shifts.max() < 0.2 and a.shape == b.shape
            means.append(
                f"| {case} | {a.shape[1]} | {len(a):,} | {shifts.max():.3f} | {(error_of_mean(a) / a.std(0)).max():.3f}"
                f" | {ratios.min():.2f}-{ratios.max():.2f} | {first['seconds']:.0f} | {second['seconds']:.0f} |"
            )
    print("| case | unknowns | draws | mean gap / sd | ACBICI's error / sd | sd ratio | ACBICI, s | adapter, s |")
    print("|---" * 8 + "|", *means, "\n| case | largest gap in log density |", "|---|---|", *densities, sep="\n")
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("python", help="a Python that has ACBICI")
    parser.add_argument("--keep", type=Path, help="keep the output here, and reuse ACBICI's from earlier runs")
    parser.add_argument("--only", nargs="+", choices=DENSITY_ONLY + SAMPLED, default=DENSITY_ONLY + SAMPLED)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        theirs, ours = ((arguments.keep or Path(scratch)) / name for name in ("acbici", "torchkoh"))
        missing = [case for case in arguments.only if not (theirs / f"{case}.npz").exists()]
        run(os.path.abspath(arguments.python), "ACBICI", missing, theirs)
        run(sys.executable, "torchkoh.acbici", arguments.only, ours)
        sys.exit(0 if compare(arguments.only, theirs, ours) else "The two differ.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--work"]:
        work(sys.argv[2], sys.argv[3:])
    else:
        main()
