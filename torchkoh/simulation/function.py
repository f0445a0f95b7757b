"""One run of an expensive Python function, which is never called merely to see how it behaves.

Workers import this module, so it loads torch only for a function that uses it.
"""

import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from torchkoh.model.returns import ShapeError, split_outputs
from torchkoh.simulation.outcomes import Point, RunError, SetupError

_CONVENTIONS = {
    "auto": (("numpy", "single"), ("numpy", "scalar"), ("numpy", "row"), ("torch", "row")),
    "torch": (("torch", "row"),),
    "numpy": (("numpy", "row"),),
    "single": (("numpy", "single"), ("numpy", "scalar"), ("torch", "single")),
    "scalar": (("numpy", "scalar"), ("torch", "scalar")),
}
_SHAPES = {"row": ((1,), (1, 1)), "single": ((1,), ()), "scalar": ((), ())}
"""The shapes of an input and of a parameter."""


def _argument(value: float, shape: tuple[int, ...], library: str) -> Any:
    if library == "torch":
        import torch

        return torch.full(shape, value, dtype=torch.float64, device="cpu")
    return np.full(shape, value, dtype=np.float64)[()]


def _number(name: str, part: Any) -> float:
    values = np.asarray(part.detach().cpu().tolist() if hasattr(part, "detach") else part)
    if values.dtype.kind not in "fiubc":
        raise SetupError(f"The model's output {name!r} is {values.tolist()!r:.60}. Return numbers.")
    if values.size != 1:
        raise (SetupError if values.size else RunError)(
            f"The model's output {name!r} has shape {values.shape}, but one number was expected for one run. "
            "Return one value for each input, in the order given."
        )
    value = complex(values.item())
    return value.real if value.imag == 0 else np.nan


def _by_name(returned: Any, outputs: Sequence[str]) -> dict[str, float]:
    if len(outputs) > 1 and getattr(returned, "shape", ()) in ((len(outputs),), (1, len(outputs))):
        returned = tuple(returned.reshape(-1))
    try:
        parts = split_outputs(returned, outputs)
    except ShapeError as error:
        raise SetupError(str(error)) from None
    return {name: _number(name, part) for name, part in zip(outputs, parts, strict=True)}


class FunctionRunner:
    """Calls a function once for a run, and again only if it rejects the type of its arguments."""

    def __init__(self, function: Callable[..., Any], inputs: Sequence[str], outputs: Sequence[str], kind: str) -> None:
        self.function, self.inputs, self.outputs, self.kind = function, inputs, outputs, kind
        self._conventions = list(_CONVENTIONS[kind])
        self._proven = False

    def __call__(self, point: Point, folder: Path | None) -> dict[str, float]:
        errors: list[Exception] = []
        for convention in self._conventions:
            library, layout = convention
            if library == "torch" and self.kind != "torch" and "torch" not in sys.modules:
                continue  # A function that wants tensors has imported torch by now.
            arguments = {
                name: _argument(value, _SHAPES[layout][name not in self.inputs], library)
                for name, value in point.items()
            }
            torch = sys.modules.get("torch")
            try:
                with np.errstate(all="ignore"), torch.no_grad() if torch else nullcontext():
                    outputs = _by_name(self.function(**arguments), self.outputs)
            except (TypeError, AttributeError, IndexError, ValueError) as error:
                if isinstance(error, ValueError) and "sequence" not in str(error):
                    raise
                if self._proven and not errors and isinstance(error, IndexError):
                    raise  # These arguments have worked before, so the run itself failed.
                errors.append(error)
            else:
                # Another branch of the function may yet need another convention.
                self._conventions = [convention, *(other for other in self._conventions if other != convention)]
                self._proven = True
                return outputs
        raise errors[0]
