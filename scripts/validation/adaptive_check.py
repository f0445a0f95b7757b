"""Error against calls of the model: rounds of runs, beside a Latin hypercube and VBMC.

    python scripts/validation/adaptive_check.py [CASE ...] [--seeds 4] [--methods rounds latin vbmc] [--last-budget]

The reference is the calibration of the function itself. `width` is the largest ratio of a parameter's sd to its exact
one, or the inverse, and `shift` the largest error of a mean in exact sds. With two modes, each is judged apart.
"""

import argparse
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

import torchkoh as koh

U = koh.Uniform


def ringing(x, a, b, c, d, e, f):
    return a * np.exp(-b * x) * np.cos(c * x + d) + e * x + f


CASES = {
    "decay": (lambda x, a, b: a * np.exp(-b * x), {"a": U(1, 5), "b": U(0.5, 5)}),
    "resonance": (
        lambda x, a, b: ((1 - (x / a) ** 2) ** 2 + (2 * b * x / a) ** 2) ** -0.5,
        {"a": U(0.3, 0.8), "b": U(0.03, 0.3)},
    ),
    "front": (lambda x, a, b: b * np.tanh(40 * (x - a)), {"a": U(0.2, 0.8), "b": U(0.5, 2)}),
    "arrhenius": (lambda x, a, b: np.exp(a - b / (1 + x)), {"a": U(5, 15), "b": U(5, 20)}),
    "ringing": (ringing, {"a": U(1, 3), "b": U(0.5, 3), "c": U(6, 12), "d": U(0, 1), "e": U(-1, 1), "f": U(-1, 1)}),
    "two-modes": (lambda x, a, b: b * np.sin(3 * a**2 * x + x), {"a": U(-1.5, 1.9), "b": U(0.5, 2)}),
}


def problem(name, seed):
    """The model, its measurements and the budgets of calls. The first round has a third of the last."""
    (function, priors), generator = CASES[name], np.random.default_rng(seed)
    x, truth = np.linspace(0.05, 1, 50 if name == "ringing" else 20), {}
    for key, prior in priors.items():
        truth[key] = generator.uniform(*((0.7, 1.4) if (name, key) == ("two-modes", "a") else prior.support))
    y = function(x, **truth)
    data = {"x": x, "y": y + generator.normal(0, 0.02 * y.std(), len(x))}
    return koh.Model(function, parameters=priors, history=False), data, (130, 200) if name == "ringing" else (40, 60)


def errors(name, result, exact):
    ours, theirs = (pd.DataFrame({key: own.samples[key].ravel() for key in CASES[name][1]}) for own in (result, exact))
    sides = (
        [(ours.a * sign > 0, theirs.a * sign > 0) for sign in (1, -1)]
        if name == "two-modes"
        else [(ours.a * 0 == 0,) * 2]
    )
    widths, shifts = [], []
    for here, there in sides:
        own, other = ours[here], theirs if len(sides) == 1 else theirs[there]
        if abs(here.mean() - there.mean()) > 0.15:  # A mode is lost, or has the wrong weight.
            return np.inf, np.inf
        widths.append(np.exp(np.abs(np.log(own.std() / other.std())).max()))
        shifts.append(((own.mean() - other.mean()).abs() / other.std()).max())
    return max(widths), max(shifts)


def calibrate(method, model, data, calls, first, seed):
    """The result, and how many calls it took."""
    settings = {"seed": seed, "ess": 1000, "progress": False}
    if method == "vbmc":
        result = koh.Calibration(model, data).run(koh.VBMC(max_evaluations=calls), **settings)
        return result, result.diagnostics["evaluations"]
    runs = first if method == "rounds" else calls
    calibration = koh.Calibration(model, data, simulations=runs, surrogate=koh.Surrogate(outputs="basis"))
    if method == "latin":
        return calibration.run(**settings), calls
    with ThreadPoolExecutor(1) as executor:
        result = koh.calibrate_adaptively(calibration, max_calls=calls, executor=executor, **settings)
    return result, len(result.runs) // len(data["x"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--methods", nargs="+", default=["rounds", "latin", "vbmc"])
    parser.add_argument("--last-budget", action="store_true")
    arguments, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for name, seed in ((name, seed) for name in arguments.cases for seed in range(arguments.seeds)):
        model, data, budgets = problem(name, seed)
        exact = koh.Calibration(model, data).run(seed=seed, ess=1000, progress=False)
        for method in arguments.methods:
            for budget in budgets[-1:] if method == "vbmc" or arguments.last_budget else budgets:
                result, calls = calibrate(method, model, data, budget, budgets[-1] // 3, seed)
                (width, shift), verdict = errors(name, result, exact), result.verdict()
                met = width <= 1.3 and shift <= 0.3
                rows.append((name, method, budget, calls, width, shift, met, not met and verdict.level == "good"))
                doubts = [finding.code for finding in verdict.findings if finding.level != "note"]
                print(
                    f"{name} {seed} {method}: {calls} calls, width {width:.2f}, shift {shift:.2f}", *doubts, flush=True
                )
    table = pd.DataFrame(rows, columns=["case", "method", "budget", "calls", "width", "shift", "met", "unflagged"])
    summary = {"calls": "median", "width": "median", "shift": "median", "met": "sum", "unflagged": "sum"}
    print(table.groupby(["case", "method", "budget"], sort=False).agg(summary).round(2).to_string())


if __name__ == "__main__":
    main()
