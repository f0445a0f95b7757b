"""Compare proposed runs with a Latin hypercube of the same size, on the Cobb-Douglas problem.

The distance is the 2-Wasserstein one between Gaussians with the moments of two posteriors of the parameters, in units
of the exact (type A) posterior's covariance. The check fails unless both ways of proposing have the smaller median.
"""

import argparse
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
from problems import COBB, DATA

import torchkoh as koh

EXPERIMENTS = DATA / "cobb" / "experiments.csv"


def parameters_of(result):
    return np.column_stack([result.samples[name].ravel() for name in COBB.parameters])


def distance(result, exact):
    scaled = np.linalg.solve(np.linalg.cholesky(np.cov(exact.T)), (parameters_of(result) - exact.mean(0)).T)
    return np.sqrt(np.sum(scaled.mean(1) ** 2) + np.sum((np.sqrt(np.linalg.eigvalsh(np.cov(scaled))) - 1) ** 2))


def compare(seed, exact, executor):
    def calibration(count):
        runs = koh.simulate(COBB, koh.design(COBB, EXPERIMENTS, count, seed=seed), executor=executor, progress=False)
        return koh.Calibration(COBB, EXPERIMENTS, simulations=runs)

    settings = {"ess": 400, "seed": seed, "progress": False}
    results = {"30 Latin": calibration(30).run(**settings)}
    for rounds in (1, 3):
        results[f"15 + {rounds} x {15 // rounds}"] = koh.calibrate_adaptively(
            calibration(15), rounds=rounds, runs_per_round=15 // rounds, executor=executor, **settings
        )
    row = {name: distance(result, exact) for name, result in results.items()}
    unconverged = [name for name, result in results.items() if not result.converged]
    print(seed, *(f"{value:.2f}" for value in row.values()), *(f"({name}: not converged)" for name in unconverged))
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = parser.parse_args().seeds
    warnings.simplefilter("ignore", koh.CalibrationWarning)
    exact = parameters_of(koh.Calibration(COBB, EXPERIMENTS).run(ess=20000, seed=0, progress=False))
    with ThreadPoolExecutor(1) as executor:
        table = pd.DataFrame([compare(seed, exact, executor) for seed in range(seeds)])
    print(table.agg(["median", "min", "max"]).round(2))
    medians = table.median()
    return int(not (medians.iloc[1:] < medians.iloc[0]).all())


if __name__ == "__main__":
    sys.exit(main())
