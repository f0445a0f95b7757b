"""An emulator of the logarithm of some outputs, which answers in their own units by the delta method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_index
from torchkoh.data.dataset import Dataset
from torchkoh.findings import Finding
from torchkoh.gp.algebra import pick
from torchkoh.gp.basis.components import curves_of
from torchkoh.gp.export import FixedProcess
from torchkoh.gp.field import Field, Projection, Sites
from torchkoh.simulators.base import Cost
from torchkoh.simulators.emulator import LeftOut, RunsEmulator, TrainingProblem, training_problem

_LARGEST = 300.0
"""The largest logarithm, whose exponential can still be squared."""


def of_logarithms(problem: TrainingProblem, logged: Sequence[int]) -> TrainingProblem:
    outputs = problem.runs.outputs.copy()
    outputs[:, list(logged)] = np.log(outputs[:, list(logged)])
    runs = replace(problem.runs, outputs=outputs)
    own = training_problem(problem.model, runs, problem.settings, problem.numerics, standardize=problem.standardize)
    return replace(problem, runs=runs, centre=own.centre, spreads=own.spreads)


def _exponential(means: Tensor, marks: Tensor) -> tuple[Tensor, Tensor]:
    """Means (..., outputs, n) in the outputs' own units, and their slopes."""
    slopes = means.where(marks, 0.0).clamp_max(_LARGEST).exp()
    return slopes.where(marks, means), slopes


@dataclass(frozen=True, kw_only=True)
class _Exponentiated(Projection):
    inner: Projection
    slopes: Tensor


class _ExponentialField(Field):
    def __init__(self, inner: Field, marks: Tensor) -> None:
        super().__init__(inner.process, inner.hyperparameters)
        self._inner, self._marks = inner, marks

    def project(self, sites: Sites) -> Projection:
        inner = self._inner.project(sites)
        assert inner.mean is not None
        mean, slopes = _exponential(inner.mean, pick(self._marks[None], sites.outputs))
        return _Exponentiated(sites, mean, inner=inner, slopes=sites.arrange(slopes))

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        assert isinstance(first, _Exponentiated) and isinstance(second, _Exponentiated)
        return self._inner.covariance(first.inner, second.inner) * first.slopes[..., None] * second.slopes[..., None, :]

    def variance(self, projection: Projection) -> Tensor:
        assert isinstance(projection, _Exponentiated)
        return self._inner.variance(projection.inner) * projection.slopes.square()


class LogEmulator(RunsEmulator):
    """Its error is not spanned by fixed functions, even for a curve, so only a dense solver takes it."""

    inner: RunsEmulator

    def __init__(
        self, problem: TrainingProblem, inner: RunsEmulator, logged: Sequence[int], device: torch.device
    ) -> None:
        self.problem, self.inner, self._logged = problem, inner, logged
        self.parameters, self.slots, self.prepared = inner.parameters, inner.slots, inner.prepared
        self.fit, self.fitted, self.frozen, self.rank = inner.fit, inner.fitted, inner.frozen, inner.rank
        self._marks = as_index(np.isin(np.arange(len(problem.model.outputs)), logged), device).bool()[:, None]

    @property
    def fitting(self) -> str:
        return self.inner.fitting

    def field(self, values: Tensor) -> Field:
        return _ExponentialField(self.inner.field(values), self._marks)

    def cost(self, blocks: Sequence[tuple[int, int]], trainings: int) -> Cost:
        return self.inner.cost(blocks, trainings)

    def check(self, values: Tensor, dataset: Dataset, variances: Array) -> list[Finding]:
        sizes = np.nan_to_num(dataset.outputs.T[list(self._logged)]) ** 2
        variances = variances.copy()
        variances[list(self._logged)] /= sizes + variances[list(self._logged)]
        return self.inner.check(values, dataset, variances)

    def left_out(self, values: Tensor) -> list[LeftOut]:
        runs, parts = self.problem.runs, self.inner.left_out(values)
        for index in self._logged:
            own = runs.outputs[:, index]
            made = curves_of(runs).values[:, index] if runs.gridded else own[~np.isnan(own), None]
            predicted = made * np.exp(-parts[index].errors.clip(-_LARGEST / 2))
            parts[index] = LeftOut(made - predicted, parts[index].variances * predicted**2)
        return parts

    def near(self, values: Tensor, output: int, inputs: Array, parameters: Array) -> tuple[Array, Array | slice]:
        return self.inner.near(values, output, inputs, parameters)

    def mean_at(self, inputs: Tensor) -> Callable[[Tensor], Tensor]:
        mean = self.inner.mean_at(inputs)
        return lambda parameters: _exponential(mean(parameters), self._marks)[0]

    def marginals(self, points: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.inner.marginals(points)
        mean, slopes = _exponential(mean, self._marks)
        return mean, variance * slopes.square()

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        here, there = (_exponential(self.inner.marginals(own)[0], self._marks)[1] for own in (first, second))
        return self.inner.covariance(first, second) * here[..., None, None] * there

    def fixed(self, values: Tensor) -> FixedProcess:
        return self._given_the_runs(values)
