"""Sobol indices from SALib's design and estimators, with intervals from independent scramblings of the design.

SALib's own intervals are a bootstrap of one scalar, which cannot serve a sum over correlated input points.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations, compress

import numpy as np
import pandas as pd
from scipy import stats
from tqdm import tqdm

from torchkoh.arrays import Array
from torchkoh.errors import listing
from torchkoh.model.definition import Model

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


_MOST_VARIANCE_ERROR = 0.1
_MOST_MARGIN = 0.05
_MOST_SURROGATE_ERROR = 0.05
_SUFFIXES = ("", "_lower", "_upper")


def doubts(
    model: Model, parts: Decomposition, wanted: Array, surrogate_error: Array | None, *, pointwise: bool
) -> tuple[list[str], Array]:
    """Return warnings, and for each output whether its indices are too doubtful to fix a parameter on.

    Args:
        wanted: Which points count for which output, (outputs, points).
        surrogate_error: The mean squared error with which a surrogate predicts each output's runs.
    """
    pooled, notes = parts.pooled(wanted), []
    variance = parts.variance.mean(0)
    failed, constant = np.isnan(variance) & wanted, (variance == 0) & wanted
    unsteady = np.asarray(((parts.variance_error > _MOST_VARIANCE_ERROR) & wanted).any(1))
    imprecise = (parts.margins(wanted, pointwise=pointwise) > _MOST_MARGIN) & ~unsteady
    doubtful = failed.any(1) | unsteady

    def where(points: Array, index: int) -> str:
        return f" at {points[index].sum()} of {wanted[index].sum()} input points" if wanted[index].sum() > 1 else ""

    for index, name in enumerate(model.outputs):
        typical = pooled.variance.mean(0)[index, 0] / wanted[index].sum()
        if failed[index].any():
            notes.append(
                f"{name!r} is NaN or infinite in {100 * pooled.failed[index, 0]:.2g}% of the evaluations"
                f"{where(failed, index)}, so its indices are NaN. Narrow the priors to where the model works."
            )
        if typical == 0 or (pointwise and constant[index].any()):
            notes.append(
                f"{name!r} is constant under the priors{where(constant, index)}, so it has no variance to share "
                "out and its indices are NaN. Try other inputs, or check that it uses the parameters."
            )
        if surrogate_error is not None and typical > 0 and surrogate_error[index] > _MOST_SURROGATE_ERROR * typical:
            doubtful[index] = True
            notes.append(
                f"The surrogate predicts its own runs of {name!r} poorly: its leave-one-out error is "
                f"{np.sqrt(surrogate_error[index] / typical):.0%} of the sd that the parameters cause. These "
                "indices describe the surrogate more than the model, so nothing is advised to be fixed. Add runs."
            )
    if unsteady.any():
        notes.append(
            f"The variance of {listing(compress(model.outputs, unsteady))} rests on a few extreme evaluations and "
            "may be infinite, so neither the indices nor their intervals can be trusted. Use priors with lighter "
            "tails, study the logarithm of the output, or raise samples."
        )
    if imprecise.any():
        notes.append(
            f"Some indices of {listing(compress(model.outputs, imprecise))} are uncertain by more than "
            f"{_MOST_MARGIN}. Raise samples."
        )
    return notes, doubtful


def advise(parts: Decomposition, wanted: Array, doubtful: Array, threshold: float) -> Array:
    """Judge each point apart, since a sum over points hides a parameter that matters only where outputs are small."""
    _, lower, upper = parts.indices(parts.total)
    counted = wanted & (parts.variance.mean(0) > 0)
    matters = ((lower > threshold) & counted).any((1, 2))
    negligible = ((upper < threshold) | ~counted).all((1, 2)) & counted.any() & ~doubtful.any()
    return np.where(matters, "keep", np.where(negligible, "fix", "unknown"))


def tabulate(
    model: Model, parts: Decomposition, advice: Array, points: Mapping[str, Array] | None, wanted: Array
) -> pd.DataFrame:
    """A row for each output and parameter, and if `points` are given, for each wanted one of those too."""
    names = list(model._priors)
    if points is None:
        parts, wanted = parts.pooled(wanted), np.ones((len(wanted), 1), dtype=bool)
    output, point, parameter = np.nonzero(np.repeat(wanted[..., None], len(names), -1))
    columns: dict[str, Array] = {"output": np.array(model.outputs)[output], "parameter": np.array(names)[parameter]}
    orders = {
        order: parts.indices(part)[:, parameter, output, point]
        for order, part in (("first", parts.first), ("total", parts.total))
    }
    columns |= {order: figures[0] for order, figures in orders.items()}
    for order, figures in orders.items():
        columns |= {f"{order}_lower": figures[1], f"{order}_upper": figures[2]}
    columns["advice"] = advice[parameter]
    if parts.second is not None:
        for suffix, figures in zip(_SUFFIXES, parts.indices(parts.second), strict=True):
            for other, name in enumerate(names):
                columns[f"second{suffix}[{name}]"] = figures[parameter, other, output, point]
    if points is not None:
        columns = {f"input.{name}" if name in columns else name: own[point] for name, own in points.items()} | columns
    table = pd.DataFrame(columns)
    table.attrs["labels"] = dict(model.labels)
    return table
