"""The user's function as a simulator."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_index, as_tensor
from torchkoh.gp.field import Sites
from torchkoh.model.definition import Model
from torchkoh.model.probing import choose_caller
from torchkoh.parameters.prior import Prior
from torchkoh.parameters.space import ParameterSpace
from torchkoh.simulators.base import Changes, Prepared, Response, Simulator

_STEP = 1e-4
"""That of a central difference, as a share of the parameter's size or of its prior's interquartile range."""
_ROUNDING = 1e-14


class FunctionSimulator(Simulator):
    """It is always given all the measured inputs, in their order."""

    known = True

    def __init__(self, model: Model, inputs: Array, space: ParameterSpace, prepared: Prepared) -> None:
        self.inputs, self.parameters, caller = (
            as_tensor(inputs, space.device),
            space.slot(model.parameters),
            prepared.caller,
        )
        if caller is None:
            caller, self.findings = choose_caller(model, self.inputs)
        self.model, self.caller, self.prepared = model, caller, Prepared(caller)
        self.batched = caller.batched or self.parameters.fixed
        self.differentiable = caller.differentiable or self.parameters.fixed

    def respond(self, values: Tensor) -> Response:
        return Response(self.at(values, self.inputs), None)

    def at(self, values: Tensor, inputs: Tensor) -> Tensor:
        return self.caller(inputs, self.parameters(values))

    def changes(self, rows: Tensor, nodes: Sites, measured: Tensor) -> Changes:
        return _CentralDifferences(self, rows, measured)

    @property
    def first_error(self) -> Exception | None:
        return self.caller.first_error

    def one_run(self, doubts: list[str], pause: Callable[[], None]) -> AbstractContextManager[Any]:
        return self.caller.one_run(doubts, pause)


class _CentralDifferences:
    """They serve every kind of function alike, pass gradients on, and never cross a bound of a prior."""

    def __init__(self, simulator: FunctionSimulator, rows: Tensor, measured: Tensor) -> None:
        stated, device = list(simulator.model.parameters.values()), rows.device
        inferred = [index for index, prior in enumerate(stated) if isinstance(prior, Prior)]
        priors = [prior for prior in stated if isinstance(prior, Prior)]
        supports = np.array([prior.support for prior in priors])
        widths = np.array([np.ptp(prior.quantile(np.array([0.25, 0.75]))) for prior in priors])
        gaps = np.abs(np.clip(0, *supports.T))
        self._simulator, self._rows, self._measured = simulator, rows, measured[:, :, None]
        self._inferred, self._axes = as_index(inferred, device), as_tensor(np.eye(len(stated))[inferred], device)
        self._low, self._high = as_tensor(supports.T, device)
        self._widths = as_tensor(widths, device)
        self._least_sizes = as_tensor(np.where(gaps > 0, gaps, 1e-5 * widths), device)

    def _steps(self, parameters: Tensor) -> Tensor:
        """Upwards and downwards, (batch, 2, inferred). Each goes at most half way to its bound."""
        size = torch.maximum(parameters.abs(), self._least_sizes)
        step = _STEP * torch.maximum(torch.minimum(size, self._widths), 1e-5 * size)
        up, down = (
            torch.minimum(step, room / 2).where(room >= 0, step)
            for room in (self._high - parameters, parameters - self._low)
        )
        return torch.stack([up, -down], 1)

    def __call__(self, values: Tensor) -> tuple[Tensor, Tensor]:
        parameters = self._simulator.parameters(values)
        moved = parameters[:, None, None] + self._steps(parameters[:, self._inferred])[..., None] * self._axes
        table = self._simulator.caller(self._simulator.inputs, moved.flatten(0, 2))[..., self._rows]
        above, below = table.unflatten(0, moved.shape[:3]).permute(1, 0, 3, 2, 4).where(self._measured, 0.0)
        return above - below, (_ROUNDING * above).square()
