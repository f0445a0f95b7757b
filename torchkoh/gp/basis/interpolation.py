"""Interpolating many functions that are known on one grid."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.interpolate import NdBSpline, RBFInterpolator, make_interp_spline
from scipy.spatial import KDTree

from torchkoh.arrays import Array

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
