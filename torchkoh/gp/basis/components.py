"""Principal components of the runs' curves, and the error of keeping only some (Higdon et al. 2008)."""

from dataclasses import dataclass

import numpy as np

from torchkoh.arrays import Array
from torchkoh.errors import InputError
from torchkoh.gp.basis.curves import Curves

_DEFAULT_SHARE = 0.9999
_MOST_DEFAULT_COMPONENTS = 20
_MOST_DIRECTIONS = 50
_FOLDS = 10
_NEGLIGIBLE = 1e-13
"""A share of the runs' variance that is left to rounding."""


@dataclass(frozen=True)
class Basis:
    """A curve is the mean, plus components times their weights, plus directions times standard normals, plus white.

    Attributes:
        mean: (outputs, points).
        functions: The components and then the directions of the truncation error, (outputs, points, rank).
        weights: The runs' weights, each with unit variance, (curves, components).
        white: The variance at a point of what all the functions miss, (outputs,).
        share: The share of the runs' variance that the components hold.
    """

    mean: Array
    functions: Array
    weights: Array
    white: Array
    share: float

    @property
    def components(self) -> int:
        return self.weights.shape[1]


def _principal(rows: Array) -> tuple[Array, Array]:
    """The mean squares along the principal axes that rounding does not drown, and those axes as rows."""
    _, singular, axes = np.linalg.svd(rows, full_matrices=False)
    kept = singular**2 > _NEGLIGIBLE * np.square(singular).sum()
    return singular[kept] ** 2 / len(rows), axes[kept]


def _count(stated: float | None, variances: Array) -> int:
    if isinstance(stated, int):
        return min(stated, len(variances))
    enough = int(np.searchsorted(variances.cumsum() / variances.sum(), stated or _DEFAULT_SHARE)) + 1
    return min(enough, len(variances), len(variances) if stated else _MOST_DEFAULT_COMPONENTS)


def _held_out(scores: Array, count: int) -> tuple[Array, Array]:
    """What `count` components of the other curves leave of each curve, and what the directions too would leave."""
    folds = np.random.default_rng(0).permutation(len(scores)) % _FOLDS
    near, far = np.empty_like(scores), np.empty_like(scores)
    for fold in np.unique(folds):
        others = scores[folds != fold]
        own, axes = scores[folds == fold] - others.mean(0), _principal(others - others.mean(0))[1]
        for residuals, some in ((near, axes[:count]), (far, axes[: count + _MOST_DIRECTIONS])):
            residuals[folds == fold] = own - own @ some.T @ some
    return near, far


def find_basis(curves: Curves, components: float | None) -> Basis:
    """Centre each point, scale each output to the same variance, and decompose all outputs together."""
    mean, shape = curves.values.mean(0), curves.values.shape[1:]
    centred = curves.values - mean
    size = np.sqrt(np.square(centred).mean((0, 2)))
    size = np.where(size > 1e-13 * np.abs(mean).max(1), size, 0.0)
    if not size.any():
        raise InputError("Every run gives the same curve, so the runs say nothing about the parameters. Check them.")
    scaled = (centred / np.where(size > 0, size, np.inf)[:, None]).reshape(len(centred), -1)
    variances, axes = _principal(scaled)
    count, scores = _count(components, variances), scaled @ axes.T
    near, far = _held_out(scores, count)
    errors, directions = _principal(near)
    kept = np.flatnonzero(errors > _NEGLIGIBLE * variances.sum())[:_MOST_DIRECTIONS]
    sds = np.sqrt(variances[:count])
    functions = np.vstack([sds[:, None] * axes[:count], np.sqrt(errors[kept, None]) * directions[kept] @ axes])
    white = np.square(far @ axes).reshape(-1, *shape).mean((0, 2)) + _NEGLIGIBLE
    return Basis(
        mean,
        size[:, None, None] * functions.T.reshape(*shape, -1),
        scores[:, :count] / sds,
        size**2 * white,
        float(variances[:count].sum() / variances.sum()),
    )
