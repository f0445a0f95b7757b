"""The ways in which one run can end, and a run of a Python function. Workers import this, so it loads no torch."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from traceback import walk_tb
from typing import Any

import numpy as np

from torchkoh.errors import InputError
from torchkoh.faults import is_machine_fault
from torchkoh.model.calling import EmptyOutputError, ShapeError, SparingCalls
from torchkoh.model.codings import Coding

Point = Mapping[str, Any]
"""The value of every input and parameter of a run. An input may be text, and in a curve it is a tuple, row by row."""
Outputs = dict[str, Any]
"""A number for each output, or for a curve a list of them, with None where one is lacking."""


def curve_length(point: Point) -> int | None:
    """How many rows a run has, if it is a curve."""
    return next((len(value) for value in point.values() if isinstance(value, tuple)), None)


class RunError(RuntimeError):
    """This run failed, and others may not."""


class RunInterruptedError(RuntimeError):
    """The run was told to stop from outside, which says nothing about its point."""


class SetupError(InputError):
    """No run can succeed until the user corrects something."""


@dataclass(frozen=True)
class Run:
    """A run that came to an end. It failed if it has a cause."""

    point: Point
    outputs: Outputs = field(default_factory=dict)
    cause: str | None = None
    seconds: float | None = None


def describe(error: BaseException) -> str:
    text = " ".join(str(error).split())
    text = text if len(text) <= 600 else f"{text[:300]} ... {text[-300:]}"
    return text if isinstance(error, RunError) else f"{type(error).__name__}: {text}"


def _finite(outputs: Outputs) -> Outputs:
    return {
        name: [own if math.isfinite(own) else None for own in value] if isinstance(value, list) else value
        for name, value in outputs.items()
        if np.isfinite(value).any()
    }


def attempt(compute: Callable[[], Outputs]) -> tuple[Outputs, BaseException | None]:
    """Return the finite outputs, or the error that a crash of the user's code ended in."""
    try:
        outputs = _finite(compute())
    except (SetupError, RunInterruptedError):
        raise
    except (Exception, SystemExit) as error:
        *_, (frame, _) = walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == "submitit.core.job_environment":
            raise  # Its signal handler ends or requeues the job from inside whatever code is running.
        return {}, error
    return outputs, None if outputs else RunError("Every output is NaN or infinite.")


@dataclass(frozen=True)
class FunctionRunner:
    calls: SparingCalls
    inputs: Sequence[str]
    parameters: Sequence[str]
    outputs: Sequence[str]
    texts: Mapping[str, Coding]

    def _column(self, point: Point, name: str) -> list[float]:
        values = point[name] if isinstance(point[name], tuple) else [point[name]]
        return list(map(self.texts[name].labels.index, values) if name in self.texts else values)

    def __call__(self, point: Point, folder: Path | None) -> Outputs:
        rows, parameters = curve_length(point), np.array([point[name] for name in self.parameters], float)
        inputs = np.array([self._column(point, name) for name in self.inputs], float).reshape(-1, rows or 1).T
        try:
            values = self.calls(inputs, parameters)
        except ShapeError as error:
            raise (RunError if isinstance(error, EmptyOutputError) else SetupError)(str(error)) from None
        except Exception as error:
            if isinstance(error, MemoryError) or not is_machine_fault(error):  # One run's mesh may well be too large.
                raise
            raise SetupError(
                f"A run met a fault of the device or its memory, so it does not count as failed ({describe(error)}). "
                "Mend that, use fewer workers, or keep the model's tensors on the CPU."
            ) from error
        if self.calls.spread_constant and not np.ptp(values, axis=1).any():
            raise RunError("The model returned one number for a whole grid. Return one value for each input.")
        return dict(zip(self.outputs, (values if rows else values[:, 0]).tolist(), strict=True))
