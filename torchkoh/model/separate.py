"""Calling a function for one parameter set at a time, without gradients.

The same code runs in the main process and in workers. It loads torch only for a function that takes tensors.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchkoh.model.returns import check_shape, is_numerical_failure, is_row_of_outputs, real_numbers, split_outputs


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
class SeparateCalls:
    """A function in one calling convention. `arguments` names its inputs and then its parameters."""

    function: Callable[..., Any]
    arguments: tuple[str, ...]
    outputs: tuple[str, ...]
    library: str
    layout: str

    def __call__(self, inputs: NDArray[Any], sets: NDArray[Any]) -> Outcome:
        """Evaluate at inputs (n, d) for each of the sets (sets, p)."""
        outcome = Outcome(np.empty((len(sets), len(self.outputs), len(inputs))), np.zeros(len(sets), dtype=bool))
        points = [list(point) for point in (inputs if self.layout == "scalar" else [inputs.T])]
        width = 1 if self.layout == "scalar" else len(inputs)
        with ExitStack() as stack:
            stack.enter_context(np.errstate(all="ignore"))
            copy = self._copier(stack)
            for index, one in enumerate(sets[..., None, None] if self.layout == "row" else sets):
                parameters = list(one)
                try:
                    for start, point in enumerate(points):
                        arguments = dict(zip(self.arguments, map(copy, point + parameters), strict=True))
                        target = outcome.values[index, :, start : start + width]
                        outcome.spread_constant |= self._store(self.function(**arguments), target)
                except Exception as error:
                    if not is_numerical_failure(error):
                        raise
                    outcome.values[index], outcome.raised[index] = math.nan, True
                    outcome.first_error = outcome.first_error or error
        return outcome

    def _copier(self, stack: ExitStack) -> Callable[[Any], Any]:
        """Arguments are copies, so a function that changes them in place does no harm."""
        if self.library == "numpy":
            return lambda value: value.copy() if value.ndim else value
        import torch

        stack.enter_context(torch.no_grad())
        return lambda value: torch.from_numpy(np.array(value))

    def _store(self, returned: Any, target: NDArray[Any]) -> bool:
        """Fill the target (outputs, n), and return whether an output was one value for many inputs."""
        if is_row_of_outputs(returned, self.outputs, target.shape[1]):
            self._fill(None, returned, target[:, 0])
            return False
        constant = False
        for index, part in enumerate(split_outputs(returned, self.outputs)):
            constant |= self._fill(self.outputs[index], part, target[index])
        return constant

    def _fill(self, name: str | None, part: Any, target: NDArray[Any]) -> bool:
        if hasattr(part, "detach"):
            part = (part if part.is_complex() else part.double()).numpy(force=True)
        values = real_numbers(name, part)
        constant = check_shape(name, values.shape, (1, len(target)), batch_axis=self.layout == "row")
        target[:] = values
        return constant
