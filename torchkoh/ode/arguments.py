"""The names that an ODE takes, and the values of one call, sorted into inputs and parameters."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchkoh.errors import InputError
from torchkoh.model.calling import ShapeError
from torchkoh.ode.expressions import Array

REQUIRED = inspect.Parameter.empty


class StatementError(ShapeError):
    """A fault in the statement or the rows. No other way of calling the ODE mends it, so none is tried."""


class Keyword(inspect.Parameter):
    """An argument of any name. Columns and formulas have names such as `lambda` that Python would refuse."""

    def __init__(self, name: str, default: Any = REQUIRED) -> None:
        super().__init__("keyword", self.KEYWORD_ONLY, default=default)
        self._keyword = name

    @property
    def name(self) -> str:
        return self._keyword

    def __str__(self) -> str:
        return self.name if self.default is REQUIRED else f"{self.name}={self.default!r}"

    def __reduce__(self) -> Any:
        return Keyword, (self.name, self.default)


def named_by(what: str, function: Callable[..., Any]) -> dict[str, Any]:
    """The default of each argument of a function."""
    refusal = InputError(f"{what} must be a function with named arguments, as in lambda x, k: -k * x.")
    try:
        arguments = inspect.signature(getattr(function, "forward", function)).parameters.values()
    except (TypeError, ValueError):
        raise refusal from None
    if any(argument.kind in (argument.POSITIONAL_ONLY, argument.VAR_POSITIONAL) for argument in arguments):
        raise refusal
    return {argument.name: argument.default for argument in arguments if argument.kind != argument.VAR_KEYWORD}


def _as_array(value: Any) -> Array:
    if getattr(value, "requires_grad", False):
        raise TypeError("An ODE has no gradients. Call it with numpy arrays or numbers.")
    return np.asarray(value.cpu().numpy() if hasattr(value, "detach") else value, dtype=float)


@dataclass(frozen=True)
class Call:
    """The values of one call.

    Attributes:
        times: Of the rows.
        varying: The inputs that differ between rows.
        constants: The parameters and the other inputs, each (members,), or (elements, members) for a vector. The last
            axis may have length 1.
        shape: That of each output.
    """

    times: Array
    varying: dict[str, Array]
    constants: dict[str, Array]
    members: int
    shape: tuple[int, ...]

    @classmethod
    def of(cls, values: Mapping[str, Any], time: str, inputs: Collection[str] | None) -> "Call":
        """Without the names of the inputs, whatever has the shape of the time is one."""
        arrays = {name: _as_array(value) for name, value in values.items()}
        times, varying, constants, batch = arrays.pop(time), {}, {}, set()
        if times.ndim > 1 or not np.isfinite(times).all():
            raise StatementError(f"The time {time!r} must be an input, with one finite number for each row.")
        for name, array in arrays.items():
            if (array.shape == times.shape and array.ndim) if inputs is None else (name in inputs and array.ndim):
                if array.shape != times.shape or not np.isfinite(array).all():
                    raise StatementError(f"The input {name!r} must have one finite number for each time.")
                if (array != array[:1]).any():
                    varying[name] = array
                else:
                    constants[name] = array[:1] if array.size else np.zeros(1)
            elif array.ndim < 2:
                constants[name] = array[..., None]
            elif array.ndim <= 3 and array.shape[-1] == 1:
                constants[name] = array[..., 0]
                batch.add(array.shape[-2])
            else:
                raise StatementError(f"{name!r} has shape {array.shape}. Give a number, or shape (batch, 1).")
        members = np.broadcast_shapes((1,), *((size,) for size in batch))[0]
        return cls(times.reshape(-1), varying, constants, members, (members, times.size) if batch else times.shape)
