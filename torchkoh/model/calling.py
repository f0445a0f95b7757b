"""The ways in which a user's function can be called, behind one batched signature."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import as_array, as_tensor
from torchkoh.errors import InputError, listing
from torchkoh.model.definition import Model

Library = Literal["torch", "numpy"]
Layout = Literal["batch", "row", "single", "scalar"]
"""Parameters of shape (batch, 1); of shape (1, 1); as numbers; as numbers, and the inputs too."""


class ShapeError(InputError):
    """The function returned something that is not one value for each output and input."""


class EmptyOutputError(ShapeError):
    """The function returned no values, as a solver does when it stops before the first input."""


_MISUSE = (TypeError, AttributeError, NameError, KeyError, ImportError, NotImplementedError, MemoryError)
_MISUSE_TEXTS = ("ambiguous", "only one element tensors", "cannot be converted to Scalar", "requires grad")


def _is_numerical_failure(error: Exception) -> bool:
    """Tell a solver's failure at one parameter set from a function that cannot take these arguments."""
    return not isinstance(error, _MISUSE) and not any(text in str(error) for text in _MISUSE_TEXTS)


@dataclass
class Caller:
    """Evaluates a model's function in one calling convention.

    Attributes:
        differentiable: Whether autograd through the function was checked and found right.
        first_error: The first exception that was turned into NaN.
        spread_constant: Whether an output came back as one value for many inputs.
        divide: Whether a batch that raises is halved until the sets at fault are found.
    """

    model: Model
    library: Library
    layout: Layout
    differentiable: bool = False
    first_error: Exception | None = field(default=None, compare=False)
    spread_constant: bool = False
    divide: bool = True

    @property
    def batched(self) -> bool:
        return self.layout == "batch"

    def __call__(self, inputs: Tensor, parameters: Tensor) -> Tensor:
        """Map inputs (n, d) and parameters (batch, p) to outputs (batch, outputs, n), with NaN for failures."""
        if not len(parameters):
            return self._failed(0, len(inputs), parameters.device)
        convert: Any = as_array if self.library == "numpy" else (lambda values: values)
        given, sets = convert(inputs), convert(parameters)
        with np.errstate(all="ignore"):
            if self.batched:
                return self._survive(given, sets, parameters.device)
            return torch.cat([self._survive(given, one, parameters.device) for one in sets])

    def _survive(self, inputs: Any, parameters: Any, device: torch.device) -> Tensor:
        try:
            if self.layout == "scalar":
                return torch.cat([self.once(point, parameters, device) for point in inputs], 2)
            return self.once(inputs, parameters[None] if self.layout == "row" else parameters, device)
        except Exception as error:
            if not _is_numerical_failure(error):
                raise
            if not self.batched or len(parameters) == 1:
                self.first_error = self.first_error or error
                return self._failed(1, len(inputs), device)
            if not self.divide:
                raise
        middle = len(parameters) // 2
        return torch.cat([self._survive(inputs, half, device) for half in (parameters[:middle], parameters[middle:])])

    def _failed(self, sets: int, rows: int, device: torch.device) -> Tensor:
        return torch.full((sets, len(self.model.outputs), rows), math.nan, dtype=torch.float64, device=device)

    def once(self, inputs: Any, parameters: Any, device: torch.device) -> Tensor:
        """Make one call. Arguments are copies, so a function that changes them in place does no harm."""
        assert self.model.function is not None
        values = [*(inputs.T if inputs.ndim == 2 else inputs)]
        values += [*(parameters.T[..., None] if parameters.ndim == 2 else parameters)]
        copies = [value.clone() if self.library == "torch" else value.copy() for value in values]
        returned = self.model.function(**dict(zip([*self.model.inputs, *self.model.parameters], copies, strict=True)))
        shape = (len(parameters) if parameters.ndim == 2 else 1, len(inputs) if inputs.ndim == 2 else 1)
        outputs = self.model.outputs
        if shape[1] == 1 and len(outputs) > 1 and getattr(returned, "shape", ())[-1:] == (len(outputs),):
            return self._shaped("s", returned, (shape[0], len(outputs)), device)[..., None]
        parts = zip(outputs, self._split(returned), strict=True)
        shaped = [self._shaped(f" {name!r}", part, shape, device) for name, part in parts]
        return shaped[0][:, None] if len(shaped) == 1 else torch.stack(shaped, 1)

    def _split(self, returned: Any) -> list[Any]:
        outputs = self.model.outputs
        if isinstance(returned, Mapping):
            if missing := [name for name in outputs if name not in returned]:
                raise ShapeError(
                    f"The model returned {listing(returned)} but not {listing(missing)}. Make outputs=[...] match."
                )
            return [returned[name] for name in outputs]
        several = isinstance(returned, tuple) or (isinstance(returned, list) and len(outputs) > 1)
        parts = list(returned) if several else [returned]
        if len(parts) != len(outputs):
            raise ShapeError(
                f"The model returned {len(parts)} value(s) for the {len(outputs)} output(s) {listing(outputs)}. "
                "Return a tuple or a dict with one entry for each output, and name them all in outputs=[...]."
            )
        return parts

    def _shaped(self, name: str, part: Any, shape: tuple[int, int], device: torch.device) -> Tensor:
        if not isinstance(part, Tensor):
            part = np.asarray(part)
            if part.dtype.kind not in "fiubc":
                raise ShapeError(f"The model's output{name} is {part.tolist()!r:.60}. Return numbers.")
            if part.dtype.kind == "c":
                part = np.where(part.imag == 0, part.real, math.nan)
        elif part.is_complex():
            part = torch.where(part.imag == 0, part.real, math.nan)
        values = as_tensor(part, device)
        if values.shape not in (shape, shape[1:], (1, shape[1]), (shape[0], 1), (1, 1), (1,), ()):
            expected = shape if self.layout in ("batch", "row") else shape[1:]
            raise (ShapeError if values.numel() else EmptyOutputError)(
                f"The model's output{name} has shape {tuple(values.shape)}, but {expected} was expected. "
                "Return one value for each input, in the order given."
            )
        self.spread_constant |= shape[1] > 1 and values.shape[-1:] != shape[1:]
        return values.expand(shape)
