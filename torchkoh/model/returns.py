"""Reading what a user's function returned or raised. Workers import this module, so it does not import torch."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchkoh.errors import InputError, listing


class ShapeError(InputError):
    """The function returned something that is not one value for each output and input."""


class EmptyOutputError(ShapeError):
    """The function returned no values, as a solver does when it stops before the first input."""


_MISUSE = (TypeError, AttributeError, NameError, KeyError, ImportError, NotImplementedError, MemoryError)
_MISUSE_TEXTS = ("ambiguous", "only one element tensors", "cannot be converted to Scalar", "requires grad")


def is_numerical_failure(error: Exception) -> bool:
    """Tell a solver's failure at one parameter set from a function that cannot take these arguments."""
    return not isinstance(error, _MISUSE) and not any(text in str(error) for text in _MISUSE_TEXTS)


def is_row_of_outputs(returned: Any, outputs: Sequence[str], rows: int) -> bool:
    """Whether several outputs at one input came back along the last axis of one array."""
    return rows == 1 and len(outputs) > 1 and getattr(returned, "shape", ())[-1:] == (len(outputs),)


def split_outputs(returned: Any, outputs: Sequence[str]) -> list[Any]:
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


def _called(name: str | None) -> str:
    return "The model's outputs" if name is None else f"The model's output {name!r}"


def real_numbers(name: str | None, part: Any) -> NDArray[Any]:
    """One output, or all if `name` is None, as an array with NaN in place of complex values."""
    values = np.asarray(part)
    if values.dtype.kind not in "fiubc":
        raise ShapeError(f"{_called(name)} is {values.tolist()!r:.60}. Return numbers.")
    return np.where(values.imag == 0, values.real, math.nan) if values.dtype.kind == "c" else values


def check_shape(name: str | None, found: tuple[int, ...], shape: tuple[int, int], *, batch_axis: bool) -> bool:
    """Require a shape that broadcasts to (batch, n), and return whether it holds one value for many inputs."""
    if found not in (shape[1:], shape, (1, shape[1]), (shape[0], 1), (1, 1), (1,), ()):
        raise (ShapeError if math.prod(found) else EmptyOutputError)(
            f"{_called(name)} has shape {tuple(found)}, but {shape if batch_axis else shape[1:]} was expected. "
            "Return one value for each input, in the order given."
        )
    return shape[1] > 1 and found[-1:] != shape[1:]
