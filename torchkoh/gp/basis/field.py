"""A basis surrogate at any inputs: its functions between the points of their grid, and its field."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy.interpolate import NdBSpline, RBFInterpolator, make_interp_spline
from scipy.spatial import KDTree
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.gp.algebra import pick
from torchkoh.gp.basis.components import Basis
from torchkoh.gp.field import Field, Projection, Sites

_SAME_POINT = 1e-9
"""A distance, in ranges of the grid, that is only rounding."""
_MOST_GLOBAL_POINTS = 1500
_NEIGHBOURS = 50


class Interpolator:
    """Cubic splines on a product grid, and cubic radial functions on scattered points. Beyond the ends, constant.

    Args:
        grid: Distinct points (points, d).
        values: (points, functions).
        rival: Whether to use another order, so that the difference shows the error of interpolation.
    """

    def __init__(self, grid: Array, values: Array, *, rival: bool = False) -> None:
        self._varying = np.ptp(grid, axis=0) > 0
        self._low, self._range = grid.min(0)[self._varying], np.ptp(grid, axis=0)[self._varying]
        self._grid, self._values, self._rival = self._scaled(grid), values, rival

    def _scaled(self, points: Array) -> Array:
        return ((points[:, self._varying] - self._low) / self._range).clip(0, 1)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._grid)

    def _spline(self, axes: list[Array]) -> NdBSpline:
        coefficients = self._values[np.lexsort(self._grid.T[::-1])].reshape(*map(len, axes), -1)
        knots, degrees = [], []
        for index, axis in enumerate(axes):
            degree = (5 if len(axis) > 5 else 1) if self._rival else min(3, len(axis) - 1)
            spline = make_interp_spline(axis, coefficients, degree, axis=index)
            coefficients = np.moveaxis(spline.c, 0, index)
            knots.append(spline.t)
            degrees.append(degree)
        return NdBSpline(tuple(knots), coefficients, tuple(degrees))

    def _radial(self, kernel: str) -> RBFInterpolator:
        neighbours = None if len(self._grid) <= _MOST_GLOBAL_POINTS else _NEIGHBOURS
        return RBFInterpolator(self._grid, self._values, neighbours, kernel=kernel)

    @cached_property
    def _between(self) -> Callable[[Array], Array]:
        axes = [np.unique(column) for column in self._grid.T]
        if math.prod(map(len, axes)) == len(self._grid):
            return self._spline(axes)
        return self._radial("thin_plate_spline" if self._rival else "cubic")

    def __call__(self, points: Array) -> Array:
        """The functions at points (n, d), as (n, functions)."""
        if not self._varying.any():
            return np.repeat(self._values[:1], len(points), axis=0)
        scaled = self._scaled(points)
        distance, nearest = self._tree.query(scaled)
        values, apart = self._values[nearest], distance > _SAME_POINT
        if apart.any():
            try:
                values[apart] = self._between(scaled[apart])
            except (np.linalg.LinAlgError, ValueError):  # Points in a line or a plane do not determine a slope.
                values[apart] = values[apart] if self._rival else self._radial("linear")(scaled[apart])
        return values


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
