"""Runs as whole curves, their principal components, and the error of keeping only some (Higdon et al. 2008)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchkoh.arrays import Array
from torchkoh.data.histories import LEAST_CURVES
from torchkoh.data.runs import Runs
from torchkoh.errors import InputError
from torchkoh.numerics import Numerics


@dataclass(frozen=True)
class Curves:
    """The grid (points, d), the parameters (curves, p) and the values (curves, outputs, points)."""

    grid: Array
    parameters: Array
    values: Array


def _group(columns: Array) -> tuple[Array, Array]:
    """The distinct rows in order of appearance, and the place among them of every row."""
    member = np.zeros(len(columns), dtype=int)
    for column in columns.T:
        codes, distinct = pd.factorize(column)
        member = pd.factorize(member * len(distinct) + codes)[0]
    return columns[np.unique(member, return_index=True)[1]], member


def whole_curves(runs: Runs) -> tuple[Runs, int]:
    """Return the runs of the parameter sets that cover the whole grid, and how many sets do not."""
    (grid, point), (sets, curve) = _group(runs.inputs), _group(runs.parameters)
    if not runs.varied:
        raise InputError("A basis surrogate needs runs in which a parameter varies. Give one a prior.")
    if repeated := len(point) - len(np.unique(curve * len(grid) + point)):
        raise InputError(
            f"{repeated:,} rows of the runs repeat the inputs and parameters of another. A basis surrogate needs one "
            "curve for each parameter set: remove or average the repeats, or name a missing input or parameter."
        )
    whole = np.bincount(curve, ~np.isnan(runs.outputs).any(1)) == len(grid)
    if whole.sum() < len(sets) / 2:
        raise InputError(
            f"A basis surrogate needs every parameter set on the same grid of inputs, but only {whole.sum():,} of "
            f"{len(sets):,} sets have every output at all {len(grid):,} points. Interpolate the runs to one grid, and "
            "run each set at every value of a controlled input; or use Surrogate(outputs='independent')."
        )
    if whole.sum() < LEAST_CURVES:
        raise InputError(f"A basis surrogate needs at least {LEAST_CURVES} whole curves, not {whole.sum()}. Add runs.")
    kept = whole[curve]
    lost = sets[:0] if runs.failed is None else runs.failed[:, grid.shape[1] :]
    runs = runs.failing_at(grid, _group(np.vstack([sets[~whole], lost[np.isfinite(lost).all(1)]]))[0])
    runs = replace(
        runs, inputs=runs.inputs[kept], parameters=runs.parameters[kept], outputs=runs.outputs[kept], gridded=True
    )
    return runs, int((~whole).sum())


def curves_of(runs: Runs) -> Curves:
    """Fold the runs that `whole_curves` or `whole_histories` returned."""
    if count := sum(runs.histories):
        values = runs.outputs.reshape(-1, count, runs.outputs.shape[1]).swapaxes(1, 2)
        return Curves(runs.inputs[:count], runs.parameters[::count], values)
    (grid, point), (sets, curve) = _group(runs.inputs), _group(runs.parameters)
    values = np.empty((len(sets), runs.outputs.shape[1], len(grid)))
    values[curve, :, point] = runs.outputs
    return Curves(grid, sets, values)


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


def _count(stated: float | None, variances: Array, numerics: Numerics) -> int:
    if isinstance(stated, int):
        return min(stated, len(variances))
    enough = int(np.searchsorted(variances.cumsum() / variances.sum(), stated or numerics.basis_share)) + 1
    return min(enough, len(variances), len(variances) if stated else numerics.basis_components)


def _held_out(scores: Array, count: int, numerics: Numerics) -> tuple[Array, Array]:
    """What `count` components of the other curves leave of each curve, and what the directions too would leave."""
    folds = np.random.default_rng(0).permutation(len(scores)) % numerics.basis_folds
    near, far = np.empty_like(scores), np.empty_like(scores)
    for fold in np.unique(folds):
        others = scores[folds != fold]
        own, axes = scores[folds == fold] - others.mean(0), _principal(others - others.mean(0))[1]
        for residuals, some in ((near, axes[:count]), (far, axes[: count + numerics.basis_directions])):
            residuals[folds == fold] = own - own @ some.T @ some
    return near, far


def find_basis(curves: Curves, components: float | None, numerics: Numerics) -> Basis:
    """Centre each point, scale each output to the same variance, and decompose all outputs together."""
    mean, shape = curves.values.mean(0), curves.values.shape[1:]
    centred = curves.values - mean
    size = np.sqrt(np.square(centred).mean((0, 2)))
    size = np.where(size > 1e-13 * np.abs(mean).max(1), size, 0.0)
    if not size.any():
        raise InputError("Every run gives the same curve, so the runs say nothing about the parameters. Check them.")
    scaled = (centred / np.where(size > 0, size, np.inf)[:, None]).reshape(len(centred), -1)
    variances, axes = _principal(scaled)
    count, scores = _count(components, variances, numerics), scaled @ axes.T
    near, far = _held_out(scores, count, numerics)
    errors, directions = _principal(near)
    kept = np.flatnonzero(errors > _NEGLIGIBLE * variances.sum())[: numerics.basis_directions]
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
