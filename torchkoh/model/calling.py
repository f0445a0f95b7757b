"""The one place where a user's function is called, and where what it returns or raises is read.

The same code runs in the main process and in workers. It loads torch only for a function that takes tensors.
"""

import math
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import repeat
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from torchkoh.errors import InputError, listing
from torchkoh.faults import MixedDevicesError, is_driver_error, is_machine_fault, is_misplacement, is_out_of_memory
from torchkoh.model.placement import Placement


class ShapeError(InputError):
    """The function returned something that is not one value for each output and input."""


class EmptyOutputError(ShapeError):
    """The function returned no values, as a solver does when it stops before the first input."""


_MISUSE = (TypeError, AttributeError, NameError, KeyError, ImportError, NotImplementedError)
_MISUSE_TEXTS = ("ambiguous", "only one element tensors", "cannot be converted to Scalar", "requires grad")
"""NumPy and torch raise these misuses as `ValueError` and `RuntimeError`, so only their texts tell them apart."""


def rejects_arguments(error: Exception) -> bool:
    """Whether a call that has not yet worked could do so with arguments of another shape or library."""
    misshapen = isinstance(error, ValueError) and any(text in str(error) for text in ("sequence", *_MISUSE_TEXTS))
    return misshapen or isinstance(error, TypeError | AttributeError) or is_misplacement(error)


def is_numerical_failure(error: Exception) -> bool:
    """Tell a solver's failure at one parameter set from a function that cannot take these arguments, or a machine's."""
    misuse = isinstance(error, _MISUSE) or any(map(str(error).__contains__, _MISUSE_TEXTS))
    return not misuse and not is_machine_fault(error)


PARTS = (".real", ".imag")
"""What follows the name of a complex output in those of its two parts."""
_IMAGINARY = re.compile(r"(?i)^(?!.*-\s*im)(?:im|.*(?:[\W_]im|imag|im$|im\b))")


def _is_complex(part: Any) -> bool:
    return part.is_complex() if hasattr(part, "detach") else np.iscomplexobj(part)


def _complex_part(whole: Any, name: str) -> Any:
    whole = whole if hasattr(whole, "detach") else np.asarray(whole)
    if name.endswith(PARTS[0]):
        return whole.real
    return whole.imag if _is_complex(whole) else 0 * whole


def _split_complex(returned: Any, outputs: Sequence[str], rows: int) -> list[Any] | None:
    """The outputs as parts of complex values, if they are named so, or if two are given as one complex value."""
    if len(outputs) == 2 and hasattr(returned, "dtype") and _is_complex(returned) and not outputs[0].endswith(PARTS[0]):
        if _IMAGINARY.match(outputs[1]) and not _IMAGINARY.match(outputs[0]):
            return [returned.real, returned.imag]
        if returned.shape[-1:] != (2,) or rows != 1:
            raise ShapeError(
                f"The model returned complex values for the outputs {listing(outputs)}. Return a tuple with the real "
                "number that each column holds, as in `return Z.real, Z.imag`."
            )
    if not any(name.endswith(PARTS[1]) for name in outputs):
        return None
    wholes = {name: name.rpartition(".")[0] if name.endswith(PARTS) else name for name in outputs}
    names = list(dict.fromkeys(wholes.values()))
    if isinstance(returned, Mapping) and all(name in returned for name in outputs):
        return None
    if isinstance(returned, tuple | list) and len(returned) == len(outputs) and len(names) != len(outputs):
        return None
    found = dict(zip(names, split_outputs(returned, names, rows), strict=True))
    return [found[name] if name == whole else _complex_part(found[whole], name) for name, whole in wholes.items()]


def split_outputs(returned: Any, outputs: Sequence[str], rows: int) -> list[Any]:
    if len(outputs) > 1 and (parts := _split_complex(returned, outputs, rows)) is not None:
        return parts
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


def real_numbers(name: str, part: Any, complex_outputs: set[str]) -> Any:
    """One output as a tensor if it is one, and otherwise as an array. Complex values become NaN, and are noted."""
    if hasattr(part, "detach"):
        if not part.is_complex():
            return part
        complex_outputs.update([name] * bool((part.imag.abs() > 0).any()))
        return part.real.where(part.imag == 0, math.nan)
    values = np.asarray(part)
    if values.dtype.kind not in "fiubc":
        raise ShapeError(f"The model's output {name!r} is {values.tolist()!r:.60}. Return numbers.")
    if values.dtype.kind != "c":
        return values
    complex_outputs.update([name] * bool((np.abs(values.imag) > 0).any()))
    return np.where(values.imag == 0, values.real, math.nan)


def check_shape(name: str, found: tuple[int, ...], shape: tuple[int, int], *, batch_axis: bool) -> bool:
    """Require a shape that broadcasts to (batch, n), and return whether it holds one value for many inputs."""
    if found not in (shape[1:], shape, (1, shape[1]), (shape[0], 1), (1, 1), (1,), ()):
        raise (ShapeError if math.prod(found) else EmptyOutputError)(
            f"The model's output {name!r} has shape {tuple(found)}, but {shape if batch_axis else shape[1:]} was "
            "expected. Return one value for each input, in the order given."
        )
    return shape[1] > 1 and found[-1:] != shape[1:]


Library = Literal["torch", "numpy"]
Layout = Literal["batch", "row", "single", "scalar"]
"""Parameters of shape (batch, 1); of shape (1, 1); as numbers; as numbers, and the inputs too."""
Convention = tuple[Library, Layout]
ARRAYS: tuple[Convention, ...] = (("numpy", "single"), ("torch", "single"), ("numpy", "row"), ("torch", "row"))
SCALARS: tuple[Convention, ...] = (("numpy", "scalar"), ("torch", "scalar"))
CONVENTIONS: dict[str, tuple[Convention, ...]] = {
    "auto": ARRAYS + SCALARS,
    "torch": (("torch", "row"),),
    "numpy": (("numpy", "row"),),
    "single": ARRAYS + SCALARS,
    "scalar": SCALARS,
}
"""For each kind of function, the ways to give it one parameter set, in the order in which they are tried."""


def never() -> None:
    """The pause of calls that nothing ends."""


@dataclass
class Outcome:
    """The function at some parameter sets.

    Attributes:
        values: (sets, outputs, n), with NaN for failures.
        raised: For each set, whether it failed with an exception.
        first_error: The first such exception.
        spread_constant: Whether an output came back as one value for many inputs.
    """

    values: NDArray[Any]
    raised: NDArray[Any]
    first_error: Exception | None = None
    spread_constant: bool = False


@dataclass(frozen=True)
class Calls:
    """A function in one calling convention.

    Attributes:
        arguments: The names of its inputs and then its parameters.
        placement: Where it is given tensors.
        complex_outputs: The real outputs for which it has returned complex values.
    """

    function: Callable[..., Any]
    arguments: tuple[str, ...]
    outputs: tuple[str, ...]
    library: Library
    layout: Layout
    placement: Placement = field(default_factory=Placement, compare=False)
    complex_outputs: set[str] = field(default_factory=set, compare=False)

    def _with_tensors(self, inputs: Any, parameters: Any, device: str) -> Any:
        unbind = sys.modules["torch"].unbind_copy  # One operation, however many the parameters.
        values = unbind(inputs.to(device)) + unbind(parameters.to(device))
        return self.function(**dict(zip(self.arguments, values, strict=True)))

    def once(self, inputs: Any, parameters: Any) -> tuple[list[Any], bool]:
        """Call it with copies, so that a function which changes its arguments in place does no harm.

        Args:
            inputs, parameters: (n, d) or (d,), and (batch, n, p), (batch, p) or (p,), in this convention's library.

        Returns:
            Each output, which broadcasts to (batch, n), and whether one of them is one value for many inputs.
        """
        if parameters.ndim == 3:
            columns = parameters.swapaxes(0, 2).swapaxes(1, 2)
        else:
            columns = parameters.T[..., None] if parameters.ndim == 2 else parameters
        rows = inputs.T if inputs.ndim == 2 else inputs
        if self.library == "torch":
            returned = self.placement(partial(self._with_tensors, rows, columns))
        else:
            values = [row.copy() if row.ndim else row for own in (rows, columns) for row in own]
            returned = self.function(**dict(zip(self.arguments, values, strict=True)))
        shape = (len(parameters) if parameters.ndim > 1 else 1, len(inputs) if inputs.ndim == 2 else 1)
        found = split_outputs(returned, self.outputs, shape[1])
        parts, constant = list(map(real_numbers, self.outputs, found, repeat(self.complex_outputs))), False
        for name, part in zip(self.outputs, parts, strict=True):
            constant |= check_shape(name, part.shape, shape, batch_axis=parameters.ndim > 1)
        return parts, constant

    def fill(self, target: NDArray[Any], inputs: Any, parameters: Any) -> bool:
        """Put the outputs at one set into `target` (outputs, n). Return whether one is one value for many inputs."""
        if self.library == "torch":
            import torch

            inputs, parameters = (torch.from_numpy(np.array(part)) for part in (inputs, parameters))
        parameters, constant = parameters[None] if self.layout == "row" else parameters, False
        for columns, point in enumerate(inputs) if self.layout == "scalar" else [(slice(None), inputs)]:
            parts, spread = self.once(point, parameters)
            constant |= spread
            for row, part in zip(target, parts, strict=True):
                part = part.double().numpy(force=True) if hasattr(part, "detach") else part
                row[columns] = part.item() if self.layout == "scalar" else part
        return constant

    def __call__(self, inputs: NDArray[Any], sets: NDArray[Any], pause: Callable[[], None] = never) -> Outcome:
        """Evaluate at inputs (n, d) for each of the sets (sets, p), one at a time and without gradients."""
        outcome = Outcome(np.empty((len(sets), len(self.outputs), len(inputs))), np.zeros(len(sets), dtype=bool))
        with np.errstate(all="ignore"), _without_gradients():
            for index, one in enumerate(sets):
                pause()
                try:
                    outcome.spread_constant |= self.fill(outcome.values[index], inputs, one)
                except Exception as error:
                    if not is_numerical_failure(error):
                        raise
                    outcome.values[index], outcome.raised[index] = math.nan, True
                    outcome.first_error = outcome.first_error or error
        return outcome


def _without_gradients() -> AbstractContextManager[Any]:
    return sys.modules["torch"].no_grad() if "torch" in sys.modules else nullcontext()


class SparingCalls:
    """Calls an expensive function once for a parameter set, and again only if it rejects its arguments.

    Args:
        whole: Whether all inputs must go into one call.

    Attributes:
        spread_constant: Whether an output of the latest call came back as one value for many inputs.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: Sequence[str],
        outputs: Sequence[str],
        kind: str,
        *,
        whole: bool = False,
    ) -> None:
        # A function that wants tensors has imported torch by the time that the others have been tried.
        conventions = sorted(CONVENTIONS[kind], key=lambda own: (own[0] == "torch", own[1] == "row"))
        self._ways = [
            Calls(function, tuple(arguments), tuple(outputs), *convention)
            for convention in conventions
            if not whole or convention in ARRAYS
        ]
        self._proven = self.spread_constant = False

    def __call__(self, inputs: NDArray[Any], parameters: NDArray[Any]) -> NDArray[Any]:
        """The outputs (outputs, n), or the function's own exception."""
        errors: list[Exception] = []
        values, ways = np.empty((len(self._ways[0].outputs), len(inputs))), self._ways
        if len(inputs) > 1 and not self._proven:
            ways = sorted(ways, key=lambda way: way.layout == "scalar")
        for way in ways:
            if way.library == "torch" and errors and "torch" not in sys.modules:
                continue
            try:
                with np.errstate(all="ignore"), _without_gradients():
                    self.spread_constant = way.fill(values, inputs, parameters)
            except Exception as error:
                if is_driver_error(error) or is_out_of_memory(error):
                    raise
                # With arguments that have worked before, these two are a failure of the run itself.
                ambiguous = isinstance(error, IndexError) or (
                    way.library == "torch" and isinstance(error, RuntimeError)
                )
                if not (rejects_arguments(error) or (ambiguous and (errors or not self._proven))):
                    raise
                errors.append(error)
            else:
                # Another branch of the function may yet need another convention.
                self._ways, self._proven = [way, *(other for other in ways if other is not way)], True
                return values
        raise next((error for error in errors if isinstance(error, MixedDevicesError)), errors[0])
