"""The user's function as a simulator."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_index, as_tensor
from torchkoh.data.dataset import Dataset
from torchkoh.data.points import GROUP_INDEX
from torchkoh.gp.field import Sites
from torchkoh.model.definition import Model
from torchkoh.model.probing import choose_caller, placed
from torchkoh.parameters.prior import Prior
from torchkoh.parameters.space import ParameterSpace
from torchkoh.simulators.base import Changes, Prepared, Response, Simulator
from torchkoh.simulators.grouping import GroupedCalls

_STEP = 1e-4
"""That of a central difference, as a share of the parameter's size or of its prior's interquartile range."""
_ROUNDING = 1e-14
_FORWARD = 0.01
"""The step of a forward difference, as a share of a central one's."""
_REMEMBERED = 8
"""For how many sets of points the calls are kept, since a prediction asks for the same ones for every batch."""


class FunctionSimulator(Simulator):
    """It is always given all the inputs of one group, in their order.

    Args:
        points: The measured ones.
        transform: From the user's units to those that are calibrated.
        differences: Whether the unknowns far outnumber the parameters, so that a function without gradients is best
            given some by differences.
    """

    known = True

    def __init__(
        self,
        model: Model,
        dataset: Dataset,
        points: Array,
        space: ParameterSpace,
        prepared: Prepared,
        transform: Callable[[Tensor], Tensor],
        *,
        differences: bool,
    ) -> None:
        self.points, self.parameters, caller = (
            as_tensor(points, space.device),
            space.slot(model.parameters),
            prepared.caller,
        )
        longest = as_tensor(max(dataset.histories, key=len), space.device)
        if caller is None:
            caller, self.findings = choose_caller(model, longest)
        caller = placed(caller, longest)
        self.model, self.caller, self.prepared, self._transform = model, caller, Prepared(caller), transform
        self.batched = caller.batched or self.parameters.fixed
        self.differentiable = caller.differentiable or self.parameters.fixed or differences
        self._differenced = differences and not caller.differentiable and not self.parameters.fixed
        self._grouped: GroupedCalls | None = None
        self._recent: dict[bytes, GroupedCalls] = {}
        if dataset.groups is not None:
            self._grouped = GroupedCalls(caller, self.points[:, : len(model.inputs)], dataset.groups)
            if model.function is not None and len(self._grouped) > 1:
                self._grouped.try_together(self._trial_parameters(len(dataset.labels)))
            self.calls = len(dataset.labels) if model._varying else len(self._grouped)
        if hasattr(model.function, "_microseconds"):
            rows = len(points) // max(len(dataset.labels), 1)
            self.microseconds = self.calls * cast(Any, model.function)._microseconds(rows)
        if self._differenced:
            self.microseconds *= 1 + len(model._priors) / 2

    def _trial_parameters(self, groups: int) -> Tensor:
        sets = self.model._trial_sets(7)
        turns = (np.arange(len(sets))[:, None] + np.arange(groups)) % len(sets)
        return as_tensor(sets[turns] if self.model._varying else sets, self.points.device)

    def _calls_at(self, points: Tensor) -> GroupedCalls:
        assert self._grouped is not None
        if points is self.points:
            return self._grouped
        if (key := as_array(points).tobytes()) not in self._recent:
            self._recent = dict(list(self._recent.items())[1 - _REMEMBERED :])
            groups = as_array(points[:, GROUP_INDEX]).astype(int)
            self._recent[key] = calls = GroupedCalls(self.caller, points[:, : len(self.model.inputs)], groups)
            calls.together = self._grouped.together and len(calls) > 1
        return self._recent[key]

    def evaluate(self, parameters: Tensor, points: Tensor) -> Tensor:
        if self._grouped is None:
            inputs = points if points.shape[1] == len(self.model.inputs) else points[:, : len(self.model.inputs)]
            return self._transform(self.caller(inputs, parameters))
        return self._transform(self._calls_at(points)(parameters))

    def respond(self, values: Tensor) -> Response:
        if self._differenced and values.requires_grad:
            return Response(_Differenced.apply(self.parameters(values), self), None)
        return Response(self.at(values, self.points), None)

    def at(self, values: Tensor, inputs: Tensor) -> Tensor:
        return self.evaluate(self.parameters(values), inputs)

    @cached_property
    def steps(self) -> "_Steps":
        return _Steps(self.model, self.points.device)

    def changes(self, rows: Tensor, nodes: Sites, measured: Tensor) -> Changes:
        """By central differences, which serve every kind of function alike and pass gradients on."""

        def changes(values: Tensor) -> tuple[Tensor, Tensor]:
            parameters = self.parameters(values)
            moved = parameters[:, None, None] + self.steps(parameters).movedim(0, 1)[..., None] * self.steps.axes
            table = self.evaluate(moved.flatten(0, 2), self.points)[..., rows]
            above, below = table.unflatten(0, moved.shape[:3]).permute(1, 0, 3, 2, 4).where(measured[:, :, None], 0.0)
            return above - below, (_ROUNDING * above).square()

        return changes

    @property
    def first_error(self) -> Exception | None:
        return self.caller.first_error

    def one_run(self, doubts: list[str], pause: Callable[[], None]) -> AbstractContextManager[Any]:
        return self.caller.one_run(doubts, pause)


class _Steps:
    """Those of differences in the inferred parameters. They never cross a bound of a prior."""

    def __init__(self, model: Model, device: torch.device) -> None:
        stated, priors = list(model.parameters.values()), model._priors.values()
        self.inferred = [index for index, prior in enumerate(stated) if isinstance(prior, Prior)]
        supports = np.array([prior.support for prior in priors])
        widths = np.array([np.ptp(prior.quantile(np.array([0.25, 0.75]))) for prior in priors])
        gaps = np.abs(np.clip(0, *supports.T))
        self._index = as_index(self.inferred, device)
        self.axes = as_tensor(np.eye(len(stated))[self.inferred], device)
        self._low, self._high = as_tensor(supports.T, device)
        self._widths = as_tensor(widths, device)
        self._least_sizes = as_tensor(np.where(gaps > 0, gaps, 1e-5 * widths), device)

    def __call__(self, parameters: Tensor) -> Tensor:
        """Upwards and downwards, (2, ..., inferred). Each goes at most half way to its bound."""
        parameters = parameters.index_select(-1, self._index)
        size = torch.maximum(parameters.abs(), self._least_sizes)
        step = _STEP * torch.maximum(torch.minimum(size, self._widths), 1e-5 * size)
        up, down = (
            torch.minimum(step, room / 2).where(room >= 0, step)
            for room in (self._high - parameters, parameters - self._low)
        )
        return torch.stack([up, -down])


class _Differenced(torch.autograd.Function):
    """Gradients by forward differences. Groups are independent, so one call moves a parameter in all of them."""

    @staticmethod
    def forward(context: Any, parameters: Tensor, simulator: FunctionSimulator) -> Tensor:
        context.simulator, table = simulator, simulator.evaluate(parameters, simulator.points)
        context.save_for_backward(parameters, table)
        return table

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, weights: Tensor) -> tuple[Tensor, None]:
        (parameters, table), simulator = context.saved_tensors, context.simulator
        (up, down), gradient = _FORWARD * simulator.steps(parameters), torch.zeros_like(parameters)
        steps = up.where(up >= -down, down).unbind(-1)
        for column, step, axis in zip(simulator.steps.inferred, steps, simulator.steps.axes, strict=True):
            moved = simulator.evaluate(parameters + step[..., None] * axis, simulator.points)
            change = (weights * (moved - table)).nan_to_num_(0, 0, 0).sum(1)
            if parameters.ndim == 3:
                gradient[..., column] = (
                    torch.zeros_like(step).index_add_(1, simulator.points[:, GROUP_INDEX].long(), change) / step
                )
            else:
                gradient[:, column] = change.sum(1) / step
        return gradient, None
