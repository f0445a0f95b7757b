"""Calling a `symbolicModel`, which pairs row i of the inputs with row i of the parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchkoh.arrays import Array
from torchkoh.model.returns import ShapeError

_MOST_ROWS = 2**18


@dataclass
class RowwiseFunction:
    """A `symbolicModel` in torchkoh's convention.

    ACBICI passes one parameter set at a time, repeated in every row, so a model may read `p[0]` alone or sum over
    rows. Stacking many sets is much faster and then wrong, so every stacked call is checked against separate ones.

    Attributes:
        stacks: Whether every stacked call so far was right. After the first that is not, none is made.
    """

    method: Callable[[Array, Array], Any]
    inputs: Sequence[str]
    parameters: Sequence[str]
    outputs: int
    stacks: bool = True

    def __call__(self, /, **values: Any) -> tuple[Array, ...]:
        points = np.column_stack([values[name] for name in self.inputs])
        sets = np.column_stack([np.ravel(values[name]) for name in self.parameters])
        size = max(_MOST_ROWS // len(points), 1)
        parts = [self._evaluate(points, sets[first : first + size]) for first in range(0, len(sets), size)]
        return tuple(np.moveaxis(np.concatenate(parts), 2, 0))

    def _evaluate(self, points: Array, sets: Array) -> Array:
        # A branch on a parameter's value shows at that parameter's extremes, if anywhere.
        checked = np.unique([len(sets) // 2, len(sets) - 1, *sets.argmin(0), *sets.argmax(0)])
        if not self.stacks or len(checked) == len(sets):
            return self._separately(points, sets)
        try:
            stacked = self._call(points, sets)
        except Exception:  # If the fault is not in the stacking, the separate calls raise it again.
            separate = self._separately(points, sets)
            self.stacks = False
            return separate
        expected = self._separately(points, sets[checked])
        if np.allclose(stacked[checked], expected, rtol=1e-10, atol=0, equal_nan=True):
            return stacked
        self.stacks = False
        return self._separately(points, sets)

    def _separately(self, points: Array, sets: Array) -> Array:
        return np.concatenate([self._call(points, one[None]) for one in sets])

    def _call(self, points: Array, sets: Array) -> Array:
        """One call, which gives (sets, points, outputs)."""
        rows = len(sets) * len(points)
        values = np.array(self.method(np.tile(points, (len(sets), 1)), np.repeat(sets, len(points), axis=0)))
        expected = (rows, self.outputs)
        squeezed = tuple(size for size in expected if size > 1)
        if values.dtype.kind not in "fiuc" or values.shape not in (expected, squeezed, squeezed or (1,)):
            got = f"shape {values.shape}" if values.dtype.kind in "fiuc" else f"{values.tolist()!r:.60}"
            raise ShapeError(
                f"symbolicModel returned {got} for {rows} row(s), but numbers of shape {expected} were expected. "
                "Return a row for each row of x, with ydim columns."
            )
        return values.reshape(len(sets), len(points), self.outputs)
