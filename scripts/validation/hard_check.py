"""Run the default sampler on the hard posteriors, and fail if a run says that it converged and is wrong.

    python scripts/validation/hard_check.py [--cases CASE ...] [--seeds 5] [--max-seconds 60] [--workers 1]

A case may also be a group: "open" (the default), "held-out", "unanswered" or "all". Each run is appended to the
results, and a run that is already there is not repeated, whatever has changed in the code: use `--fresh` or another
`--results` after a change. `--table` makes no runs. docs/benchmarks.md gives the method.
"""

import argparse
import json
import multiprocessing
import os
import sys
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from statistics import median

import numpy as np
from hard_cases import CASES, HELD_OUT, WITHOUT_ANSWERS

import torchkoh as koh

RESULTS = Path(__file__).resolve().parents[2] / "output" / "hard_check.jsonl"
EVERY = CASES | WITHOUT_ANSWERS
GROUPS = {
    "open": [name for name in CASES if name not in HELD_OUT],
    "held-out": HELD_OUT,
    "unanswered": list(WITHOUT_ANSWERS),
    "all": list(EVERY),
}
LIMITS, MOST_ERRORS = {"mean": 0.1, "sd": 0.1, "probability": 0.01}, 4.5
IDENTITY = ("case", "seed", "ess", "max_seconds")
HEADINGS = (
    *("case", "unknowns", "converged", "converged and wrong", "worst mean (sd)", "worst sd", "worst probability"),
    *("worst log evidence", "median seconds of CPU", "median evaluations per effective draw"),
)


def effective_size(values, otherwise):
    """The ESS of the mean of (chain, draw), by Geyer's initial positive sequence. A constant gets `otherwise`.

    It is not torchkoh's own, which is under test and gives zero if one chain never sees an event.
    """
    length, centred = values.shape[1], values - values.mean()
    if length < 2 or values.min() == values.max():
        return otherwise
    covariances = np.fft.irfft((abs(np.fft.rfft(centred, 2 * length)) ** 2).sum(0))[: length - length % 2]
    pairs = covariances.reshape(-1, 2).sum(1) / covariances[0]
    return values.size / max(2 * pairs[np.logical_and.accumulate(pairs > 0)].sum() - 1, 0.25)


def deviations(case, samples, ess):
    """For each exact answer: its kind, its label, the run's error and the Monte Carlo error, in the same units."""
    for name, mean in case.means.items():
        scores = (samples[name] - mean) / case.sds[name]
        yield "mean", name, abs(scores.mean()), effective_size(scores, ess) ** -0.5
        squares = (scores - scores.mean()) ** 2
        yield "sd", name, abs(scores.std() - 1), squares.std() / 2 / effective_size(squares, ess) ** 0.5
    for label, (test, known) in case.probabilities.items():
        hits = test(samples).astype(float)
        yield "probability", label, abs(hits.mean() - known), (known * (1 - known) / effective_size(hits, ess)) ** 0.5


def judge(case, samples, ess):
    """The worst error of each kind, and a description of every one that is beyond both of its limits."""
    worst, wrong = {}, []
    for kind, label, error, monte_carlo in deviations(case, samples, max(ess, 1)):
        worst[kind] = max(worst.get(kind, 0), float(error))
        if not (error <= LIMITS[kind] or error <= MOST_ERRORS * monte_carlo):
            wrong.append(f"{kind} of {label} is off by {error:.3f}, with a Monte Carlo error of {monte_carlo:.3f}")
    return worst | {"wrong": wrong}


def measure(job):
    warnings.simplefilter("ignore", koh.CalibrationWarning)
    case = EVERY[job["case"]]()
    run, started = job | {"unknowns": len(case.calibration.names)}, time.process_time()
    try:
        result = case.calibration.run(ess=job["ess"], seed=job["seed"], max_seconds=job["max_seconds"], progress=False)
    except Exception as error:
        traceback.print_exc()
        return run | {"converged": False, "wrong": [], "error": repr(error)}
    run |= {"seconds": time.process_time() - started, "converged": bool(result.converged), "warnings": result.warnings}
    samples, times = result.samples, result.diagnostics["autocorrelation_time"]
    ess = min(values.size / times[name] for name, values in samples.items())  # summary() would also seek the mode.
    run |= {"least_ess": ess, "evaluations": int(result.diagnostics["evaluations"])}
    if ess > 0:
        run["cost"] = run["evaluations"] / ess
    if case.log_evidence is not None and result.log_evidence is not None:
        run["evidence"] = abs(result.log_evidence - case.log_evidence)
    return run | (judge(case, samples, ess) if all(values.size for values in samples.values()) else {"wrong": []})


def identity(run):
    return tuple(run[key] for key in IDENTITY)


def read(path):
    """The latest record of each run. A line that was cut off is passed over."""
    runs = {}
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            run = json.loads(line)
        except json.JSONDecodeError:
            continue
        runs[identity(run)] = run
    return runs


def run_all(jobs, path, workers):
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    path.parent.mkdir(parents=True, exist_ok=True)
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        with path.open("a") as file:
            if file.tell() and not path.read_text().endswith("\n"):
                file.write("\n")
            for future in as_completed([pool.submit(measure, job) for job in jobs]):
                run = future.result()
                print(json.dumps(run), file=file, flush=True)
                state = "converged" if run["converged"] else "not converged"
                outcome = run.get("error") or f"{state} in {run['seconds']:.1f} s"
                print(f"{run['case']}, seed {run['seed']}: {outcome}", *run["wrong"][:2], sep="; ", file=sys.stderr)
    finally:
        pool.shutdown(cancel_futures=True)


def row(name, runs):
    """The errors are those of the converged runs, and the costs those of all."""
    converged = [run for run in runs if run["converged"]]

    def figure(reduce, among, key, form):
        values = [run[key] for run in among if key in run]
        return format(reduce(values), form) if values else ""

    failed = sum("error" in run for run in runs)
    forms = {"mean": ".3f", "sd": ".1%", "probability": ".3f", "evidence": ".3f"}
    return [
        name,
        str(runs[0]["unknowns"]),
        f"{len(converged)} of {len(runs)}" + (f" ({failed} raised)" if failed else ""),
        str(sum(bool(run["wrong"]) for run in converged)) if name in CASES else "",
        *(figure(max, converged, key, form) for key, form in forms.items()),
        figure(median, runs, "seconds", ".1f"),
        figure(median, runs, "cost", ",.0f"),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=[*GROUPS, *EVERY], default=["open"], metavar="CASE")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--ess", type=int, default=2000)
    parser.add_argument("--max-seconds", type=float, default=60)
    parser.add_argument("--workers", type=int, default=1, help="processes of one thread each")
    parser.add_argument("--results", type=Path, default=RESULTS)
    parser.add_argument("--fresh", action="store_true", help="repeat the runs that are already in the results")
    parser.add_argument("--table", action="store_true", help="only tabulate the runs that are there")
    arguments = parser.parse_args()
    names = list(dict.fromkeys(name for word in arguments.cases for name in GROUPS.get(word, [word])))
    settings = {"ess": arguments.ess, "max_seconds": arguments.max_seconds}
    jobs = [{"case": name, "seed": seed, **settings} for seed in range(arguments.seeds) for name in names]
    if not arguments.table:
        done = {} if arguments.fresh else read(arguments.results)
        run_all([job for job in jobs if identity(job) not in done], arguments.results, arguments.workers)
    done = read(arguments.results)
    runs = [done[identity(job)] for job in jobs if identity(job) in done]
    rows = [row(name, own) for name in names if (own := [run for run in runs if run["case"] == name])]
    for cells in (HEADINGS, ["---"] * len(HEADINGS), *rows):
        print("| " + " | ".join(cells) + " |")
    bad = [run for run in runs if "error" in run or (run["converged"] and run["wrong"])]
    faults = [f"{run['case']}, seed {run['seed']}: {run.get('error') or run['wrong'][0]}" for run in bad]
    sys.exit("\n".join(["These runs converged and are wrong, or raised an exception:", *faults]) if faults else 0)


if __name__ == "__main__":
    main()
