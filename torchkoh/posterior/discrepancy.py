"""The discrepancy, which may be plain, scaled or orthogonal: from values of the unknowns to a field."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_index, as_tensor
from torchkoh.data.scaling import distinct_rows, extent
from torchkoh.gp.algebra import add_diagonal, factorise, pick, solve_lower
from torchkoh.gp.field import Field, Projection, Sites
from torchkoh.gp.hyperparameters import Hyperparameters, HyperparameterSlots, Hyperpriors
from torchkoh.gp.process import GaussianProcess
from torchkoh.parameters import defaults
from torchkoh.parameters.space import ParameterSpace
from torchkoh.posterior.envelope import Envelope
from torchkoh.posterior.problem import Problem
from torchkoh.simulators.base import Cost, Simulator


class ScaledField(Field):
    """The prior's density times exp(-Σ penalty · δ² / (2 sd²)), with the sum over some nodes.

    That is the prior given a zero at each node, seen with variance sd² / penalty.

    Args:
        penalties: (1, outputs, nodes). They are zero where a node is not one of that output's.
    """

    def __init__(
        self, process: GaussianProcess, hyperparameters: Hyperparameters, nodes: Sites, penalties: Tensor
    ) -> None:
        super().__init__(process, hyperparameters)
        self._nodes, self._roots = nodes, penalties.clamp_min(1e-300).sqrt()[..., None]
        weighted = self.prior_correlation(nodes, nodes) * (self._roots * self._roots.mT)
        self._factor, half_log_determinant = factorise(add_diagonal(weighted, penalties.new_ones((1, 1, 1))))
        self._failure = 0 * half_log_determinant.detach()[..., None, None]  # NaN where the factor is unusable.

    def project(self, sites: Sites) -> Projection:
        cross = self.prior_correlation(Sites(self._nodes.inputs, sites.outputs), sites)
        roots = pick(self._roots + self._failure, sites.outputs)
        return Projection(sites, None, solve_lower(pick(self._factor, sites.outputs), cross * roots))


_COLLINEAR = 1e-8
"""Directions whose squared angle is below this count as one."""


class OrthogonalField(Field):
    """The prior given that Σ weight · direction · δ = 0 for each direction, summed over outputs and nodes.

    The sum relates the outputs, so several of them need sites with cells. Each sum is left the variance that the
    error of its direction would give it. A direction that is all error therefore constrains next to nothing.

    Args:
        weights: (batch, outputs, nodes).
        directions: (batch, outputs, count, nodes), each of any length.
        squared_errors: Those of the directions, in a shape that broadcasts to theirs.
    """

    def __init__(
        self,
        process: GaussianProcess,
        hyperparameters: Hyperparameters,
        nodes: Sites,
        weights: Tensor,
        directions: Tensor,
        squared_errors: Tensor,
    ) -> None:
        super().__init__(process, hyperparameters)
        weights = (weights * hyperparameters.sd[..., None])[:, :, None]
        sums = weights * directions
        slack = _COLLINEAR * sums.square().sum(-1) + weights.sum(-1) * (weights * squared_errors).sum(-1)
        slack = slack.sum(1, keepdim=True)[..., None]
        sums = sums * slack.where(slack != 0, 1.0).rsqrt()
        covariance = (sums @ self.prior_correlation(nodes, nodes) @ sums.mT).sum(1, keepdim=True)
        factor, half_log_determinant = factorise(add_diagonal(covariance, sums.new_ones((1, 1, 1))))
        failure = 0 * half_log_determinant.detach()[..., None, None]  # NaN where the factor is unusable.
        self._nodes, self._whitened = nodes, torch.linalg.solve_triangular(factor, sums, upper=False) + failure

    def project(self, sites: Sites) -> Projection:
        assert sites.cells is not None or self._whitened.shape[1] == 1
        return Projection(sites, None, self._whitened @ self.prior_correlation(self._nodes, sites))

    def _stacked_root(self, projection: Projection) -> Tensor:
        """What the constraints explain, in the user's units, (batch, 1, cells, count)."""
        assert projection.explained is not None
        return projection.sites.arrange((projection.explained * self.hyperparameters.sd[..., None, None]).mT)

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        if first.sites.cells is None:
            return super().covariance(first, second)
        prior = super().covariance(Projection(first.sites), Projection(second.sites))
        return prior - self._stacked_root(first) @ self._stacked_root(second).mT


def _measure(problem: Problem) -> tuple[Array, Array]:
    """A row for each distinct measured input, and their weights in least squares at a noise sd of 1, by output."""
    present = problem.dataset.present.T
    rows = np.flatnonzero(present.any(1))
    first, member = distinct_rows(problem.points[rows, : len(problem.discrepancy_inputs)])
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
        inputs = problem.discrepancy_inputs
        points, default = problem.points[:, : len(inputs)], partial(defaults.discrepancy_length, dimension=len(inputs))
        length = priors.lengths("length", inputs, np.r_[scales.inputs, extent(points)[len(model.inputs) :]], default)
        sd = priors.sds(scales.outputs, defaults.discrepancy_sd)
        self.slots = HyperparameterSlots((length,), sd, None, priors.correlations())
        priors.check_keys()
        self.process = GaussianProcess(settings.kernel, [len(inputs)], device)
        if settings.envelope is not None:
            self.process.envelope = Envelope(settings.envelope, model, problem.dataset.inputs)
        self._adapts = settings.kind == "scaled" and settings.scaling is None and problem.numerics.adaptive_scaling
        self.kind, self.directions = settings.kind, len(model._priors) * (settings.kind == "orthogonal")
        if self.kind != "gp":
            rows, weights = _measure(problem)
            self.nodes = Sites(as_tensor(points[rows], device))
            self._extents, self._precisions = as_tensor(extent(points), device), as_tensor(weights.sum(1), device)
            weights = (
                _penalties(weights, 1.0 if self._adapts else settings.scaling) if self.kind == "scaled" else weights
            )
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
            penalties = self._weights
            if self._adapts:
                roughness = (self._extents / hyperparameters.lengths[0]).norm(dim=-1)
                penalties = (
                    penalties * (self._precisions.sqrt() * roughness.sqrt() * hyperparameters.sd / noise_sd)[..., None]
                )
            return ScaledField(self.process, hyperparameters, self.nodes, penalties)
        if not self.directions:
            return Field(self.process, hyperparameters)
        weights = self._weights if noise_sd.shape[1] == 1 else self._weights / noise_sd.square()[..., None]
        return OrthogonalField(self.process, hyperparameters, self.nodes, weights, *self._changes(values))
