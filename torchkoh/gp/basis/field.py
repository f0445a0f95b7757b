"""A basis surrogate as a function of the inputs, at a batch of parameters."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.gp.algebra import pick
from torchkoh.gp.basis.components import Basis
from torchkoh.gp.basis.interpolation import Interpolator
from torchkoh.gp.field import Field, Projection, Sites

if TYPE_CHECKING:  # Type A needs no GPyTorch.
    from torchkoh.gp.surrogate import SurrogateField


_REMEMBERED = 8
"""How many sets of inputs are kept, since a prediction asks for the same ones for every batch."""


class BasisFunctions:
    """A basis at any inputs."""

    def __init__(self, basis: Basis, grid: Array, device: torch.device) -> None:
        self.basis, self.grid, self.device = basis, grid, device
        self.white = as_tensor(basis.white[None, :, None], device)
        table = np.concatenate([basis.mean[..., None], basis.functions], -1)
        self._interpolator = Interpolator(grid, table.swapaxes(0, 1).reshape(len(grid), -1))
        self._recent: dict[tuple[int, bytes], tuple[Tensor, Tensor]] = {}

    def _interpolate(self, inputs: Array) -> tuple[Tensor, Tensor]:
        if (key := (len(inputs), inputs.tobytes())) not in self._recent:
            table = self._interpolator(inputs).reshape(len(inputs), len(self.basis.mean), -1).transpose(2, 1, 0)
            self._recent = dict(list(self._recent.items())[1 - _REMEMBERED :])
            self._recent[key] = as_tensor(table[0], self.device), as_tensor(table[1:], self.device)
        return self._recent[key]

    def at(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """The mean (outputs, n) and the functions (rank, outputs, n), for every output."""
        return sites.remember(self, lambda: self._interpolate(as_array(sites.inputs)))


class BasisField(Field):
    """The fixed functions times independent Gaussian coefficients.

    Attributes:
        weights: The means of the components' coefficients, (batch, components). The others have mean zero.
        sds: The sds of all coefficients, (batch, rank).
    """

    def __init__(self, functions: BasisFunctions, weights: "SurrogateField", nowhere: Sites) -> None:
        super().__init__(weights.process, weights.hyperparameters)
        self.functions = functions
        projection = weights.project(nowhere)
        assert projection.mean is not None
        self.weights = projection.mean[..., 0]
        sds = weights.variance(projection)[..., 0].clamp_min(1e-16).sqrt().expand_as(self.weights)
        self.sds = torch.nn.functional.pad(sds, (0, functions.basis.functions.shape[-1] - sds.shape[1]), value=1.0)

    def project(self, sites: Sites) -> Projection:
        mean, functions = self.functions.at(sites)
        varying = torch.tensordot(self.weights, functions[: self.weights.shape[1]], 1)
        return Projection(sites, pick(mean + varying, sites.outputs))

    def root(self, sites: Sites) -> Tensor:
        """A root (batch, outputs, rank, n) of the covariance without its white part, in the layout of the sites."""
        functions = sites.arrange(pick(self.functions.at(sites)[1], sites.outputs))
        return functions.transpose(0, 1) * self.sds[:, None, :, None]

    def white_variance(self, sites: Sites) -> Tensor:
        return sites.arrange(pick(self.functions.white, sites.outputs).expand(-1, -1, len(sites.inputs)))

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        covariance = self.root(first.sites).mT @ self.root(second.sites)
        return covariance + self.white_variance(first.sites).diag_embed() if first is second else covariance

    def variance(self, projection: Projection) -> Tensor:
        return self.root(projection.sites).square().sum(-2) + self.white_variance(projection.sites)
