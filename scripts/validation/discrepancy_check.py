"""Compare the kinds of discrepancy on biased models, over many data sets.

The best-fitting value is that of least squares against the noiseless truth at the measured inputs.

    python scripts/validation/discrepancy_check.py [--sets 20] [--ess 400]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

import torchkoh as koh

KINDS = ("gp", "scaled", "orthogonal")
MEASURED, HELD_OUT, NOISE = 20, 50, 0.02


def fall_with_drag(h, g=9.81, terminal_speed=20.0):
    return terminal_speed / g * np.arccosh(np.exp(g * h / terminal_speed**2))


PROBLEMS = {
    # The model, the truth, the range of the input and that of the parameter.
    "gravity": (lambda x, theta: (2 * x / theta) ** 0.5, fall_with_drag, (2, 60), (4, 14)),
    "line": (lambda x, theta: theta * x, lambda x: 4 * x + x * np.sin(5 * x), (0, 1), (0, 8)),
}


def trial(problem, kind, seed, ess):
    function, truth, span, bounds = PROBLEMS[problem]
    generator = np.random.default_rng(seed)
    x, new = np.linspace(*span, MEASURED), generator.uniform(*span, HELD_OUT)
    y, held_out = (truth(inputs) + generator.normal(0, NOISE, len(inputs)) for inputs in (x, new))
    best = minimize_scalar(lambda theta: np.sum((function(x, theta) - truth(x)) ** 2), bounds=bounds).x
    model = koh.Model(function, parameters={"theta": koh.Uniform(*bounds)})
    calibration = koh.Calibration(model, {"x": x, "y": y}, discrepancy=koh.Discrepancy(kind=kind))
    result = calibration.run(ess=ess, seed=seed, progress=False)
    draws, predicted = result.samples["theta"], result.predict({"x": new}, "observation")
    return {
        "problem": problem,
        "kind": kind,
        "best": best,
        "distance": abs(draws.mean() - best),
        "sd": draws.std(),
        "holds best": np.quantile(draws, 0.025) < best < np.quantile(draws, 0.975),
        "held-out error": np.sqrt(np.mean((predicted["mean"] - held_out) ** 2)),
        "held-out coverage": np.mean((predicted["lower"] < held_out) & (held_out < predicted["upper"])),
        "converged": result.converged,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sets", type=int, default=20)
    parser.add_argument("--ess", type=int, default=400)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", koh.CalibrationWarning)
    for problem in PROBLEMS:
        rows = [trial(problem, kind, seed, arguments.ess) for kind in KINDS for seed in range(arguments.sets)]
        print(pd.DataFrame(rows).groupby(["problem", "kind"], sort=False).mean().round(4).to_string(), flush=True)


if __name__ == "__main__":
    main()
