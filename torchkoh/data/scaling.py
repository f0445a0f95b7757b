"""The sizes of columns, on which default priors are set so that units do not matter, and the geometry of rows."""

import numpy as np

from torchkoh.arrays import Array


def _or_magnitude(size: Array, values: Array) -> Array:
    """Replace the size of a column that does not vary by its magnitude, and that of a column of zeros by 1."""
    magnitude = np.nan_to_num(np.fmax.reduce(np.abs(values), axis=0))
    return np.where(size > 1e-13 * magnitude, size, np.where(magnitude > 0, magnitude, 1.0))


def extent(values: Array) -> Array:
    """The range of each column."""
    return _or_magnitude(np.ptp(values, axis=0), values)


def spread(values: Array) -> Array:
    """The standard deviation of each column, passing over NaN."""
    return _or_magnitude(np.ma.masked_invalid(values).std(axis=0).filled(0.0), values)


def distinct_rows(inputs: Array) -> tuple[Array, Array]:
    """The rows that first show each input, in order, and the place among them of every row."""
    if not inputs.size:
        return np.arange(min(len(inputs), 1)), np.zeros(len(inputs), dtype=int)
    _, first, member = np.unique(inputs, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[member.reshape(-1)]


def maximin_subset(points: Array, count: int, first: int, *, digits: int | None = None) -> Array:
    """Rows of at most `count` distinct points, each the furthest from those before it.

    Distances that agree to `digits` decimals are ties, which then break alike in any units.
    """
    columns, gaps, row = np.ascontiguousarray(points.T), np.full(len(points), np.inf), first
    chosen: list[int] = []
    while len(chosen) < count and gaps[row] > 0:
        chosen.append(row)
        gaps = np.minimum(gaps, np.square(columns - columns[:, row, None]).sum(0))
        row = int((gaps if digits is None else np.sqrt(gaps).round(digits)).argmax())
    return np.array(chosen)


def rows_by_group(groups: Array) -> list[Array]:
    """The rows of each group that occurs, in their order."""
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)
