"""The discrepancy: a Gaussian process for the model's bias, which may be plain, scaled or orthogonal."""

import torch
from torch import Tensor

from torchkoh.gp.algebra import add_diagonal, factorise, pick, solve_lower
from torchkoh.gp.field import Field, Projection, Sites
from torchkoh.gp.hyperparameters import Hyperparameters
from torchkoh.gp.process import GaussianProcess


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
        self._nodes, self._roots = nodes, penalties.sqrt()[..., None]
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
