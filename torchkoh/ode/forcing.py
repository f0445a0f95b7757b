"""Inputs that vary over the rows, as functions of time."""

from collections.abc import Sequence

import numpy as np

from torchkoh.ode.arguments import Call, StatementError
from torchkoh.ode.expressions import Array


def levels_of(call: Call, names: Sequence[str], first: Array, places: Array) -> Array:
    """The inputs (times, names), given the first row at each distinct time and each row's place among those."""
    levels = np.empty((len(first), len(names)))
    for column, name in enumerate(names):
        values = call.varying[name]
        levels[:, column] = values[first]
        if (differs := values != levels[places, column]).any():
            row = differs.argmax()
            raise StatementError(
                f"The input {name!r} is both {levels[places[row], column]:g} and {values[row]:g} at the time "
                f"{call.times[row]:g}. If the rows are from several experiments, name the column that tells them "
                "apart with Calibration(..., group=...). For a jump within one, give its two sides different times."
            )
    return levels


def pieces(times: Array, levels: Array) -> Array:
    """Rows of a knot, the levels there and the slopes after it, from time 0 on and only where a slope changes."""
    if not levels.shape[1]:
        return np.zeros((1, 1))
    if times[0] > 0:
        times, levels = np.r_[0, times], np.vstack([levels[:1], levels])
    slopes = np.diff(levels, axis=0) / np.diff(times)[:, None]
    kinks = np.r_[True, (slopes[1:] != slopes[:-1]).any(1)]
    return np.ascontiguousarray(np.column_stack([times[:-1], levels[:-1], slopes])[kinks])
