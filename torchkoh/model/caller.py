"""A function in any calling convention, behind one batched and differentiable signature."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_index, as_tensor
from torchkoh.model.calling import Calls, Layout, Library, is_numerical_failure, never
from torchkoh.model.definition import Model
from torchkoh.model.placement import Placement
from torchkoh.model.pool import WorkerPool


@dataclass
class Caller:
    """Evaluates a model's function in one calling convention.

    Attributes:
        differentiable: Whether autograd through the function was checked and found right.
        first_error: The first exception that was turned into NaN.
        spread_constant: Whether an output came back as one value for many inputs.
        divide: Whether a batch that raises is halved until the sets at fault are found.
        pool: What shares separate calls among processes, if anything does.
        placement: Where the function is given tensors. Its values are copied to the device of the parameters.
    """

    model: Model
    library: Library
    layout: Layout
    differentiable: bool = False
    first_error: Exception | None = field(default=None, compare=False)
    spread_constant: bool = False
    divide: bool = True
    pool: WorkerPool | None = field(default=None, compare=False)
    placement: Placement = field(default_factory=Placement, compare=False)

    @property
    def batched(self) -> bool:
        return self.layout == "batch"

    @cached_property
    def calls(self) -> Calls:
        model = self.model
        arguments = (*model.inputs, *model.parameters)
        return Calls(model._called, arguments, model.outputs, self.library, self.layout, self.placement)

    @contextmanager
    def one_run(self, doubts: list[str], pause: Callable[[], None] = never) -> Iterator[None]:
        """Give a run workers of its own, which end with it. The list gathers doubts about their values."""
        with closing(self.pool or WorkerPool(1)) as pool:
            pool.close()
            pool.doubts, pool.pause = doubts, pause
            try:
                yield
            finally:
                pool.pause = never

    def __call__(self, inputs: Tensor, parameters: Tensor) -> Tensor:
        """Map inputs (n, d) and parameters (batch, p) to outputs (batch, outputs, n), with NaN for failures.

        A batched function may also be tried with parameters for each input, (batch, n, p). Sets that break the
        constraint are NaN, and never reach the function.
        """
        if self.model.constraint is None:
            return self._evaluate(inputs, parameters)
        met = self.model._allows(as_array(parameters))
        rows = as_index(np.flatnonzero(met.all(1) if met.ndim > 1 else met), parameters.device)
        failed = self._failed(len(parameters), len(inputs), parameters.device) + 0 * parameters.sum()
        return failed.index_copy(0, rows, self._evaluate(inputs, parameters[rows]))

    def _evaluate(self, inputs: Tensor, parameters: Tensor) -> Tensor:
        if not len(parameters):
            return self._failed(0, len(inputs), parameters.device)
        tracked = torch.is_grad_enabled() and (parameters.requires_grad or inputs.requires_grad)
        if not self.batched and (self.library == "numpy" or not tracked):
            return as_tensor(self._separately(as_array(inputs), as_array(parameters)), parameters.device)
        convert: Any = as_array if self.library == "numpy" else (lambda values: values)
        given, sets = convert(inputs), convert(parameters)
        with np.errstate(all="ignore"):
            if self.batched:
                return self._survive(given, sets, parameters.device)
            return torch.cat([self._survive(given, one, parameters.device) for one in sets])

    def _separately(self, inputs: Array, parameters: Array) -> Array:
        """Call once for each distinct set. Sets repeat when only a noise sd or a hyperparameter differs."""
        places: dict[bytes, int] = {}
        order = [places.setdefault(one.tobytes(), len(places)) for one in parameters]
        distinct = np.empty((len(places), parameters.shape[1]))
        distinct[order] = parameters
        outcome = self.calls(inputs, distinct) if self.pool is None else self.pool(self.calls, inputs, distinct)
        self.first_error = self.first_error or outcome.first_error
        self.spread_constant |= outcome.spread_constant
        return outcome.values[order]

    def _survive(self, inputs: Any, parameters: Any, device: torch.device) -> Tensor:
        try:
            if self.layout == "scalar":
                return torch.cat([self._once(point, parameters, device) for point in inputs], 2)
            return self._once(inputs, parameters[None] if self.layout == "row" else parameters, device)
        except Exception as error:
            if not is_numerical_failure(error):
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

    def _once(self, inputs: Any, parameters: Any, device: torch.device) -> Tensor:
        parts, constant = self.calls.once(inputs, parameters)
        self.spread_constant |= constant
        shape = (len(parameters) if parameters.ndim > 1 else 1, len(inputs) if inputs.ndim == 2 else 1)
        shaped = [as_tensor(part, device).expand(shape) for part in parts]
        return shaped[0][:, None] if len(shaped) == 1 else torch.stack(shaped, 1)
