"""What every emulator offers: a Gaussian process for the model, built from its runs alone."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from torch import Tensor

from torchkoh.arrays import Array, as_array
from torchkoh.data.dataset import Dataset
from torchkoh.data.runs import Runs, posterior_outside
from torchkoh.data.scaling import spread
from torchkoh.findings import Finding
from torchkoh.gp.field import Field
from torchkoh.gp.settings import Surrogate
from torchkoh.model.definition import Model
from torchkoh.numerics import Numerics
from torchkoh.simulators.base import Simulator

if TYPE_CHECKING:  # Type A needs no GPyTorch.
    from torchkoh.gp.export import FixedProcess

_NEIGHBOURS = 6
"""How many runs count as near a point."""


@dataclass(frozen=True)
class TrainingProblem:
    """What an emulator is built from.

    Attributes:
        centre, spreads: The prior mean of each output, and the runs' spread about it.
    """

    model: Model
    runs: Runs
    settings: Surrogate
    standardize: bool
    centre: Array
    spreads: Array
    numerics: Numerics


def training_problem(
    model: Model, runs: Runs, settings: Surrogate, numerics: Numerics, *, standardize: bool = True
) -> TrainingProblem:
    means = np.nanmean(runs.outputs, axis=0)
    centre = means if standardize else np.zeros_like(means)
    spreads = np.hypot(spread(runs.outputs), means - centre)
    return TrainingProblem(model, runs, settings, standardize, centre, spreads, numerics)


def neighbour_counts(runs: Array, probes: Array) -> Array:
    """How often each run is among the nearest to a probe."""
    runs, probes = runs - runs.mean(0), probes - runs.mean(0)
    distances, count = np.square(runs).sum(1) - 2 * probes @ runs.T, min(_NEIGHBOURS, len(runs))
    return np.bincount(np.argpartition(distances, count - 1, axis=1)[:, :count].ravel(), minlength=len(runs))


class LeftOut(NamedTuple):
    """One output's runs less their predictions from the others, and the variances of that, (runs, points).

    There are several points only where a run is a curve.
    """

    errors: Array
    variances: Array

    def figures(
        self, spread: float, weights: Array | None = None, points: Array | slice = slice(None)
    ) -> dict[str, float]:
        weights = np.full(len(self.errors), 1 / len(self.errors)) if weights is None else weights / weights.sum()
        squares = self.errors[:, points] ** 2
        error, scores = np.sqrt(weights @ squares.mean(1)), squares / np.maximum(self.variances[:, points], 1e-300)
        return {
            "runs": 1 / (weights @ weights),
            "error": error,
            "error_to_spread": error / (spread or np.nan),
            "standardized_error": np.sqrt(weights @ scores.mean(1)),
            "coverage": weights @ (scores < 1.96**2).mean(1),
        }


class RunsEmulator(Simulator):
    """Its points have a column for each input, and then for each parameter that varies in the runs.

    Methods that take `values` need them only for hyperparameters that are sampled.

    Attributes:
        fit: "joint" or "modular".
        fitted: The hyperparameters of a modular fit by name; empty for a joint one.
    """

    problem: TrainingProblem
    fit: str
    fitted: dict[str, float]

    @property
    @abstractmethod
    def description(self) -> str: ...

    @abstractmethod
    def field(self, values: Tensor) -> Field: ...

    @abstractmethod
    def left_out(self, values: Tensor) -> list[LeftOut]:
        """For each output, at the first member of the batch."""

    @abstractmethod
    def near(self, values: Tensor, output: int, inputs: Array, parameters: Array) -> tuple[Array, Array | slice]:
        """The weights of the runs near these inputs and parameters, and the points of `left_out` that count there."""

    @abstractmethod
    def mean_at(self, inputs: Tensor) -> Callable[[Tensor], Tensor]:
        """A frozen emulator's mean alone, from the parameters that vary to (batch, outputs, n)."""

    @abstractmethod
    def marginals(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """A frozen emulator's mean and variance, (outputs, n)."""

    @abstractmethod
    def fixed(self, values: Tensor) -> "FixedProcess":
        """Itself at one member's hyperparameters, as GPyTorch wants it."""

    def check(self, values: Tensor, dataset: Dataset, variances: Array) -> list[Finding]:
        runs, free = self.problem.runs, self.problem.model._priors
        draws = zip(runs.varied, as_array(self.parameters(values).flatten(0, -2)).T, strict=True)
        return posterior_outside(runs, {name: column for name, column in draws if name in free})
