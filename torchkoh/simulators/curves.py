"""An emulator of whole curves, whose weights a point emulator gives."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.data.dataset import Dataset
from torchkoh.data.histories import history_rows
from torchkoh.data.points import PATH, ROW
from torchkoh.data.runs import Runs
from torchkoh.data.scaling import distinct_rows
from torchkoh.findings import Finding, caution
from torchkoh.gp.basis.components import curves_of, find_basis
from torchkoh.gp.basis.field import BasisField, BasisFunctions, GroupedBasisField, Interpolator
from torchkoh.gp.differences import PairwiseDifferences
from torchkoh.gp.export import FixedProcess
from torchkoh.gp.field import Field, Sites
from torchkoh.parameters.space import ParameterSpace
from torchkoh.simulators.base import Cost, Prepared
from torchkoh.simulators.emulator import LeftOut, RunsEmulator, TrainingProblem, training_problem
from torchkoh.simulators.points import PointEmulator
from torchkoh.simulators.statement import weights_statement

_MOST_SHIFT = 1.0
"""The length of the error of interpolation in noise sds, which bounds how many sds it can move a parameter."""


class CurveEmulator(RunsEmulator):
    """The principal components of the runs, and the error of keeping only some (Higdon et al. 2008)."""

    functions: BasisFunctions

    def __init__(self, problem: TrainingProblem, space: ParameterSpace, prepared: Prepared) -> None:
        self.problem, self.curves = problem, curves_of(problem.runs)
        self.basis = basis = prepared.basis or find_basis(self.curves, problem.settings.components, problem.numerics)
        self.functions = BasisFunctions(basis, self.curves.grid, space.device, by_row=bool(problem.runs.histories))
        model, settings = weights_statement(problem.model, problem.settings, basis.components)
        runs = Runs(np.zeros((len(basis.weights), 0)), self.curves.parameters, basis.weights, problem.runs.varied)
        of_weights = replace(training_problem(model, runs, settings, problem.numerics), thorough=problem.thorough)
        self.weights = own = PointEmulator(of_weights, space, prepared, 1)
        self.parameters, self.slots, self.prepared = own.parameters, own.slots, replace(own.prepared, basis=basis)
        self.fit, self.fitted, self.frozen = own.fit, own.fitted, own.frozen
        self._nowhere = Sites(as_tensor(np.zeros((1, 0)), space.device), lasting=True)

    @property
    def fitting(self) -> str:
        basis = self.basis
        return (
            f"{self.weights.fitting}; {basis.components} principal component(s) hold {basis.share:.4%} of the "
            f"variance of {len(basis.weights):,} curves of {basis.mean.size:,} values, and the truncation error has "
            f"{basis.functions.shape[-1] - basis.components} direction(s)"
        )

    def field(self, values: Tensor) -> Field:
        if (parameters := self.parameters(values)).ndim == 2:
            return BasisField(self.functions, self.weights.field(values), self._nowhere)
        groups = Sites(as_tensor(np.arange(parameters.shape[1])[:, None], values.device))
        return GroupedBasisField(self.functions, self.weights.field(values), groups)

    def cost(self, blocks: Sequence[tuple[int, int]], trainings: int) -> Cost:
        return self.weights.cost([(self.parameters.groups, self.basis.components)], trainings)

    def check(self, values: Tensor, dataset: Dataset, variances: Array) -> list[Finding]:
        if self.problem.runs.histories:  # Nothing is interpolated.
            return super().check(values, dataset, variances)
        basis, grid, sets = (
            self.basis,
            self.curves.grid,
            self.parameters(values[:: len(values) // 8 + 1]).flatten(0, -2),
        )
        weights = self.weights.mean_at(self._nowhere.inputs)(sets)[..., 0]
        curve = (basis.mean + basis.functions[..., : basis.components] @ as_array(weights.mean(0))).T
        difference = Interpolator(grid, curve)(dataset.inputs) - Interpolator(grid, curve, rival=True)(dataset.inputs)
        errors = (difference.T / np.sqrt(variances + basis.white[:, None]))[dataset.cells]
        text = (
            "The runs' grid is too coarse for these measurements: two ways to interpolate it differ by up to "
            f"{np.abs(errors).max():.2g} noise sds, which could move a parameter by up to "
            f"{(length := np.linalg.norm(errors)):.2g} of its sds. Run the model on the measured grid, or on a finer "
            "one."
        )
        return super().check(values, dataset, variances) + [caution("coarse_grid", text)] * bool(length > _MOST_SHIFT)

    def left_out(self, values: Tensor) -> list[LeftOut]:
        basis, count = self.basis, self.basis.components
        errors, variances = map(np.hstack, zip(*self.weights.left_out(values), strict=True))
        components, directions = basis.functions[..., :count], basis.functions[..., count:]
        errors = self.curves.values - basis.mean - np.tensordot(basis.weights - errors, components, (1, 2))
        variances = (
            np.tensordot(variances, components**2, (1, 2)) + np.square(directions).sum(-1) + basis.white[:, None]
        )
        return list(map(LeftOut, errors.swapaxes(0, 1), variances.swapaxes(0, 1)))

    def near(self, values: Tensor, output: int, inputs: Array, parameters: Array) -> tuple[Array, Array | slice]:
        """By the length scales of the first component. Only the measured range of a curve counts."""
        inside = ((self.curves.grid >= inputs.min(0)) & (self.curves.grid <= inputs.max(0))).all(1)
        return self.weights.near(values, 0, inputs[:, :0], parameters)[0], inside if inside.any() else slice(None)

    def _sites(self, inputs: Tensor, groups: Array) -> Sites:
        """The rows of each group are one history."""
        if not self.problem.runs.histories:
            return Sites(inputs)
        located = np.zeros((len(inputs), -PATH))
        located[:, ROW] = history_rows(self.problem.runs, as_array(inputs), groups)
        return Sites(as_tensor(located, inputs.device))

    def mean_at(self, inputs: Tensor) -> Callable[[Tensor], Tensor]:
        mean, functions = self.functions.at(self._sites(inputs, np.zeros(len(inputs), int)))
        weights = self.weights.mean_at(self._nowhere.inputs)
        return lambda parameters: (
            mean + torch.tensordot(weights(parameters)[..., 0], functions[: self.basis.components], 1)
        )

    def _split(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The parameters, and at the inputs the mean, the components and the directions of the truncation error."""
        width, count = self.curves.grid.shape[1], self.basis.components
        mean, functions = self.functions.at(
            self._sites(points[:, :width], distinct_rows(as_array(points[:, width:]))[1])
        )
        return points[:, width:], mean, functions[:count], functions[count:]

    def marginals(self, points: Tensor) -> tuple[Tensor, Tensor]:
        parameters, mean, components, directions = self._split(points)
        weights, variances = self.weights.marginals(parameters)
        variance = (components.square() * variances[:, None]).sum(0) + directions.square().sum(0)
        return mean + (components * weights[:, None]).sum(0), variance + self.functions.white[0]

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        (here, _, components, directions), (there, _, others, other_directions) = map(self._split, (first, second))
        assert self.frozen is not None
        variances = self.weights.process.task_kernel.variances(self.frozen.hyperparameters.sd)[..., None, None]
        weights = (self.weights.shares(here, there) * variances)[0].expand(len(others), -1, -1)
        same = PairwiseDifferences(here, there).coincident
        white = (
            self.functions.white.flatten().diag()[:, None, :, None]
            * PairwiseDifferences(first, second).coincident[:, None]
        )
        truncation = torch.einsum("kon,kpm->onpm", directions, other_directions) * same[:, None] + white
        return torch.einsum("kon,knm,kpm->onpm", components, weights, others) + truncation

    def fixed(self, values: Tensor) -> FixedProcess:
        """Its prior is the emulator given the runs, which are far too many as single points."""
        return self._given_the_runs(values)
