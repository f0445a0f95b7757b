"""The discrepancy as a term of the likelihood: from values of the unknowns to a field."""

from functools import partial

import numpy as np
from torch import Tensor

from torchkoh.arrays import Array, as_index, as_tensor
from torchkoh.data.scaling import distinct_rows
from torchkoh.gp.discrepancy import OrthogonalField, ScaledField
from torchkoh.gp.field import Field, Sites
from torchkoh.gp.hyperparameters import HyperparameterSlots, Hyperpriors
from torchkoh.gp.process import GaussianProcess
from torchkoh.parameters import defaults
from torchkoh.parameters.space import ParameterSpace
from torchkoh.posterior.problem import Problem
from torchkoh.simulators.base import Cost, Simulator


def _measure(problem: Problem) -> tuple[Array, Array]:
    """A row for each distinct measured input, and their weights in least squares at a noise sd of 1, by output."""
    present = problem.dataset.present.T
    rows = np.flatnonzero(present.any(1))
    first, member = distinct_rows(problem.dataset.inputs[rows])
    precisions = np.where(present, problem.observation.factors, np.inf)[rows] ** -2.0
    return rows[first], np.array([np.bincount(member, column, len(first)) for column in precisions.T])


def _penalties(weights: Array, scaling: float | None) -> Array:
    """Share out each output's scaling among its nodes. Outputs that are all alike keep one row."""
    totals = weights.sum(1, keepdims=True)
    scalings = (weights > 0).sum(1, keepdims=True) / 2 if scaling is None else scaling
    penalties = scalings * weights / np.where(totals > 0, totals, 1)
    return penalties[:1] if (penalties == penalties[0]).all() else penalties


class DiscrepancyTerm:
    """The difference between the real process and the model.

    Attributes:
        nodes: The distinct measured inputs, over which a scaled or orthogonal discrepancy is summed.
        directions: How many parameters it is orthogonal to.
    """

    def __init__(self, problem: Problem, space: ParameterSpace, simulator: Simulator) -> None:
        settings, model, scales, device = problem.discrepancy, problem.model, problem.scales, space.device
        assert settings is not None
        priors = Hyperpriors(settings, model.outputs, space, standardize=problem.standardize)
        default = partial(defaults.discrepancy_length, dimension=len(model.inputs))
        length = priors.lengths("length", model.inputs, scales.inputs, default)
        sd = priors.sds(scales.outputs, defaults.discrepancy_sd)
        self.slots = HyperparameterSlots((length,), sd, None, priors.correlations())
        priors.check_keys()
        self.process = GaussianProcess(settings.kernel, [len(model.inputs)], device)
        self.kind, self.directions = settings.kind, len(model._priors) * (settings.kind == "orthogonal")
        if self.kind != "gp":
            rows, weights = _measure(problem)
            self.nodes = Sites(as_tensor(problem.dataset.inputs[rows], device))
            weights = _penalties(weights, settings.scaling) if self.kind == "scaled" else weights
            self._weights = as_tensor(weights[None], device)
        if self.directions:
            self._changes = simulator.changes(as_index(rows, device), self.nodes, self._weights > 0)

    def cost(self, outputs: int, runs: int) -> Cost:
        """That of the constraints, beside a surrogate with this many runs."""
        if self.kind == "gp":
            return Cost()
        nodes, calls = len(self.nodes.inputs), 1 + 2 * self.directions
        operations = 3 * nodes**2 if self.kind == "scaled" else calls * (2 * nodes + runs)
        return Cost(outputs * (2 * nodes**2 + (calls - 1) * (nodes + runs)), outputs * nodes * operations)

    def field(self, values: Tensor, noise_sd: Tensor) -> Field:
        hyperparameters = self.slots(values)
        if self.kind == "scaled":
            return ScaledField(self.process, hyperparameters, self.nodes, self._weights)
        if not self.directions:
            return Field(self.process, hyperparameters)
        weights = self._weights if noise_sd.shape[1] == 1 else self._weights / noise_sd.square()[..., None]
        return OrthogonalField(self.process, hyperparameters, self.nodes, weights, *self._changes(values))
