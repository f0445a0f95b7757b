"""The compiled loops: each member's own adaptive steps, explicit or stiff, and a function of the solution.

They reach the user's functions by address, so they are compiled once for all models and kept on disk. They share one
file because numba renews its cache only when the file of the outermost function changes.

Time is counted from the start. A function's `arguments` begin with the last knot of the forcings, then their levels
there, then their slopes.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from torchkoh.compiling import compiled
from torchkoh.ode.expressions import Array
from torchkoh.ode.tableaux import (
    EXPLICIT_DENSE,
    EXPLICIT_ERROR,
    EXPLICIT_STAGES,
    EXPLICIT_TIMES,
    STIFF_COUPLING,
    STIFF_DIAGONAL,
    STIFF_DRIFT,
    STIFF_STAGES,
    STIFF_TIMES,
)

_OWN_FLOOR, _SHARED_FLOOR = 1e-6, 1e-22
"""Without `atol`, a state's error is relative down to these shares of its own peak so far, and of any state's."""
_ROUNDING_FLOOR = 1e-14
"""Before a member is given up, errors below this share of any state's peak are allowed, since a state may consist of
rounding errors alone."""
_PROPORTIONAL_FLOOR = 1e-60
"""In place of all these for a state whose rate is proportional to it, since it may grow back from any depth."""
_RESOLUTION, _ROUNDING, _EARLY = 1e-13, 2e-15, 1e-9
"""As shares of the time: a shift that counts as no error, which lets a step cross a jump in the rate of a state at
zero; and how far from a switch the rates are taken. The time counts as at least the third share of the span."""
_FIRST_CHANGE, _FIRST_SHARE = 0.01, 1e-3
"""The first step changes no state by more than the first share, and is at most the second share of the span."""
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.85, 0.1, 6.0
"""The next step is this share of the one that would just meet the tolerance, within these factors of the last."""
_STIFF, _NOT_STIFF, _EVIDENCE = 8.0, 3.0, 6
"""A step times the fastest rate of change is about 4 rtol ** 0.2 until that mode has died out. The stepper changes
after this many steps above the first multiple, or below the second."""
_MOST_RESOLVED = 0.25
"""Caps rtol ** 0.2 there, so that the first multiple stays within the explicit stepper's stability."""
_STIFF_ALLOWANCE = 10.0
"""Rodas estimates the error of a lower order than Dormand-Prince does, and is as accurate at this multiple of it."""
_STEPS_FOR_A_STATE = 10
"""Factorising pays only if more explicit steps than this, for each state, remain."""
_MOST_STEPS, _WINDOW, _LEAST_PROGRESS = 200_000, 2000, 1e-3
"""Between two knots a member fails after this many steps, or once a window of steps adds under this share to the time
since the knot."""

_STATE, _TRIAL, _NEW, _ERROR, _PEAK, _SCALE, _STAGE, _RATE, _NEW_RATE, _WORK_ROWS = 0, 1, 2, 3, 4, 5, 6, 12, 13, 14
"""The rows of the work array. Stages take the six rows from `_STAGE`."""


_INLINED: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
_inner = numba.njit(error_model="numpy", **_INLINED)


def _call_address(typing: Any, address: Any, time: Any, states: Any, arguments: Any, results: Any) -> Any:
    """Call `void function(double, double *, double *, double *)` with contiguous arrays."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arrays = zip(signature.args[2:], values[2:], strict=True)
        passed = [values[1], *(context.make_array(kind)(context, builder, value).data for kind, value in arrays)]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in passed])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), passed)
        return context.get_dummy_value()

    return numba.void(address, numba.float64, states, arguments, results), generate


_call: Any = intrinsic(_call_address)


@_inner
def _explicit_step(
    rates: int, time: float, step: float, low: float, high: float, arguments: Array, work: Array
) -> None:
    """Stage 0 is the rate at the state, and stage 6 that at the new one. `_TRIAL` is left at stage 5's state."""
    size = work.shape[1]
    for stage in range(1, 7):
        row = _NEW if stage == 6 else _TRIAL
        for i in range(size):
            total = EXPLICIT_STAGES[stage, 0] * work[_RATE, i]
            for j in range(1, stage):
                total += EXPLICIT_STAGES[stage, j] * work[_STAGE + j, i]
            work[row, i] = work[_STATE, i] + step * total
        when = min(max(time + EXPLICIT_TIMES[stage] * step, low), high)
        _call(rates, when, work[row], arguments, work[_NEW_RATE if stage == 6 else _STAGE + stage])
    for i in range(size):
        total = EXPLICIT_ERROR[0] * work[_RATE, i] + EXPLICIT_ERROR[6] * work[_NEW_RATE, i]
        for j in range(2, 6):
            total += EXPLICIT_ERROR[j] * work[_STAGE + j, i]
        work[_ERROR, i] = step * total


@_inner
def _interpolate(share: float, step: float, work: Array, i: int) -> float:
    """One state within an explicit step, to fourth order."""
    change = work[_NEW, i] - work[_STATE, i]
    first = step * work[_RATE, i] - change
    second = change - step * work[_NEW_RATE, i] - first
    third = EXPLICIT_DENSE[0] * work[_RATE, i] + EXPLICIT_DENSE[6] * work[_NEW_RATE, i]
    for j in range(2, 6):
        third += EXPLICIT_DENSE[j] * work[_STAGE + j, i]
    rest = 1 - share
    return work[_STATE, i] + share * (change + rest * (first + share * (second + rest * step * third)))


@_inner
def _fastest_change(work: Array) -> float:
    """The dominant eigenvalue's size, from the two stages at the end of an explicit step."""
    rates = states = 0.0
    for i in range(work.shape[1]):
        rate = (work[_NEW_RATE, i] - work[_STAGE + 5, i]) / work[_SCALE, i]
        state = (work[_NEW, i] - work[_TRIAL, i]) / work[_SCALE, i]
        rates += rate * rate
        states += state * state
    return math.sqrt(rates / states) if states > 0 else 0.0


@_inner
def _clean_norm(jacobian: Array) -> float:
    """Set infinite slopes, such as a square root's at zero, to zero. Return a bound on the eigenvalues."""
    size, norm = len(jacobian), 0.0
    for i in range(size):
        total = 0.0
        for j in range(size + 1):
            if not math.isfinite(jacobian[i, j]):
                jacobian[i, j] = 0.0
            if j < size:
                total += abs(jacobian[i, j])
        norm = max(norm, total)
    return norm


@_inner
def _factorise(matrix: Array, pivots: Array, entries: Array) -> tuple[int, int]:
    """L D U in place, with partial pivoting and the reciprocals of D.

    Few states act on each other, so `entries` gets the places of what is not zero, in the order of substitution.
    Returns how many of them are in L, and how many there are in all.
    """
    size = len(matrix)
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        pivots[k] = best
        if best != k:
            for j in range(size):
                matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        matrix[k, k] = 1 / matrix[k, k]
        for i in range(k + 1, size):
            if matrix[i, k] != 0:
                factor = matrix[i, k] = matrix[i, k] * matrix[k, k]
                for j in range(k + 1, size):
                    matrix[i, j] -= factor * matrix[k, j]
    count = 0
    for j in range(size):
        for i in range(j + 1, size):
            if matrix[i, j] != 0:
                entries[count, 0], entries[count, 1] = i, j
                count += 1
    lower = count
    for j in range(size - 1, 0, -1):
        for i in range(j):
            if matrix[i, j] != 0:
                matrix[i, j] *= matrix[i, i]
                entries[count, 0], entries[count, 1] = i, j
                count += 1
    return lower, count


@_inner
def _substitute(matrix: Array, pivots: Array, entries: Array, lower: int, count: int, work: Array, row: int) -> None:
    for i in range(len(matrix)):
        work[row, i], work[row, pivots[i]] = work[row, pivots[i]], work[row, i]
    for entry in range(lower):
        target, source = entries[entry, 0], entries[entry, 1]
        work[row, target] -= matrix[target, source] * work[row, source]
    for i in range(len(matrix)):
        work[row, i] *= matrix[i, i]
    for entry in range(lower, count):
        target, source = entries[entry, 0], entries[entry, 1]
        work[row, target] -= matrix[target, source] * work[row, source]


@_inner
def _stiff_step(
    rates: int,
    time: float,
    step: float,
    low: float,
    high: float,
    arguments: Array,
    work: Array,
    jacobian: Array,
    matrix: Array,
    pivots: Array,
    entries: Array,
) -> None:
    """The Jacobian's last column holds the derivatives by time."""
    size, inverse = work.shape[1], 1 / step
    for i in range(size):
        for j in range(size):
            matrix[i, j] = -jacobian[i, j]
        matrix[i, i] += inverse / STIFF_DIAGONAL
        work[_NEW_RATE, i] = work[_RATE, i]
    lower, count = _factorise(matrix, pivots, entries)
    for stage in range(6):
        for i in range(size):
            total = 0.0
            for j in range(stage):
                total += STIFF_COUPLING[stage, j] * work[_STAGE + j, i]
            drift = step * STIFF_DRIFT[stage] * jacobian[i, size]
            work[_STAGE + stage, i] = work[_NEW_RATE, i] + inverse * total + drift
        _substitute(matrix, pivots, entries, lower, count, work, _STAGE + stage)
        for i in range(size):
            total = 0.0
            for j in range(stage + 1):
                total += STIFF_STAGES[stage + 1, j] * work[_STAGE + j, i]
            work[_NEW, i] = work[_STATE, i] + total
        when = min(max(time + STIFF_TIMES[stage + 1] * step, low), high)
        _call(rates, when, work[_NEW], arguments, work[_NEW_RATE])
    for i in range(size):
        work[_ERROR, i] = work[_STAGE + 5, i] / _STIFF_ALLOWANCE


@_inner
def _error(work: Array, rtol: float, atol: Array, proportional: Array, shared: float, blur: float) -> float:
    """The largest error as a share of its tolerance. A share `blur` of a state's change is always tolerated."""
    largest = worst = 0.0
    for i in range(work.shape[1]):
        if not math.isfinite(work[_NEW, i] + work[_NEW_RATE, i] + work[_ERROR, i]):
            return math.inf
        largest = max(largest, work[_PEAK, i])
    for i in range(work.shape[1]):
        old, new, peak = work[_STATE, i], work[_NEW, i], work[_PEAK, i]
        if atol[i] > 0:
            floor = atol[i]
        elif proportional[i] and peak > 0:
            floor = rtol * _PROPORTIONAL_FLOOR * peak
        else:
            floor = max(rtol * _OWN_FLOOR * peak, shared * largest)
        work[_SCALE, i] = rtol * max(abs(old), abs(new)) + floor + blur * abs(new - old) + 1e-300
        worst = max(worst, abs(work[_ERROR, i]) / work[_SCALE, i])
    return worst


@compiled
def solve(
    functions: tuple[int, int, int],
    tolerances: tuple[float, Array, Array],
    start: float,
    longest: float,
    times: Array,
    forcing: Array,
    initial: Array,
    members: Array,
    scratch: tuple[Array, ...],
    solution: Array,
) -> None:
    """Fill the solution (members, times, states), which comes as NaN, as far as each member gets.

    Args:
        functions: The addresses of the rates, their Jacobian, and the times at which they next switch.
        tolerances: The relative one; each state's absolute one, or 0; and whether its rate is proportional to it.
        longest: The longest step.
        times: Rising, from 0 on.
        forcing: For each piece in turn, the first of the arguments.
        initial, members: Each member's first state, and its arguments.
    """
    rates, slopes, switching = functions
    rtol, atol, proportional = tolerances
    work, jacobian, matrix, pivots, entries, switches = scratch
    size, span, resolved = work.shape[1], times[-1], min(rtol**0.2, _MOST_RESOLVED)
    for member in range(len(members)):
        arguments = members[member]
        for i in range(size):
            work[_STATE, i] = initial[member, i]
            work[_PEAK, i] = abs(initial[member, i])
        time = stop = low = high = proposed = norm = checked = 0.0
        piece = row = steps = evidence = 0
        stiff = rejected = False
        shared = rtol * _SHARED_FLOOR
        if times[0] == 0:
            for i in range(size):
                solution[member, 0, i] = initial[member, i]
            row = 1
        while row < len(times):
            if time == stop:
                while piece < len(forcing) and forcing[piece, 0] <= time:
                    for j in range(forcing.shape[1]):
                        arguments[j] = forcing[piece, j]
                    piece, steps, checked = piece + 1, 0, time
                stop = min(span, forcing[piece, 0]) if piece < len(forcing) else span
                low = time + _ROUNDING * (abs(start) + time + _EARLY * span)
                _call(switching, low, work[_STATE], arguments, switches)
                for j in range(len(switches)):
                    if low < switches[j] < stop:
                        stop = switches[j]
                high = stop - _ROUNDING * (abs(start) + stop)
                _call(rates, low, work[_STATE], arguments, work[_RATE])
            if proposed == 0:
                proposed = _FIRST_SHARE * span
                for i in range(size):
                    if work[_STATE, i] != 0 and work[_RATE, i] != 0:
                        change = _FIRST_CHANGE * abs(work[_STATE, i] / work[_RATE, i])
                        proposed = min(proposed, max(change, _RESOLUTION * _EARLY * span))

            # No interpolant follows a stiff component within a long step, so stiff steps end at the times asked for.
            goal = min(stop, times[row]) if stiff else stop
            lands = time + proposed >= goal
            step = goal - time if lands else proposed
            if stiff:
                if not rejected:
                    _call(slopes, max(time, low), work[_STATE], arguments, jacobian)
                    norm = _clean_norm(jacobian)
                _stiff_step(rates, time, step, low, high, arguments, work, jacobian, matrix, pivots, entries)
            else:
                _explicit_step(rates, time, step, low, high, arguments, work)
            resolution = _RESOLUTION * (time + _EARLY * span)
            error = _error(work, rtol, atol, proportional, shared, min(resolution / step, 1.0))
            factor = min(max(_SAFETY * error ** (-0.25 if stiff else -0.2), _LEAST_FACTOR), _MOST_FACTOR)

            stuck = error > 1 and step * factor < _ROUNDING * (time + _EARLY * _EARLY * span)
            if not (lands and goal < stop):
                steps += 1
                if steps % _WINDOW == 0:
                    stuck |= steps >= _MOST_STEPS or time - checked <= _LEAST_PROGRESS * (time - arguments[0])
                    checked = time
            if stuck:
                if shared == _ROUNDING_FLOOR:
                    break
                shared = _ROUNDING_FLOOR
            if error > 1:
                proposed, rejected = step * factor, True
                continue

            reached = goal if lands else time + step
            while row < len(times) and times[row] <= reached:
                share = (times[row] - time) / step
                for i in range(size):
                    exact = times[row] == reached
                    solution[member, row, i] = work[_NEW, i] if exact else _interpolate(share, step, work, i)
                row += 1
            if stiff:
                evidence = evidence + 1 if step * norm < _NOT_STIFF * resolved else 0
            elif step * _fastest_change(work) > _STIFF * resolved and span - time > _STEPS_FOR_A_STATE * size * step:
                evidence += 1
            elif not lands:
                evidence = max(evidence - 1, 0)
            if evidence == _EVIDENCE:
                stiff, evidence = not stiff, 0
            following = step * (min(factor, 1.0) if rejected else factor)
            proposed = min(max(following, proposed) if lands and factor >= 1 else following, longest)
            time, rejected = reached, False
            for i in range(size):
                work[_STATE, i], work[_RATE, i] = work[_NEW, i], work[_NEW_RATE, i]
                work[_PEAK, i] = max(work[_PEAK, i], abs(work[_NEW, i]))


def scratch_for(states: int, switches: int) -> tuple[Array, ...]:
    """The arrays in which `solve` works. Unsigned indices spare it the test for negative ones."""
    numbers = map(np.zeros, ((_WORK_ROWS, states), (states, states + 1), (states, states)))
    return *numbers, np.zeros(states, np.uint64), np.zeros((states**2, 2), np.uint64), np.zeros(switches)


@compiled
def tabulate(function: int, times: Array, inputs: Array, solution: Array, members: Array, values: Array) -> None:
    """Fill the values (members, rows, outputs), which come as NaN, wherever the solution is known.

    Each row of `inputs` holds the first of the arguments.
    """
    for member in range(len(members)):
        for row in range(len(times)):
            for j in range(inputs.shape[1]):
                members[member, j] = inputs[row, j]
            if not math.isnan(solution[member, row, 0]):
                _call(function, times[row], solution[member, row], members[member], values[member, row])
