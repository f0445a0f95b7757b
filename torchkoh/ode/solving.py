"""One call of an ODE: from its sorted values, through the compiled loops, to the states and the observations."""

import functools
import math
import sys
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchkoh.cores import available_cores
from torchkoh.ode import stepping
from torchkoh.ode.arguments import Call, StatementError
from torchkoh.ode.calculus import Calculus
from torchkoh.ode.expressions import Array
from torchkoh.ode.forcing import levels_of, pieces
from torchkoh.ode.functions import UserFunction
from torchkoh.ode.machine_code import Native, compile_program
from torchkoh.ode.tracing import Program

_LEAST_STEPS = 50
"""Rates that name the time take at least this many steps, so that they see a pulse which is no switch."""
_DIFFERENCE = 1e-7
"""The share by which states and the time move for the Jacobian of rates in Python."""
_CHUNK, _LEAST_SHARE = 256, 500
"""The most members between two chances for Ctrl-C, and the least work for a thread, as members times states squared."""


@dataclass(frozen=True)
class _System:
    """The rates, their Jacobian and their switches; the number of those; and which states' rates are proportional."""

    functions: tuple[Native, ...]
    switches: int
    proportional: Array


@functools.lru_cache(maxsize=16)
def _compiled(program: Program) -> _System:
    calculus = Calculus(program)
    switches = calculus.switches()
    functions = tuple(map(compile_program, (program, calculus.jacobian(), switches)))
    return _System(functions, len(switches.results), np.array(calculus.proportional()))


def _differenced(rates: UserFunction, span: float, time: float, states: Array, arguments: Array) -> Any:
    point, typical = np.append(states, time), _DIFFERENCE * np.abs(states).max() or 1.0
    moves = _DIFFERENCE * np.append(np.where(states == 0, typical, np.abs(states)), max(time, _DIFFERENCE * span))
    table = [rates.in_python(row[-1], row[:-1], arguments) for row in (point, *(point + np.diag(moves)))]
    values = np.array([row or [math.nan] * len(states) for row in table])
    return ((values[1:] - values[0]).T / moves).ravel()


def _interpreted(rates: UserFunction, span: float) -> _System:
    size = len(rates.states)
    jacobian = rates.callback(size * (size + 1), functools.partial(_differenced, rates, span))
    functions = rates.callback(size, rates.in_python), jacobian, compile_program(Program((), ()))
    return _System(functions, 0, np.zeros(size, dtype=bool))


def _threads(work: int) -> int:
    """No more than torch uses, so that the same settings limit both."""
    allowed = sys.modules["torch"].get_num_threads() if "torch" in sys.modules else 1
    return max(1, min(allowed, available_cores(), work // _LEAST_SHARE))


def _in_chunks(solve: Callable[[slice], None], members: int, threads: int) -> None:
    size = min(_CHUNK, math.ceil(members / threads))
    chunks = [slice(low, low + size) for low in range(0, members, size)]
    if threads == 1 or len(chunks) == 1:
        for chunk in chunks:
            solve(chunk)
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(solve, chunks))


def _initial_states(call: Call, initial: Mapping[str, float | str], first: Array, places: Array) -> Array:
    states = np.empty((call.members, len(initial)))
    for column, (state, value) in enumerate(initial.items()):
        if not isinstance(value, str):
            states[:, column] = value
        elif value in call.varying:
            states[:, column] = levels_of(call, [value], first, places)[0]
        elif call.constants[value].ndim == 1:
            states[:, column] = call.constants[value]
        else:
            raise StatementError(f"The initial value of {state!r} is the vector {value!r}. Name a single parameter.")
    return states


def states_at(call: Call, rates: UserFunction, initial: Mapping[str, float | str], rtol: float, atol: Array) -> Array:
    """The solution (members, rows, states), with NaN from where a member fails."""
    times, first, places = np.unique(call.times - rates.start, return_index=True, return_inverse=True)
    solution = np.full((call.members, len(times), len(initial)), math.nan)
    if not solution.size:
        return solution[:, places]
    if times[0] < 0:
        raise StatementError(
            f"The time {call.times.min():g} is before the ODE's start, {rates.start:g}. Set start to the time at "
            "which the initial values hold, and leave out earlier rows."
        )
    forcing = pieces(times, levels_of(call, rates.layout.varying, first, places))
    states, members, span = _initial_states(call, initial, first, places), rates.layout.members(call), times[-1]
    program = rates.program(span, states, members)
    system = _interpreted(rates, span) if program is None else _compiled(program)
    addresses = tuple(function.address for function in system.functions)
    longest = span / _LEAST_STEPS if rates.time in rates.names else span
    shared = addresses, (rtol, atol, system.proportional), rates.start, longest, times, forcing

    def solve(own: slice) -> None:
        scratch = stepping.scratch_for(len(initial), system.switches)
        stepping.solve(*shared, states[own], members[own], scratch, solution[own])
        rates.raise_error()

    _in_chunks(solve, call.members, 1 if program is None else _threads(call.members * len(initial) ** 2))
    return solution.take(places, axis=1)


def observations(call: Call, observe: UserFunction, solution: Array) -> Any:
    """What `observe` returns, with the call's shape for each value."""
    times, members = call.times - observe.start, observe.layout.members(call)
    if solution.size:
        program = observe.program(times.max(), solution[:, 0], members)
    else:
        program = observe.program(1.0, np.ones((1, solution.shape[2])), np.ones((1, members.shape[1])))
    structure = observe.memory.structure
    count = len(structure) if isinstance(structure, tuple) else structure or 1
    function = observe.callback(count, observe.in_python) if program is None else compile_program(program)
    inputs = np.empty((len(times), len(observe.layout.varying)))
    for column, name in enumerate(observe.layout.varying):
        inputs[:, column] = call.varying[name]
    values = np.full((*solution.shape[:2], count), math.nan)
    stepping.tabulate(function.address, times, inputs, solution, members, values)
    observe.raise_error()
    parts = [values[..., index].reshape(call.shape) for index in range(count)]
    if isinstance(structure, tuple):
        return dict(zip(structure, parts, strict=True))
    return parts[0] if structure is None else tuple(parts)
