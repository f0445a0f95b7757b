"""The base class of a model written for ACBICI, and its statement as a torchkoh model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchkoh.arrays import Array
from torchkoh.errors import InputError, require_count
from torchkoh.model.calling import ShapeError
from torchkoh.model.definition import Model
from torchkoh.parameters.foreign import as_prior
from torchkoh.parameters.prior import Prior

_MOST_ROWS = 2**18


@dataclass
class RowwiseFunction:
    """A `symbolicModel`, which pairs row i of the inputs with row i of the parameters, in torchkoh's convention.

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


def to_column_vector(arr: Any) -> Array:
    """Make a number or a 1-D array a column. Other arrays keep their shape."""
    values = np.asarray(arr)
    return values.reshape(-1, 1) if values.ndim < 2 else values


class ACBICImodel:
    """Subclass it: set `xdim` (and `ydim` for several outputs), call `addParameter`, and write `symbolicModel`."""

    xdim: int
    ydim: int = 1
    _declared: tuple[tuple[str, Prior], ...] = ()  # Subclasses do not call this class's __init__.

    def addParameter(self, *, label: str | None = None, prior: Any) -> None:
        """Declare the next column of `p`."""
        label = f"par{len(self._declared)}" if label is None else label
        if not isinstance(label, str) or label in dict(self._declared):
            raise InputError(f"A parameter's label must be text that no other parameter has, not {label!r}.")
        self._declared = (*self._declared, (label, as_prior(f"The prior of {label!r}", prior)))

    def getInputDimension(self) -> int:
        return require_count("The model's xdim, its number of inputs,", getattr(self, "xdim", None))

    def getOutputDimension(self) -> int:
        return require_count("The model's ydim, its number of outputs,", self.ydim)

    def getNParam(self) -> int:
        return len(self._declared)

    def symbolicModel(self, x: Array, p: Array) -> Any:
        """Map rows of inputs (n, xdim) and of parameters (n, parameters) to rows of outputs (n, ydim)."""
        raise NotImplementedError


def _numbered(word: str, count: int) -> list[str]:
    return [word] if count == 1 else [f"{word} {index + 1}" for index in range(count)]


def as_model(stated: Any) -> Model:
    """The torchkoh model, whose parameters are named by their labels. It has no function if `stated` has none."""
    if not isinstance(stated, ACBICImodel):
        raise InputError(
            f"The model must be an instance of a subclass of ACBICImodel, as in myModel(); got {stated!r}."
        )
    if not stated.getNParam():
        raise InputError("The model has no parameters. Call self.addParameter(label=..., prior=...) in its __init__.")
    inputs, outputs = _numbered("input", stated.getInputDimension()), _numbered("output", stated.getOutputDimension())
    parameters, function = dict(stated._declared), None
    if getattr(stated.symbolicModel, "__func__", None) is not ACBICImodel.symbolicModel:
        function = RowwiseFunction(stated.symbolicModel, inputs, list(parameters), len(outputs))
    labels = {label: label for label in parameters}
    return Model(function, parameters=parameters, inputs=inputs, outputs=outputs, kind="numpy", labels=labels)
