"""Check the default settings against published answers on public data.

    python scripts/validation/public_data.py FOLDER [--seeds 5] [--only NAME ...]

FOLDER holds other people's files, which are not part of this project; docs/benchmarks.md lists them.
"""

import argparse
import json
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from problems import fall_time

import torchkoh as koh

MEAN_TOLERANCE, SD_TOLERANCE, MODE_TOLERANCE = 0.2, 0.15, 0.01


def moments(answers, **derived):
    """Compare with published means and sds."""

    def check(result):
        summary = pd.concat([result.summary(), *([result.derive(**derived)] if derived else [])])
        mean = max(abs(summary.loc[name, "mean"] - mean) / sd for name, (mean, sd) in answers.items())
        sd = max(abs(summary.loc[name, "sd"] / sd - 1) for name, (_, sd) in answers.items())
        return mean < MEAN_TOLERANCE and sd < SD_TOLERANCE, f"means within {mean:.2f} sd, sds within {sd:.0%}"

    return check


def ball(folder, **options):
    model = koh.Model(fall_time, parameters={"g": koh.Uniform(5, 15)}, outputs=["t"])

    def wider(result):
        g = result.summary().loc["g"]
        return g["sd"] > 2 * 0.223 and g["lower"] < 9.81 < g["upper"], f"g in ({g['lower']:.2f}, {g['upper']:.2f})"

    check = wider if options else moments({"g": (8.165, 0.223)})
    return koh.Calibration(model, folder / "ball" / "ball.csv", **options), check


def dugongs(folder):
    data = json.loads((folder / "dugongs" / "dugongs_data.json").read_text())
    priors = {"alpha": koh.Uniform(0, 100), "beta": koh.Uniform(0, 100), "gamma": koh.Uniform(0.5, 1)}
    model = koh.Model(lambda x, alpha, beta, gamma: alpha - beta * gamma**x, parameters=priors, outputs=["Y"])
    answers = {"alpha": (2.655, 0.079), "beta": (0.9751, 0.080), "gamma": (0.8626, 0.035), "noise.sd": (0.0992, 0.015)}
    return koh.Calibration(model, {"x": data["x"], "Y": data["Y"]}, noise=koh.LogUniform(0.001, 10)), moments(answers)


def rats(folder):
    vague = koh.Hierarchical(koh.Normal(0, 1000), koh.LogUniform(0.01, 1000))
    model = koh.Model(lambda day, a, b: a + b * (day - 22), parameters={"a": vague, "b": vague}, outputs=["weight"])
    calibration = koh.Calibration(model, folder / "rats" / "rats.csv", group="rat", noise=koh.LogUniform(0.01, 1000))
    answers = {"b.mean": (6.186, 0.109), "noise.sd": (6.093, 0.464), "birth": (106.6, 3.66)}

    return calibration, moments(answers, birth=lambda a_mean, b_mean: a_mean - 22 * b_mean)


def predator_and_prey(t, a, b, c, d, u0, v0):
    """Lotka-Volterra in logarithms, by Runge-Kutta steps of an eighth of a year, at whole years."""

    def rates(state):
        return np.stack([a - b * np.exp(state[1]), d * np.exp(state[0]) - c])

    state, step = np.log(np.stack([u0, v0])), 1 / 8
    years = [state]
    for count in range(1, round(t.max() / step) + 1):
        first = rates(state)
        second = rates(state + step / 2 * first)
        third = rates(state + step / 2 * second)
        state = state + step / 6 * (first + 2 * second + 2 * third + rates(state + step * third))
        if count % 8 == 0:
            years.append(state)
    hare, lynx = np.concatenate([np.reshape(year, (2, -1, 1)) for year in years], axis=2)[..., t.astype(int)]
    return (hare, lynx) if np.ndim(a) else (hare[0], lynx[0])


def lynx_hare(folder):
    data = json.loads((folder / "lynx_hare" / "hudson_lynx_hare.json").read_text())
    hare, lynx = np.log([data["y_init"], *data["y"]]).T
    growth, meeting = koh.TruncatedNormal(1, 0.5, 0, np.inf), koh.TruncatedNormal(0.05, 0.05, 0, np.inf)
    start, noise = koh.LogNormal(np.log(10), 1), koh.LogNormal(-1, 1)
    priors = {"a": growth, "b": meeting, "c": growth, "d": meeting, "u0": start, "v0": start}
    model = koh.Model(predator_and_prey, parameters=priors, outputs=["hare", "lynx"])
    answers = {
        "a": (0.5469, 0.0631),
        "b": (0.02775, 0.00415),
        "c": (0.8001, 0.0894),
        "d": (0.02409, 0.00353),
        "u0": (34.04, 2.92),
        "v0": (5.936, 0.531),
        "noise.sd[hare]": (0.248, 0.043),
        "noise.sd[lynx]": (0.251, 0.044),
    }
    table = {"t": [0, *data["ts"]], "hare": hare, "lynx": lynx}
    return koh.Calibration(model, table, noise={"hare": noise, "lynx": noise}), moments(answers)


def thurber(x, b1, b2, b3, b4, b5, b6, b7):
    return (b1 + b2 * x + b3 * x**2 + b4 * x**3) / (1 + b5 * x + b6 * x**2 + b7 * x**3)


NIST = {
    "Misra1a": (lambda x, b1, b2: b1 * (1 - np.exp(-b2 * x)), (1000, 0.01)),
    "Chwirut2": (lambda x, b1, b2, b3: np.exp(-b1 * x) / (b2 + b3 * x), (1, 0.1, 0.1)),
    "Rat43": (lambda x, b1, b2, b3, b4: b1 / (1 + np.exp(b2 - b3 * x)) ** (1 / b4), (2000, 20, 5, 10)),
    "Thurber": (thurber, (3000, 3000, 1500, 200, 2, 1, 0.2)),
}


def nist(name, folder):
    """Under uniform priors the joint mode is the certified least-squares value."""
    (function, highs), path = NIST[name], folder / "nist" / f"{name}.dat"
    certified = np.array([line.split()[-2:] for line in path.read_text().splitlines()[40 : 40 + len(highs)]], float)
    priors = {f"b{index}": koh.Uniform(0, high) for index, high in enumerate(highs, 1)}

    def check(result):
        error = (abs(result.summary()["map"][list(priors)] - certified[:, 0]) / certified[:, 1]).max()
        return error < MODE_TOLERANCE, f"mode within {error:.0e} certified sd"

    table = pd.DataFrame(np.loadtxt(path, skiprows=60), columns=["y", "x"])
    return koh.Calibration(koh.Model(function, parameters=priors), table), check


CASES = {
    "ball-A": ball,
    "ball-C": partial(ball, discrepancy=True),
    "ball-D": partial(ball, discrepancy=True, simulations=40),
    "dugongs": dugongs,
    "rats": rats,
    "lynx-hare": lynx_hare,
    **{name: partial(nist, name) for name in NIST},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    arguments, failures = parser.parse_args(), 0
    warnings.simplefilter("ignore", koh.CalibrationWarning)
    for name in arguments.only:
        calibration, check = CASES[name](arguments.folder)
        for seed in range(arguments.seeds):
            started = time.perf_counter()
            result = calibration.run(seed=seed, progress=False)
            seconds, (right, detail) = time.perf_counter() - started, check(result)
            verdict = "NOT CONVERGED" if not result.converged else "ok" if right else "WRONG"
            print(f"{name:10} seed {seed} {verdict:4} {seconds:5.1f} s  {detail}", flush=True)
            failures += verdict != "ok"
    sys.exit(f"{failures} run(s) failed." if failures else 0)


if __name__ == "__main__":
    main()
