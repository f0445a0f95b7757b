"""Fits with invented draws, one for each kind of experiment that figures, reports and files must cope with."""

from dataclasses import replace

import numpy as np
import pandas as pd
from experiments import line, sloped, specimens

import torchkoh as koh
from torchkoh.inference.diagnostics import diagnose
from torchkoh.inference.fit import Fit

WIDE = {"a": koh.Normal(1, 2), "b": koh.Normal(1, 2)}
STRAIN = np.r_[0:31, 29:-21:-1, -19:10] / 10


def invented(calibration, values=None, *, mode=True, near=None, draws=40, **changes):
    """Draws from the middle of the priors, or within 1% of the values that `near` gives."""
    posterior = calibration._posterior
    if values is None:
        levels = np.random.default_rng(0).uniform(0.3, 0.7, (len(calibration.names), 2, draws))
        columns = [
            near[name] * (0.975 + 0.05 * level) if name in (near or {}) else prior.quantile(level)
            for (name, prior), level in zip(posterior.space.priors.items(), levels, strict=True)
        ]
        values = np.stack(columns, -1)
    fit = replace(Fit(posterior, values, None, diagnose(values), True, [], None, {}, {}, {}), **changes)
    if mode:
        fit.mode = values[0, 0]
    return fit


def noisy(values, sd):
    return values + np.random.default_rng(0).normal(0, sd, np.shape(values))


def spring(strain, E, limit):
    stresses = [0.0]
    for step in np.diff(np.atleast_1d(strain), prepend=0):
        stresses.append(min(max(stresses[-1] + float(E) * step, -float(limit)), float(limit)))
    return np.array(stresses[1:])


def loop(function=spring, **options):
    priors = {"E": koh.Uniform(50, 200), "limit": koh.Uniform(50, 200)}
    data = {"strain": STRAIN, "y [MPa]": noisy(spring(STRAIN, 100, 120), 4)}
    calibration = koh.Calibration(koh.Model(function, parameters=priors, workers=1), data, noise=4, **options)
    return invented(calibration, near={"E": 100, "limit": 120})


def few_groups(**options):
    calibration = koh.Calibration(sloped(), specimens(4, [5, 1, 3, 5]), group="id", noise=0.3, **options)
    slopes = {f"b[S{index}]": slope for index, slope in enumerate(np.random.default_rng(0).normal(10, 1, 4))}
    return invented(calibration, near={"a": 2, "b.mean": 10, "b.sd": 1, **slopes}, draws=400)


def many_groups():
    priors = {name: koh.Hierarchical(koh.Normal(centre, 1)) for name, centre in {"a": 2, "b": 10, "c": 0}.items()}
    model = koh.Model(lambda x, a, b, c: a + b * x + c * x**2, parameters=priors)
    return invented(koh.Calibration(model, specimens(200, 5), group="id"))


def well():
    """Dates, limits on both sides, a logarithm and a unit."""
    values = np.exp(noisy(4 - 0.3 * np.arange(16), 0.2))
    cells = [">40" if value > 40 else "<2" if value < 2 else value for value in values]
    model = koh.Model(
        lambda day, a, b: a * np.exp(-b * day / 86400), parameters=dict.fromkeys("ab", koh.Uniform(0, 99))
    )
    data = {"day": pd.date_range("2024-03-01", periods=16), "y (mg/L)": cells}
    return invented(koh.Calibration(model, data, transform="log"), near={"a": 54, "b": 0.3, "noise.sd": 0.2})


def spectrum():
    w = np.geomspace(0.01, 100, 20)
    model = koh.Model(lambda w, a, b: a / (1 + 1j * w * b), parameters=WIDE, outputs=["Z"])
    return invented(koh.Calibration(model, {"w": w, "Z": noisy(2 / (1 + 1j * w), 0.03)}), near={"a": 2, "b": 1})


def alloys(x=(0, 1, 2, 3), **options):
    alloy, x = np.repeat(["steel", "$brass$", "_tin"], len(x)), np.tile(x, 3)
    model = koh.Model(lambda alloy, x, a, b: a * (alloy == "steel") + b * np.asarray(x), parameters=WIDE)
    data = {"alloy": alloy, "x": x, "y": noisy(2 * (alloy == "steel") + x, 0.1)}
    return invented(koh.Calibration(model, data, noise=0.1, **options), near={"a": 2, "b": 1})


def heavy_tails():
    """Latent unknowns, a discrepancy, a logarithm and durations."""
    hours = np.arange(14.0)
    model = koh.Model(lambda t, a, b: a + b * t / 3600, parameters=dict.fromkeys("ab", koh.Uniform(0.5, 3)))
    data = {"t": pd.to_timedelta(hours + 1, "h"), "y": noisy(2 + hours + np.sin(hours / 2), 0.1)}
    noise = koh.Noise(distribution="student")
    calibration = koh.Calibration(model, data, noise=noise, discrepancy=True, transform="log")
    return invented(calibration, near={"a": 2, "b": 1, "noise.sd": 0.03})


def vectors():
    """A vector with a fixed element, one that differs between groups, a constraint, and an output with a gap."""
    priors = {"k": [koh.Normal(2, 1), 0.0, koh.Normal(1, 1)], "h": [koh.Hierarchical(koh.Normal(10, 1))] * 2}
    model = koh.Model(
        lambda x, u, k, h: (k[0] + k[1] + h[0] * x, k[2] * u + h[1] * x),
        parameters=priors,
        outputs=["y", "z"],
        constraint=lambda k: k[0] > k[2],
    )
    data = specimens(3, 4)
    data |= {"u": np.cos(np.arange(12)), "z": np.r_[np.nan, data["y"][1:] - 2]}
    return invented(koh.Calibration(model, data, group="id", noise=0.5), near={"k[0]": 2, "k[2]": 0.1})


def long_series():
    t = np.linspace(0, 100, 20_000)
    data = {"x": t, "y": noisy(1 + 0.05 * t + np.sin(t), 0.3)}
    calibration = koh.Calibration(koh.Model(line, parameters=WIDE), data, noise=0.3, discrepancy=True)
    return invented(calibration, near={"a": 1, "b": 0.05, "discrepancy.length": 2, "discrepancy.sd": 1}, draws=400)
