"""Two rules for the default λ of a scaled discrepancy, by errors and coverage inside and beyond the data."""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from discrepancy_check import PROBLEMS as SHARED
from scipy.optimize import minimize_scalar

import torchkoh as koh

PROBLEMS = {
    "gravity": (*SHARED["gravity"], 0.02),
    "line": (*SHARED["line"], 0.02),
    "noisy line": (*SHARED["line"], 0.3),
    "machine": (lambda x, theta: theta * x, lambda x: 0.65 * x / (1 + x / 20), (0.2, 4), (0, 1.5), 0.01),
    "decay": (
        lambda x, theta: 5 * 2.718281828 ** (-theta * x),
        lambda x: 3.5 * np.exp(-1.7 * x) + 1.5,
        (0, 3),
        (0, 5),
        0.2,
    ),
    "no bias": (lambda x, theta: theta * x, lambda x: 2 * x, (0, 1), (0, 8), 0.1),
}


def trial(problem, adaptive, seed):
    function, truth, span, bounds, noise = PROBLEMS[problem]
    x = np.linspace(*span, 20)
    y = truth(x) + np.random.default_rng(seed).normal(0, noise, len(x))
    model = koh.Model(function, parameters={"theta": koh.Uniform(*bounds)})
    calibration = koh.Calibration(model, {"x": x, "y": y}, discrepancy=koh.Discrepancy(kind="scaled"))
    stated = calibration._posterior.problem
    calibration._posterior = calibration._posterior.with_problem(
        replace(stated, numerics=replace(stated.numerics, adaptive_scaling=adaptive))
    )
    result, figures = calibration.run(ess=400, seed=seed, progress=False), {}
    for where, new in (
        ("inside", np.linspace(*span, 37)),
        ("beyond", span[1] + np.ptp(span) * np.linspace(0.05, 0.5, 10)),
    ):
        table = result.predict({"x": new}, draws=400)
        figures[f"error {where}"] = np.sqrt(np.mean((table["mean"] - truth(new)) ** 2)) / noise
        figures[f"coverage {where}"] = np.mean((table["lower"] <= truth(new)) & (truth(new) <= table["upper"]))
    best = minimize_scalar(lambda theta: np.sum((function(x, theta) - truth(x)) ** 2), bounds=bounds).x
    low, high = np.quantile(result.samples["theta"], [0.025, 0.975])
    figures |= {
        "parameter error": abs(result.samples["theta"].mean() / best - 1),
        "parameter coverage": low < best < high,
    }
    return {"problem": problem, "rule": "adaptive" if adaptive else "n / 2", **figures}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=10)
    warnings.simplefilter("ignore", koh.CalibrationWarning)
    seeds = range(parser.parse_args().sets)
    rows = [trial(problem, rule, seed) for problem in PROBLEMS for rule in (False, True) for seed in seeds]
    print(pd.DataFrame(rows).groupby(["problem", "rule"], sort=False).mean().round(3).to_string())
