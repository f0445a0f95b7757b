"""One run of an expensive Python function, which is never called merely to see how it behaves."""

import numpy as np
import torch

from torchkoh.arrays import CPU, Array, as_array, as_tensor
from torchkoh.model import Model
from torchkoh.model.calling import Caller, Layout, Library

_CONVENTIONS: dict[str, tuple[tuple[Library, Layout], ...]] = {
    "auto": (("numpy", "single"), ("numpy", "scalar"), ("numpy", "row"), ("torch", "row")),
    "torch": (("torch", "row"),),
    "numpy": (("numpy", "row"),),
    "single": (("numpy", "single"), ("numpy", "scalar"), ("torch", "single")),
    "scalar": (("numpy", "scalar"), ("torch", "scalar")),
}


class FunctionRunner:
    """Calls a model once for a run, and again only if it rejects the type of its arguments."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._callers = [Caller(model, *convention) for convention in _CONVENTIONS[model.kind]]
        self._proven = False

    def __call__(self, point: Array) -> Array:
        """Map one row of inputs and parameters to the outputs."""
        errors: list[Exception] = []
        for caller in self._callers:
            values = as_tensor(point) if caller.library == "torch" else point
            inputs, parameters = values[: len(self.model.inputs)], values[len(self.model.inputs) :]
            try:
                with np.errstate(all="ignore"), torch.no_grad():
                    outputs = caller.once(
                        inputs if caller.layout == "scalar" else inputs[None],
                        parameters[None] if caller.layout == "row" else parameters,
                        CPU,
                    )
            except (TypeError, AttributeError, IndexError, ValueError) as error:
                if isinstance(error, ValueError) and "sequence" not in str(error):
                    raise
                if self._proven and not errors and isinstance(error, IndexError):
                    raise  # These arguments have worked before, so the run itself failed.
                errors.append(error)
            else:
                # Another branch of the function may yet need another convention.
                self._callers = [caller, *(other for other in self._callers if other is not caller)]
                self._proven = True
                return as_array(outputs).reshape(-1)
        raise errors[0]
