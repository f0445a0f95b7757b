"""Reading what a user's function returned or raised. Workers import this module, so it does not import torch."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchkoh.errors import InputError, listing


class ShapeError(InputError):
    """The function returned something that is not one value for each output and input."""


class EmptyOutputError(ShapeError):
    """The function returned no values, as a solver does when it stops before the first input."""


_MISUSE = (TypeError, AttributeError, NameError, KeyError, ImportError, NotImplementedError, MemoryError)
_MISUSE_TEXTS = ("ambiguous", "only one element tensors", "cannot be converted to Scalar", "requires grad")
"""NumPy and torch raise these misuses as `ValueError` and `RuntimeError`, so only their texts tell them apart."""


def rejects_arguments(error: Exception) -> bool:
    """Whether a call that has not yet worked could do so with arguments of another shape or library."""
    misshapen = isinstance(error, ValueError) and any(text in str(error) for text in ("sequence", *_MISUSE_TEXTS))
    return misshapen or isinstance(error, TypeError | AttributeError)


def is_numerical_failure(error: Exception) -> bool:
    """Tell a solver's failure at one parameter set from a function that cannot take these arguments."""
    return not isinstance(error, _MISUSE) and not any(text in str(error) for text in _MISUSE_TEXTS)


def split_outputs(returned: Any, outputs: Sequence[str], rows: int) -> list[Any]:
    if rows == 1 and len(outputs) > 1 and getattr(returned, "shape", ())[-1:] == (len(outputs),):
        return [returned[..., index : index + 1] for index in range(len(outputs))]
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


def real_numbers(name: str, part: Any) -> Any:
    """One output as a tensor if it is one, and otherwise as an array, with NaN in place of complex values."""
    if hasattr(part, "detach"):
        return part.real.where(part.imag == 0, math.nan) if part.is_complex() else part
    values = np.asarray(part)
    if values.dtype.kind not in "fiubc":
        raise ShapeError(f"The model's output {name!r} is {values.tolist()!r:.60}. Return numbers.")
    return np.where(values.imag == 0, values.real, math.nan) if values.dtype.kind == "c" else values


def check_shape(name: str, found: tuple[int, ...], shape: tuple[int, int], *, batch_axis: bool) -> bool:
    """Require a shape that broadcasts to (batch, n), and return whether it holds one value for many inputs."""
    if found not in (shape[1:], shape, (1, shape[1]), (shape[0], 1), (1, 1), (1,), ()):
        raise (ShapeError if math.prod(found) else EmptyOutputError)(
            f"The model's output {name!r} has shape {tuple(found)}, but {shape if batch_axis else shape[1:]} was "
            "expected. Return one value for each input, in the order given."
        )
    return shape[1] > 1 and found[-1:] != shape[1:]
