"""From a decomposition of the variance to a table, advice on what to fix, and reasons for doubt."""

from itertools import compress

import numpy as np
import pandas as pd

from torchkoh.analysis.sobol import Decomposition
from torchkoh.arrays import Array
from torchkoh.errors import listing
from torchkoh.model.definition import Model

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


def tabulate(model: Model, parts: Decomposition, advice: Array, points: Array | None, wanted: Array) -> pd.DataFrame:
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
        inputs = [f"input.{name}" if name in columns else name for name in model.inputs]
        columns = dict(zip(inputs, points[point].T, strict=True)) | columns
    table = pd.DataFrame(columns)
    table.attrs["labels"] = dict(model.labels)
    return table
