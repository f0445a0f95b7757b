"""What a user knows of the shape of the model's bias: where there is none, and how it grows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.errors import InputError, listing
from torchkoh.model.definition import Model
from torchkoh.model.formula import Formula
from torchkoh.parameters.expressions import Expression


def _from_text(text: str, model: Model) -> Callable[..., Any]:
    formula, inputs = Formula({"envelope": text}), model.inputs

    def function(**values: Any) -> Tensor:
        return formula(**values)["envelope"]

    names = [name for name in formula.names if name != "pi" or name in inputs]
    if unknown := [name for name in names if name not in inputs]:
        raise InputError(f"The envelope uses {listing(unknown)}, but it may use only the inputs, {listing(inputs)}.")
    formula.require_vectors({})
    formula.require_labels({name: coding.labels for name, coding in model._texts.items()})
    return function


class Envelope:
    """It maps points to factors, of which the largest at the measured inputs is 1 in size."""

    def __init__(self, stated: Any, model: Model, measured: Array) -> None:
        function = _from_text(stated, model) if isinstance(stated, str) else stated
        self._model, self._expression = model, Expression("The envelope", function, model.inputs, {})
        self._size = float(np.abs(self._at(measured)).max())
        if not self._size:
            raise InputError(
                "The envelope is zero at every measured input, so it allows no bias there. Check its formula and the "
                "inputs' units, or remove the discrepancy."
            )

    def _at(self, points: Array) -> Array:
        model = self._model
        columns = dict(zip(model.inputs, points.T, strict=False))
        values = self._expression(
            columns | {name: own.show(columns[name]) for name, own in model._texts.items()}, (len(points),)
        )
        if (bad := ~np.isfinite(values)).any():
            where = ", ".join(f"{name} = {column[bad][0]:g}" for name, column in columns.items())
            raise InputError(f"The envelope is {values[bad][0]} at {where}. It must be finite at every input.")
        return values

    def __call__(self, points: Tensor) -> Tensor:
        return as_tensor(self._at(as_array(points)) / self._size, points.device)
