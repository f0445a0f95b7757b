"""The discretised scaled Gaussian process of Gu and Wang (2018), whose prior favours a small mean square."""

from typing import TYPE_CHECKING

from torch import Tensor

from torchkoh.gp.algebra import add_diagonal, factorise, pick, solve_lower
from torchkoh.gp.field import Field, Hyperparameters, Projection, Sites

if TYPE_CHECKING:
    from torchkoh.gp.process import GaussianProcess


class ScaledField(Field):
    """The prior's density times exp(-Σ penalty · δ² / (2 sd²)), with the sum over some nodes.

    That is the prior given a zero at each node, seen with variance sd² / penalty.

    Args:
        penalties: (1, outputs, nodes). They are zero where a node is not one of that output's.
    """

    def __init__(
        self, process: "GaussianProcess", hyperparameters: Hyperparameters, nodes: Sites, penalties: Tensor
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
