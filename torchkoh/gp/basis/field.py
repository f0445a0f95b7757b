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
from torchkoh.data.points import ROW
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
    """A basis at any inputs, or `by_row` at the rows of its own histories."""

    def __init__(self, basis: Basis, grid: Array, device: torch.device, *, by_row: bool = False) -> None:
        self.basis, self.grid, self.device = basis, grid, device
        self._columns = slice(ROW, ROW + 1) if by_row else slice(grid.shape[1])
        grid = np.arange(len(grid), dtype=float)[:, None] if by_row else grid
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
        return sites.remember(self, lambda: self._interpolate(as_array(sites.inputs)[:, self._columns]))

    def white_variance(self, sites: Sites) -> Tensor:
        return sites.arrange(pick(self.white, sites.outputs).expand(-1, -1, len(sites.inputs)))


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

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        covariance = self.root(first.sites).mT @ self.root(second.sites)
        return covariance + self.functions.white_variance(first.sites).diag_embed() if first is second else covariance

    def variance(self, projection: Projection) -> Tensor:
        return self.root(projection.sites).square().sum(-2) + self.functions.white_variance(projection.sites)


class GroupedBasisField(Field):
    """The same with parameters for each group. The weights of groups with like parameters err alike."""

    def __init__(self, functions: BasisFunctions, weights: "SurrogateField", groups: Sites) -> None:
        super().__init__(weights.process, weights.hyperparameters)
        self.functions, projection = functions, weights.project(groups)
        assert projection.mean is not None
        self._means, self._count = projection.mean, projection.mean.shape[1]
        self._covariance = weights.covariance(projection, projection).expand(-1, self._count, -1, -1)

    def project(self, sites: Sites) -> Projection:
        mean, functions = self.functions.at(sites)
        varying = torch.einsum("bkn,kon->bon", self._means[..., sites.groups], functions[: self._count])
        return Projection(sites, pick(mean + varying, sites.outputs))

    def _laid_out(self, sites: Sites) -> tuple[Tensor, Tensor, Tensor]:
        """The components and the other directions, (outputs, rank, n), and the groups, in the layout of the sites."""
        functions = sites.arrange(pick(self.functions.at(sites)[1], sites.outputs)).transpose(0, 1)
        groups = sites.groups if sites.cells is None else sites.groups[sites.cells[1]]
        return functions[:, : self._count], functions[:, self._count :], groups

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        (components, directions, here), (others, other_directions, there) = map(
            self._laid_out, (first.sites, second.sites)
        )
        left = (self._covariance[:, None, ..., here] * components[:, :, None]).flatten(2, 3)
        members = there == torch.arange(self._covariance.shape[-1], device=there.device)[:, None]
        fixed = directions.mT @ other_directions * (here[:, None] == there)
        if first is second:
            fixed = fixed + self.functions.white_variance(first.sites)[0].diag_embed()
        return left.mT @ (others[:, :, None] * members).flatten(1, 2) + fixed

    def variance(self, projection: Projection) -> Tensor:
        components, directions, groups = self._laid_out(projection.sites)
        varying = torch.einsum(
            "bkn,okn->bon", self._covariance.diagonal(dim1=2, dim2=3)[..., groups], components.square()
        )
        return varying + directions.square().sum(1) + self.functions.white_variance(projection.sites)
