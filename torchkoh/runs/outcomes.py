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

Point = Mapping[str, float]
"""The value of every input and parameter of a run."""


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
    outputs: Mapping[str, float] = field(default_factory=dict)
    cause: str | None = None
    seconds: float | None = None


def describe(error: BaseException) -> str:
    text = " ".join(str(error).split())
    text = text if len(text) <= 600 else f"{text[:300]} ... {text[-300:]}"
    return text if isinstance(error, RunError) else f"{type(error).__name__}: {text}"


def attempt(compute: Callable[[], Mapping[str, float]]) -> tuple[dict[str, float], BaseException | None]:
    """Return the finite outputs, or the error that a crash of the user's code ended in."""
    try:
        outputs = {name: value for name, value in compute().items() if math.isfinite(value)}
    except (SetupError, RunInterruptedError):
        raise
    except (Exception, SystemExit) as error:
        *_, (frame, _) = walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == "submitit.core.job_environment":
            raise  # Its signal handler ends or requeues the job from inside whatever code is running.
        return {}, error
    return outputs, None if outputs else RunError("Every output is NaN or infinite.")


class FunctionRunner:
    def __init__(
        self,
        function: Callable[..., Any],
        inputs: Sequence[str],
        parameters: Sequence[str],
        outputs: Sequence[str],
        kind: str,
    ) -> None:
        self.inputs, self.parameters, self.outputs = inputs, parameters, outputs
        self._calls = SparingCalls(function, [*inputs, *parameters], outputs, kind)

    def __call__(self, point: Point, folder: Path | None) -> dict[str, float]:
        inputs, parameters = (np.array([point[name] for name in own], float) for own in (self.inputs, self.parameters))
        try:
            values = self._calls(inputs[None], parameters)
        except ShapeError as error:
            raise (RunError if isinstance(error, EmptyOutputError) else SetupError)(str(error)) from None
        except Exception as error:
            if isinstance(error, MemoryError) or not is_machine_fault(error):  # One run's mesh may well be too large.
                raise
            raise SetupError(
                f"A run met a fault of the device or its memory, so it does not count as failed ({describe(error)}). "
                "Mend that, use fewer workers, or keep the model's tensors on the CPU."
            ) from error
        return dict(zip(self.outputs, values[:, 0].tolist(), strict=True))
