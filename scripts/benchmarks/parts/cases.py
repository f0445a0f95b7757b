"""The posteriors for peers, whose environments have NumPy but no torchkoh."""

import json
from dataclasses import dataclass
from pathlib import Path

import hard_models
import numpy as np

DATA = Path(__file__).resolve().parents[3] / "examples" / "data"
REFERENCE = json.loads((DATA / "reference.json").read_text())
ESS, MOST_SECONDS = 2000, 300
"""torchkoh's default ESS, and the time limit of every run that aims at it."""


@dataclass(frozen=True)
class Case:
    """`function` takes the inputs and then the parameters. A prior is its family's name and two arguments."""

    name: str
    function: object
    inputs: int
    parameters: dict
    hyperparameters: dict
    kernel: str = "sqexp"

    @property
    def type(self):
        return self.name[-1]

    @property
    def priors(self):
        return self.parameters | self.hyperparameters

    def table(self, kind):
        """The "experiments" or the "simulations": inputs, any parameters, outputs."""
        return np.loadtxt(DATA / self.name[:-2] / f"{kind}.csv", delimiter=",", skiprows=1)

    def known_likelihoods(self):
        """Pairs of values by name and their log likelihood."""
        points = REFERENCE[self.name]["log_likelihood"]
        return [(point["at"], point["value"]) for point in points if point["kernel"] == self.kernel]


@dataclass(frozen=True)
class RegressionCase:
    """A model of scripts/validation/hard_models.py."""

    name: str
    regression: hard_models.Regression

    @property
    def priors(self):
        return self.regression.priors

    def known_likelihoods(self):
        """Three points well inside the priors, with their log likelihood by NumPy."""
        centres = [first if family == "Normal" else first / 2 for family, first, *_ in self.priors.values()]
        points = centres + np.random.default_rng(0).uniform(0, 0.2, (3, len(centres)))
        values = self.regression.log_likelihood(points).tolist()
        return [(dict(zip(self.priors, at, strict=True)), v) for at, v in zip(points.tolist(), values, strict=True)]


def fall_time(h, g):
    return [(2 * h / g) ** 0.5]


def production(T, L, K, alpha, gamma):
    return [T * L**alpha * K**gamma]


def traction(F, E, nu):
    return [1 + F / E, (1 - F * nu / E) ** 2]


SURROGATE = {
    "surrogate.length_x": ("Gamma", 5, 5),
    "surrogate.length_theta": ("Gamma", 5, 5),
    "surrogate.sd": ("Gamma", 5, 10),
}
NOISE, GRAVITY = {"noise.sd": ("Gamma", 2, 20)}, {"g": ("Uniform", 7, 12)}
CASES = {
    case.name: case
    for case in (
        Case("gravity-A", fall_time, 1, GRAVITY, NOISE),
        Case(
            "gravity-C",
            fall_time,
            1,
            GRAVITY,
            {"discrepancy.length": ("Gamma", 5, 0.25), "discrepancy.sd": ("Gamma", 4, 14), **NOISE},
        ),
        Case(
            "cobb-B",
            production,
            3,
            {"alpha": ("Uniform", 0.3, 1.6), "gamma": ("Normal", 0.35, 0.1)},
            {**SURROGATE, "noise.sd": ("Gamma", 2, 2)},
        ),
        Case(
            "traction-D",
            traction,
            1,
            {"E": ("Uniform", 0.8, 1.6), "nu": ("Uniform", 0, 0.5)},
            {**SURROGATE, "discrepancy.length": ("Gamma", 5, 10), "discrepancy.sd": ("Gamma", 2, 20), **NOISE},
            "matern32",
        ),
        RegressionCase("bananas", hard_models.bananas()),
        RegressionCase("conductivity", hard_models.conductivity()),
        RegressionCase("growth", hard_models.growth()),
        RegressionCase("growth20", hard_models.growth(20)),
    )
}
PAPER = tuple(name for name, case in CASES.items() if isinstance(case, Case))
