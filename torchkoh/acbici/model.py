"""The base class of a model written for ACBICI, and its statement as a torchkoh model."""

from typing import Any

import numpy as np

from torchkoh.acbici.calling import RowwiseFunction
from torchkoh.arrays import Array
from torchkoh.errors import InputError, require_count
from torchkoh.model.definition import Model
from torchkoh.parameters.foreign import as_prior
from torchkoh.parameters.prior import Prior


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
