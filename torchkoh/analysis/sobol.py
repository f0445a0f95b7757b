"""Sobol indices from SALib's design and estimators, with intervals from independent scramblings of the design.

SALib's own intervals are a bootstrap of one scalar, which cannot serve a sum over correlated input points.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import stats
from tqdm import tqdm

from torchkoh.arrays import Array

_SCRAMBLINGS = 16
_MOST_VALUES = 2**24
"""The most output values held at once."""
_ROUNDING = 1e-12
"""An sd below this share of an output's size is rounding error."""


@dataclass(frozen=True)
class Decomposition:
    """Estimates of the parts of the variance. The first axis is the scrambling; the last two are outputs and points.

    Attributes:
        variance: The whole, which is zero where an output is constant and NaN where it failed.
        first: (scramblings, parameters, outputs, points).
        total: Shaped like `first`.
        second: (scramblings, parameters, parameters, outputs, points), or None if it was not asked for.
        failed: The share of evaluations that were not finite, (outputs, points).
    """

    variance: Array
    first: Array
    total: Array
    second: Array | None
    failed: Array

    def pooled(self, wanted: Array) -> "Decomposition":
        """Sum over the wanted points (outputs, points), which weights the indices of each by its variance."""

        def pool(part: Array) -> Array:
            return np.where(wanted, part, 0).sum(-1, keepdims=True)

        second = None if self.second is None else pool(self.second)
        failed = pool(self.failed) / wanted.sum(-1, keepdims=True)
        return replace(
            self,
            variance=pool(self.variance),
            first=pool(self.first),
            total=pool(self.total),
            second=second,
            failed=failed,
        )

    def indices(self, part: Array) -> Array:
        """The share of the variance that a part is, and its 95% interval, stacked on the first axis."""
        count = len(part)
        variance = np.expand_dims(self.variance, tuple(range(1, part.ndim - 2)))
        whole = np.where(variance.mean(0) > 0, variance.mean(0), np.nan)
        index = part.mean(0) / whole
        margin = stats.t.ppf(0.975, count - 1) * ((part - index * variance) / whole).std(0, ddof=1) / math.sqrt(count)
        return np.stack([index, index - margin, index + margin])

    def margins(self, wanted: Array, *, pointwise: bool) -> Array:
        """The largest half-width of each output's first-order and total intervals; zero if it has none."""
        shown, counted = (self, wanted) if pointwise else (self.pooled(wanted), True)
        index, _, upper = np.concatenate([shown.indices(shown.first), shown.indices(shown.total)], 1)
        return np.nan_to_num(upper - index).max((0, 2), where=counted, initial=0)

    @property
    def variance_error(self) -> Array:
        """The relative standard error of the variance itself, (outputs, points)."""
        whole = self.variance.mean(0)
        return (self.variance / np.where(whole > 0, whole, np.nan)).std(0, ddof=1) / math.sqrt(len(self.variance))


def _split_variance(values: Array, dimension: int, second_order: bool) -> tuple[Array, Array, Array, Array]:
    """Decompose each column of values (base samples, rows for each, columns), laid out in SALib's order."""
    from SALib.analyze import sobol as estimators

    columns, base = values.shape[-1], np.concatenate([values[:, 0], values[:, -1]])
    with np.errstate(all="ignore"):
        centre, sd = base.mean(0), base.std(0)
        usable = np.isfinite(values).all((0, 1)) & np.isfinite(sd)
        # SALib gives zeros for a NaN, and arbitrary numbers for rounding error.
        varies = usable & (sd > _ROUNDING * np.abs(centre))
    first, total = np.zeros((2, dimension, columns))
    second = np.zeros((dimension, dimension, columns) if second_order else (0, 0, columns))
    if varies.any():
        scaled = ((values[..., varies] - centre[varies]) / sd[varies]).swapaxes(0, 1)
        start, crossed, returned, end = scaled[0], scaled[1 : dimension + 1], scaled[dimension + 1 : -1], scaled[-1]
        for index, mixed in enumerate(crossed):
            first[index, varies] = estimators.first_order(start, mixed, end)
            total[index, varies] = estimators.total_order(start, mixed, end)
        for one, other in combinations(range(len(second)), 2):
            pair = estimators.second_order(start, crossed[one], crossed[other], returned[one], end)
            second[one, other, varies] = second[other, one, varies] = pair
    second[np.diag_indices(len(second))] = np.nan
    variance = np.where(varies, sd, np.where(usable, 0, np.nan)) ** 2
    return variance, first * variance, total * variance, second * variance


def decompose(
    evaluate: Callable[[Array], Array],
    dimension: int,
    shape: tuple[int, int],
    *,
    samples: int,
    second_order: bool,
    seed: int,
    progress: bool,
) -> Decomposition:
    """Split the variance of a function on the unit cube, which maps (batch, dimension) to (batch, *shape)."""
    from SALib.sample.sobol import sample

    cube = {"num_vars": dimension, "names": [str(index) for index in range(dimension)], "bounds": [[0, 1]] * dimension}
    rows, columns = dimension * (1 + second_order) + 2, math.prod(shape)
    size = 2 ** math.ceil(math.log2(samples / _SCRAMBLINGS))
    while size > 64 and size * rows * columns > _MOST_VALUES:
        size //= 2
    seeds = np.random.SeedSequence(seed).generate_state(max(_SCRAMBLINGS, math.ceil(samples / size)))
    parts, failed = [], np.zeros(shape)
    for own_seed in tqdm(seeds.tolist(), desc="Sobol", delay=3, leave=False, disable=None if progress else True):
        unit = sample(cube, size, calc_second_order=second_order, scramble=True, seed=own_seed)
        values = evaluate(unit.clip(1e-12, 1 - 1e-12))
        failed += (~np.isfinite(values)).mean(0) / len(seeds)
        parts.append(_split_variance(values.reshape(size, rows, columns), dimension, second_order))
    variance, first, total, second = (
        np.stack(part).reshape(len(seeds), *part[0].shape[:-1], *shape) for part in zip(*parts, strict=True)
    )
    return Decomposition(variance, first, total, second if second_order else None, failed)
