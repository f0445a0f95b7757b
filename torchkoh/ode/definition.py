"""The statement of a system of ordinary differential equations."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchkoh.errors import InputError, is_number, listing, require_finite, require_positive, suggestion
from torchkoh.ode.arguments import REQUIRED, Call, Keyword, named_by
from torchkoh.ode.expressions import Array

if TYPE_CHECKING:
    from torchkoh.ode.functions import Memory, UserFunction

_RTOL_RANGE = 1e-13, 0.1
_STEPS, _STEP_COST, _STATE_COST, _ROW_COST, _PYTHON_FACTOR = 150, 0.02, 0.02, 0.02, 250
"""A rough fit to timings, in microseconds: the steps of a solve, the cost of one for each state and for each pair of
states, that of a row for each state, and how much slower Python is."""


def _initial_values(initial: Any, time: str) -> dict[str, float | str]:
    if not isinstance(initial, Mapping) or not initial or not all(isinstance(name, str) for name in initial):
        raise InputError("initial must map each state's name to its first value, as in {'hare': 'hare0', 'lynx': 4.0}.")
    if time in initial:
        raise InputError(f"{time!r} is both the time and a state. Rename the state, or name the time with time=...")
    for state, value in initial.items():
        if not isinstance(value, str) and not is_number(value):
            raise InputError(
                f"The initial value of {state!r} must be a number, or the name of a parameter or an input, not "
                f"{value!r:.60}. To infer it, name a parameter, as in '{state}0', and give that the prior."
            )
        if value in (*initial, time):
            raise InputError(
                f"The initial value of {state!r} names {value!r}, which is a state or the time. Name a parameter or "
                f"an input, as in '{state}0'."
            )
    return {
        state: value if isinstance(value, str) else require_finite(f"The initial value of {state!r}", value)
        for state, value in initial.items()
    }


def _absolute_tolerances(atol: Any, states: Sequence[str]) -> Array:
    """One for each state, with 0 where it is left to the solver."""
    stated = atol if isinstance(atol, Mapping) else {} if atol is None else dict.fromkeys(states, atol)
    if unknown := [name for name in stated if name not in states]:
        raise InputError(f"atol names {unknown[0]!r}, but the states are {listing(states)}.")
    return np.array([require_positive("atol", stated[name]) if name in stated else 0.0 for name in states])


class ODE:
    """Ordinary differential equations, stiff or not, as the function of a `Model`.

    Args:
        rates: Called by keyword, with single numbers, for those of the time, the states, the parameters and the other
            inputs that it names. It returns the rates in the order of `initial`. Another input is a forcing, which is
            interpolated linearly in time.
        initial: Each state's value at `start`: a number, or the name of a parameter or an input.
        time: The name of the input that is the time.
        start: When the initial values hold. No row may be earlier.
        observe: Called like `rates` at each row, and returns the outputs. By default they are states, by name.
        rtol: The relative error allowed in one step.
        atol: The absolute error allowed in one step, for all states or by name. By default it follows their sizes.
    """

    def __init__(
        self,
        rates: Callable[..., Any],
        initial: Mapping[str, float | str],
        *,
        time: str = "t",
        start: float = 0,
        observe: Callable[..., Any] | None = None,
        rtol: float = 1e-6,
        atol: float | Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(time, str) or not time.strip():
            raise InputError(f"time must be the name of an input, as in time='t', not {time!r:.60}.")
        self._time, self._start = time, require_finite("start", start)
        self._initial = _initial_values(initial, time)
        self._rtol, self._atol = require_positive("rtol", rtol), _absolute_tolerances(atol, list(initial))
        if not _RTOL_RANGE[0] <= rtol <= _RTOL_RANGE[1]:
            raise InputError(f"rtol must be from {_RTOL_RANGE[0]:g} to {_RTOL_RANGE[1]:g}, not {rtol!r}.")
        self._functions = {"rates": rates} if observe is None else {"rates": rates, "observe": observe}
        named = {what: named_by(what, function) for what, function in self._functions.items()}
        self._names = {what: tuple(defaults) for what, defaults in named.items()}
        first = {value: REQUIRED for value in self._initial.values() if isinstance(value, str)}
        defaults: dict[str, Any] = {time: REQUIRED}
        for name, default in (entry for own in (*named.values(), first) for entry in own.items()):
            if name not in initial and (name not in defaults or default is REQUIRED):
                defaults[name] = default
        self.__signature__ = inspect.Signature([Keyword(*entry) for entry in defaults.items()])
        self.__name__ = f"ODE({getattr(rates, '__name__', type(rates).__name__)})"
        # A worker that cannot import this module is sent the code of its functions.
        self.__module__ = getattr(rates, "__module__", None) or __name__
        self._inputs: tuple[str, ...] | None = None
        self._outputs: tuple[str, ...] | None = None
        self._memories: dict[str, Memory] = {}

    def __repr__(self) -> str:
        return f"{self.__name__[:-1]}, initial={self._initial})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_memories": {}}

    def __call__(self, /, **values: Any) -> Any:
        """Solve for inputs of shape (n,), and parameters of shape (batch, 1) or plain numbers."""
        self.__signature__.bind(**values)
        call = Call.of(values, self._time, self._inputs)
        from torchkoh.ode.solving import observations, states_at

        with np.errstate(all="ignore"):
            solution = states_at(call, self._for_call("rates", call), self._initial, self._rtol, self._atol)
            if "observe" in self._functions:
                return observations(call, self._for_call("observe", call), solution)
        states = {name: solution[..., index].reshape(call.shape) for index, name in enumerate(self._initial)}
        if len(states) == 1 and self._outputs in (None, ("y",)):
            states["y"] = next(iter(states.values()))
        return states

    def _for_call(self, what: str, call: Call) -> "UserFunction":
        from torchkoh.ode.functions import Layout, Memory, UserFunction

        names, memory = self._names[what], self._memories.setdefault(what, Memory())
        layout = Layout.of(call, names, forced=what == "rates")
        states = tuple(self._initial)
        return UserFunction(what, self._functions[what], names, self._time, self._start, states, layout, memory)

    def _told(self, *, inputs: Sequence[str], outputs: Sequence[str] | None = None) -> "ODE":
        """A copy that knows its model's names."""
        if self._time not in inputs:
            raise InputError(
                f"The ODE's time {self._time!r} is not among the inputs, {listing(inputs)}. Make it an input and no "
                "parameter, or name the time with time=..."
            )
        lone = len(self._initial) == 1 and tuple(outputs or ()) == ("y",)
        unknown = [name for name in outputs or () if name not in self._initial]
        if unknown and not lone and "observe" not in self._functions:
            raise InputError(
                f"The output {unknown[0]!r} is none of the ODE's states, {listing(self._initial)}. Name the measured "
                f"ones in outputs=[...], or compute the outputs with observe=...{suggestion(unknown[0], self._initial)}"
            )
        twin = copy.copy(self)
        twin._inputs, twin._outputs = tuple(inputs), None if outputs is None else tuple(outputs)
        return twin

    def _has_memory(self, inputs: Mapping[str, Array]) -> bool:
        """Whether a row's value depends on the others, since an input of the rates or the initial state varies."""
        names = {*self._names["rates"], *self._initial.values()} - {self._time}
        return any(len(np.unique(values)) > 1 for name, values in inputs.items() if name in names)

    def _microseconds(self, rows: int) -> float:
        """The rough cost of one member, from sizes alone and from whether an earlier call had to use Python."""
        size = len(self._initial)
        slow = {what: _PYTHON_FACTOR for what, memory in self._memories.items() if memory.obstacle}
        stepping = _STEPS * size * (_STEP_COST + _STATE_COST * size) * slow.get("rates", 1)
        return stepping + rows * size * _ROW_COST * slow.get("observe", 1)

    def _parts(self) -> list[Any]:
        """The functions and the settings that tell this ODE from another."""
        settings = [list(self._initial.items()), self._time, self._start, self._rtol, self._atol.tolist()]
        return [*self._functions.values(), settings]
