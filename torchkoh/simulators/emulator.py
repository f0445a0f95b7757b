"""What every emulator offers: a Gaussian process for the model, built from its runs alone."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.data.dataset import Dataset
from torchkoh.data.runs import Runs, posterior_outside
from torchkoh.data.scaling import spread
from torchkoh.errors import listing
from torchkoh.findings import Finding
from torchkoh.gp.field import Field
from torchkoh.gp.settings import Surrogate
from torchkoh.model.definition import Model
from torchkoh.numerics import Numerics
from torchkoh.simulators.base import Response, Simulator

if TYPE_CHECKING:  # Type A needs no GPyTorch.
    from torchkoh.gp.export import FixedProcess

_NEIGHBOURS = 6
"""How many runs count as near a point."""
_WALL = 20.0
"""Beyond the plausible region, the density falls as a Gaussian with this many sds to the region's radius. A sheer drop
would leave a sampler that starts from the priors no slope to follow."""


@dataclass(frozen=True)
class TrainingProblem:
    """What an emulator is built from.

    Attributes:
        centre, spreads: The prior mean of each output, and the runs' spread about it.
        may_log: Whether the calibration could take an emulator of a logarithm without becoming slow.
        thorough: Whether the fit searches from several starts.
    """

    model: Model
    runs: Runs
    settings: Surrogate
    standardize: bool
    centre: Array
    spreads: Array
    numerics: Numerics
    may_log: bool = True
    thorough: bool = True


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
        inner: The emulator of the logarithms, if it works on any.
    """

    problem: TrainingProblem
    fit: str
    fitted: dict[str, float]

    inner: "RunsEmulator | None" = None

    @property
    @abstractmethod
    def fitting(self) -> str:
        """How it is fitted, in words."""

    @property
    def description(self) -> str:
        parts, problem, prepared = [self.fitting], self.problem, self.prepared
        if prepared.kernel is not None:
            parts.append(f"leave-one-out chose the kernel {prepared.kernel}")
        if prepared.logged:
            cause = "it works on" if problem.settings.log else "leave-one-out chose to work on"
            parts.append(f"{cause} the logarithm of {listing(problem.model.outputs[own] for own in prepared.logged)}")
        if problem.runs.region is not None:
            count = problem.runs.run_of_rows.max() + 1
            parts.append(f"it is fitted to the {count:,} runs in and around the region that is not ruled out")
        return "; ".join(parts)

    @abstractmethod
    def field(self, values: Tensor) -> Field: ...

    def respond(self, values: Tensor) -> Response:
        return Response(None, self.field(values), self._wall(values))

    def _wall(self, values: Tensor) -> Tensor | float:
        """The log density that keeps the posterior out of what is ruled out, where this emulator only extrapolates."""
        runs = self.problem.runs
        if runs.region is None:
            return 0.0
        sets = self.parameters(values)[..., runs.bounded(np.arange(len(runs.varied)))]
        centres, maps = (as_tensor(own, values.device) for own in (runs.region.centres, runs.region.maps))
        squares = ((sets.flatten(0, -2) - centres[:, None]) @ maps).square().sum(-1).amin(0)
        return -0.5 * (_WALL * (squares.clamp_min(1).sqrt() - 1)).square().reshape(len(sets), -1).sum(1)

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
    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        """A frozen emulator's, (outputs, n, outputs, m)."""

    def _given_the_runs(self, values: Tensor) -> "FixedProcess":
        """Itself as a process whose prior already knows the runs."""
        from torchkoh.gp.export import FixedProcess

        model, noise = self.problem.model, values.new_zeros(len(self.problem.centre))
        return FixedProcess((*model.inputs, *self.problem.runs.varied), self._mean, self.covariance, (), noise)

    def _mean(self, points: Tensor) -> Tensor:
        return self.marginals(points)[0]

    @abstractmethod
    def fixed(self, values: Tensor) -> "FixedProcess":
        """Itself at one member's hyperparameters, as GPyTorch wants it."""

    def check(self, values: Tensor, dataset: Dataset, variances: Array) -> list[Finding]:
        runs, free = self.problem.runs, self.problem.model._priors
        draws = zip(runs.varied, as_array(self.parameters(values).flatten(0, -2)).T, strict=True)
        return posterior_outside(runs, {name: column for name, column in draws if name in free})
