"""What correlated outputs and Student-t noise gain, over fresh data sets.

python scripts/validation/related_check.py [--sets 20]
"""

import argparse
import warnings

import numpy as np

import torchkoh as koh


def sparse_output(seed):
    """Two outputs share most of a bias. One is measured at 25 inputs and the other at 5, and is predicted at 20."""
    generator, x = np.random.default_rng(seed), np.linspace(0, 1, 25)
    common, own = (
        generator.normal(0, 0.2) + 0.4 * np.sin(generator.uniform(5, 12) * x + generator.uniform(0, 7)) for _ in "ab"
    )
    u, v = (
        2 * x + common + generator.normal(0, 0.03, 25),
        1 + 2 * x**2 - 0.7 * common + 0.1 * own + generator.normal(0, 0.03, 25),
    )
    held_out = np.arange(25) % 6 > 0
    model = koh.Model(lambda x, a: (a * x, 1 + a * x**2), parameters={"a": koh.Uniform(0, 4)}, outputs=["u", "v"])
    for outputs in ("independent", "correlated"):
        table = {"x": x, "u": u, "v": np.where(held_out, np.nan, v)}
        calibration = koh.Calibration(model, table, discrepancy=koh.Discrepancy(outputs=outputs), noise=0.03)
        predicted = calibration.run(ess=400, seed=seed, progress=False).predict(
            {"x": x[held_out]}, "observation", draws=300
        )[20:]
        inside = (predicted["lower"] < v[held_out]) & (v[held_out] < predicted["upper"])
        yield np.sqrt(np.mean((predicted["mean"] - v[held_out]) ** 2)), inside.mean()


def outliers(seed):
    """A decay with noise of 0.05, in which 5 of 50 readings are too high by 2 to 4."""
    generator, t = np.random.default_rng(seed), np.linspace(0, 5, 50)
    y = 3 * np.exp(-0.8 * t) + generator.normal(0, 0.05, 50)
    y[generator.choice(50, 5, replace=False)] += generator.uniform(2, 4, 5)
    model = koh.Model(lambda t, a, k: a * np.exp(-k * t), parameters={"a": koh.Uniform(0, 10), "k": koh.Uniform(0, 3)})
    for noise in (None, koh.Noise(distribution="student")):
        rate = (
            koh.Calibration(model, {"t": t, "y": y}, noise=noise).run(ess=400, seed=seed, progress=False).samples["k"]
        )
        low, high = np.quantile(rate, [0.025, 0.975])
        yield abs(rate.mean() - 0.8), low < 0.8 < high


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sets", type=int, default=20)
    sets = parser.parse_args().sets
    warnings.simplefilter("ignore", koh.CalibrationWarning)
    for trial, labels in ((outliers, ("Gaussian", "Student-t")), (sparse_output, ("independent", "correlated"))):
        figures = np.array([list(trial(seed)) for seed in range(sets)], dtype=float)
        for label, (error, coverage) in zip(labels, figures.mean(0), strict=True):
            print(f"{label}: mean error {error:.3f}, coverage {coverage:.0%}")
        print(
            f"{labels[1]} has the smaller error on {(figures[:, 1, 0] < figures[:, 0, 0]).sum()} of {sets} data sets",
            flush=True,
        )


if __name__ == "__main__":
    main()
