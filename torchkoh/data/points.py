"""Points: rows of inputs, followed where a problem needs it by four more columns that place a row in its experiment."""

from collections.abc import Sequence

import numpy as np

from torchkoh.arrays import Array
from torchkoh.data.scaling import rows_by_group

PATH, ROW, TIME, GROUP_INDEX = -4, -3, -2, -1
"""How far the inputs have travelled since the group's first row, which keeps a rising and a falling branch apart; the
row of a surrogate's histories that this one is; the time along which noise is correlated; and the group's number."""


def path_lengths(inputs: Array, groups: Array, extents: Array) -> Array:
    """Each input counts in units of its extent."""
    lengths = np.zeros(len(inputs))
    for rows in rows_by_group(groups):
        lengths[rows[1:]] = np.linalg.norm(np.diff(inputs[rows], axis=0) / extents, axis=1).cumsum()
    return lengths


def distinct_histories(histories: Sequence[Array]) -> list[Array]:
    """Those that are not the start of another, in the order in which they first appear."""
    kept: list[Array] = []
    for index in np.argsort([-len(own) for own in histories], kind="stable"):
        if not any(np.array_equal(other[: len(histories[index])], histories[index]) for other in kept):
            kept.append(histories[index])
    return [own for own in histories if any(own is other for other in kept)]


def rows_among(known: Sequence[Array], inputs: Array, groups: Array) -> Array | None:
    """The place of each row among the known histories end to end, if each group's rows are the start of one of them."""
    starts, places = np.cumsum([0, *map(len, known)]), np.zeros(len(inputs))
    rounding = 1e-5 * np.ptp(np.vstack(known), axis=0)
    for rows in rows_by_group(groups):
        gaps = [np.abs(own[: len(rows)] - inputs[rows]) if len(own) >= len(rows) else None for own in known]
        fits = {
            index: gap.sum()
            for index, gap in enumerate(gaps)
            if gap is not None and (gap <= rounding + 1e-9 * np.abs(inputs[rows])).all()
        }
        if not fits:
            return None
        places[rows] = starts[min(fits, key=fits.__getitem__)] + np.arange(len(rows))
    return places
