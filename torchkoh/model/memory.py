"""Finding out whether a row's value depends on the rows before it, in as few calls as possible."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from torchkoh.arrays import Array
from torchkoh.faults import is_driver_error
from torchkoh.model.calling import SparingCalls
from torchkoh.model.definition import Model

_ROWS = 8
"""How many of the measured rows a trial uses, beside those at which an input is least or greatest."""
_SAME_CALL, _OTHER_CALL = 1e-6, 0.01
"""Differences that are forgiven, as shares of an output's range. Between calls, an adaptive solver's steps change."""


def monotone_inputs(inputs: Array, *, strictly: bool = False) -> Array:
    """Which inputs vary along these rows and never turn back."""
    steps = np.diff(inputs, axis=0)
    one_way = (steps > 0).all(0) | (steps < 0).all(0) if strictly else (steps >= 0).all(0) | (steps <= 0).all(0)
    return np.asarray(one_way & steps.any(0))


def is_timed(inputs: Array) -> bool:
    """Whether one input alone varies, and moves on in each row. Its value then tells the whole history."""
    return bool(np.count_nonzero(np.ptp(inputs, axis=0)) == 1 and monotone_inputs(inputs, strictly=True).any())


def is_forced(model: Model, histories: Sequence[Array]) -> bool:
    """Whether the function is an ODE, and one of the inputs of its rates or its start varies along some history."""
    equations = model._equations
    return equations is not None and any(
        equations._has_memory(dict(zip(model.inputs, own.T, strict=True))) for own in histories
    )


class MemoryTrial:
    """Trial calls along the rows (n, d) of one group. One that fails shows nothing."""

    def __init__(self, model: Model, inputs: Array) -> None:
        rows = np.r_[np.linspace(0, len(inputs) - 1, _ROWS).astype(int), inputs.argmin(0), inputs.argmax(0)]
        self.model, self.inputs, self._few = model, inputs, inputs[np.unique(rows)]
        self._calls = SparingCalls(
            model._called, [*model.inputs, *model.parameters], model.outputs, model.kind, whole=True
        )
        self.made: tuple[Array, Array, Array] | None = None

    @staticmethod
    def is_needed(model: Model, inputs: Array) -> bool:
        callable_here = model.function is not None and not model._runs_only
        return (
            model.history is None
            and callable_here
            and model.kind != "scalar"
            and len(inputs) > 1
            and bool(model.inputs)
        )

    def _call(self, inputs: Array, parameters: Array) -> Array | None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return self._calls(inputs, parameters)
        except Exception as error:  # The user did not ask for this call. A real fault shows again in those that count.
            if is_driver_error(error):
                raise
            return None

    def _differ(self, first: Array, second: Array, whole: Array, share: float) -> bool:
        with np.errstate(invalid="ignore"):
            span = np.fmax.reduce(whole, 1, keepdims=True) - np.fmin.reduce(whole, 1, keepdims=True)
            return bool((np.abs(first - second) > share * span + _SAME_CALL * np.abs(second)).any())

    def _path(self, last: Array) -> tuple[Array, Array | None]:
        """The rows there and back, or only up to the last one for a function that wants them in order."""
        paths = [np.vstack([self._few, self._few[::-1], last])]
        for column in np.flatnonzero(monotone_inputs(self._few, strictly=True))[:1]:
            direction = np.sign(self._few[-1, column] - self._few[0, column])
            paths.append(np.vstack([self._few[direction * (last[column] - self._few[:, column]) > 0], last]))
        return paths[0], paths[1] if len(paths) > 1 else None

    def shows_memory(self, last: Array, parameters: Array, alone: Callable[[], Array | None] | None = None) -> bool:
        """Whether the same input gives another value on the way back, or at the end than it gives `alone`.

        A random function does so too, so another call must then start with the same value. That one is along all the
        rows, and is kept in `made`.
        """
        if self.model._equations is not None:
            return is_forced(self.model, [self.inputs])
        (path, ordered), count, found = self._path(last), len(self._few), False
        if (values := self._call(path, parameters)) is not None:
            found = self._differ(values[:, :count], values[:, -2 : count - 1 : -1], values, _SAME_CALL)
        elif ordered is None or (values := self._call(path := ordered, parameters)) is None:
            return False
        if not found:
            single = alone() if alone is not None else self._call(last[None], parameters)
            found = single is not None and self._differ(values[:, -1:], single, values, _OTHER_CALL)
        if found and (whole := self._call(self.inputs, parameters)) is not None:
            self.made = parameters, self.inputs, whole
            if np.allclose(whole[:, 0], values[:, 0], rtol=1e-12, atol=0) and np.array_equal(path[0], self.inputs[0]):
                return True
        again = self._call(path, parameters) if found else None
        return again is not None and not self._differ(again, values, values, _SAME_CALL)


def has_memory(model: Model, inputs: Array, trials: int) -> bool:
    """What the model states, or else what trials at so many parameter sets show."""
    if not MemoryTrial.is_needed(model, inputs):
        return bool(model.history)
    trial, sets = MemoryTrial(model, inputs), model._trial_sets(7)
    central = np.abs(sets.argsort(0).argsort(0) - len(sets) // 2).sum(1).argsort(kind="stable")
    return any(trial.shows_memory(inputs[-1], own) for own in sets[central[:trials]])


def with_known_memory(model: Model, histories: Sequence[Array]) -> Model:
    """Settle whether it has memory, if its function can say so without being run, as an ODE can."""
    if model.history is None and model._equations is not None:
        return model._with(history=any(has_memory(model, own, 1) for own in histories))
    return model
