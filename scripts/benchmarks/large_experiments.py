"""The time to a converged default answer with many specimens and with long series. Each case has its own process."""

import argparse
import resource
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchkoh as koh


def absorption(library):
    """Twelve subjects with two parameters each, sampled at the same ten times."""
    generator, t = np.random.default_rng(0), np.tile(np.geomspace(0.25, 24, 10), 12)
    which = np.repeat(np.arange(12), 10)
    rise, size = np.exp(generator.normal(0.5, 0.6, 12)), np.exp(generator.normal(2.3, 0.2, 12))
    y = size[which] * (np.exp(-0.09 * t) - np.exp(-rise[which] * t)) + generator.normal(0, 0.7, t.size)
    parameters = {
        "fall": koh.Uniform(0.01, 0.3),
        "rise": koh.Hierarchical(koh.Uniform(-1, 2), koh.HalfNormal(1), log=True),
        "size": koh.Hierarchical(koh.Uniform(1, 4), koh.HalfNormal(1), log=True),
    }
    model = koh.Model(
        lambda t, fall, rise, size: size * (library.exp(-fall * t) - library.exp(-rise * t)), parameters=parameters
    )
    return koh.Calibration(model, {"which": which, "t": t, "y": y}, group="which")


def growth(plants):
    """Logistic growth with three parameters for each plant: the benchmark's growth20, stated with Hierarchical."""
    generator, t = np.random.default_rng(1), np.linspace(100, 1600, 8)
    height, middle, width = np.exp([5.25, 6.6, 5.85] + generator.normal(size=(plants, 3)) * [0.2, 0.08, 0.08]).T[
        ..., None
    ]
    y = (height / (1 + np.exp((middle - t) / width))).ravel() + generator.normal(0, 5, 8 * plants)
    parameters = dict.fromkeys(
        ["height", "middle", "width"], koh.Hierarchical(koh.Normal(6, 1), koh.HalfNormal(0.3), log=True)
    )
    model = koh.Model(
        lambda t, height, middle, width: height * torch.sigmoid((t - middle) / width), parameters=parameters
    )
    return koh.Calibration(
        model, {"plant": np.arange(plants).repeat(8), "t": np.tile(t, plants), "y": y}, group="plant"
    )


def logger(rows):
    t = np.linspace(0, 10, rows)
    y = 20 + 60 * np.exp(-0.4 * t) + 0.8 * np.sin(t) + np.random.default_rng(0).normal(0, 0.3, rows)
    model = koh.Model(
        lambda t, a, k: 20 + a * torch.exp(-k * t), parameters={"a": koh.Uniform(0, 100), "k": koh.Uniform(0, 2)}
    )
    return koh.Calibration(model, {"t": t, "y": y}, discrepancy=True)


def three_inputs(rows):
    generator = np.random.default_rng(0)
    u, v, w = generator.uniform(0, 1, (3, rows))
    y = 2 * u + np.exp(-1.5 * v) * w + 0.2 * np.sin(3 * u + 2 * w) * v + generator.normal(0, 0.05, rows)
    model = koh.Model(
        lambda u, v, w, a, k: a * u + torch.exp(-k * v) * w, parameters={"a": koh.Uniform(0, 5), "k": koh.Uniform(0, 5)}
    )
    return koh.Calibration(model, {"u": u, "v": v, "w": w, "y": y}, discrepancy=True)


def runoff(rain, evaporation, capacity, shape, quick_share, slow_rate, quick_rate):
    """HYMOD (Boyle 2001): a soil store of Pareto capacities that feeds three quick stores and a slow one, in l/s."""
    most, flows = capacity / (shape + 1), []
    soil = slow = first = second = third = 0 * capacity
    for wet, dry in zip(rain, evaporation, strict=True):
        excess = 0
        if wet > 0:
            level = capacity * (1 - np.abs(1 - soil / most) ** (1 / (shape + 1)))
            filled = most * (1 - (1 - np.minimum((level + wet) / capacity, 1)) ** (shape + 1))
            soil, excess = filled, np.maximum(wet - (filled - soil), 0)
        soil = np.maximum(soil * (1 - dry / most), 0)
        slow, first = (
            slow * (1 - slow_rate) + (1 - quick_share) * excess,
            first * (1 - quick_rate) + quick_share * excess,
        )
        second = second * (1 - quick_rate) + quick_rate * first
        third = third * (1 - quick_rate) + quick_rate * second
        flows.append(slow_rate * slow + quick_rate * third)
    return np.hstack([np.atleast_1d(own) for own in flows]) * 1.783e6 / 86400


def hymod(public):
    table = koh.read_table(public / "hymod" / "hymod_input.csv", columns=["date", "rain", "evaporation", "y"])
    bounds = {
        "capacity": (1, 500),
        "shape": (0.1, 2),
        "quick_share": (0.1, 0.99),
        "slow_rate": (0.001, 0.1),
        "quick_rate": (0.1, 0.99),
    }
    model = koh.Model(runoff, parameters={name: koh.Uniform(*own) for name, own in bounds.items()})
    return koh.Calibration(model, table, noise=koh.Noise(autocorrelated="date"))


CASES = {
    "absorption-torch": partial(absorption, torch),
    "absorption-numpy": partial(absorption, np),
    "growth-20": partial(growth, 20),
    "growth-200": partial(growth, 200),
    "logger-2000": partial(logger, 2000),
    "logger-20000": partial(logger, 20_000),
    "three-inputs-5000": partial(three_inputs, 5000),
}


def measure(name, public):
    warnings.simplefilter("ignore", koh.CalibrationWarning)
    start = time.perf_counter()
    result = (hymod(public) if name == "hymod" else CASES[name]()).run(seed=0, progress=False)
    seconds, ess = time.perf_counter() - start, result._fit.diagnostics.ess_bulk.min()
    level, gigabytes = result.verdict().level, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    checked = time.perf_counter() - start - seconds
    print(
        f"| {name} | {len(result.names)} | {result.converged} | {seconds:.1f} | {ess / seconds:.0f} | "
        f"{checked:.1f} | {level} | {gigabytes:.2f} |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--public", type=Path, help="The folder of public data, for the case hymod.")
    given = parser.parse_args()
    if len(given.cases) == 1:
        measure(given.cases[0], given.public)
    else:
        print("| case | unknowns | converged | seconds | ESS/s | verdict's seconds | verdict | GB |", flush=True)
        for name in given.cases or [*CASES, *["hymod"] * bool(given.public)]:
            subprocess.run([sys.executable, __file__, name, "--public", str(given.public)], check=True)
