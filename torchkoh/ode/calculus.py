"""What follows from the program of the rates: their Jacobian, their factors, and the times at which they switch."""

import math
from collections.abc import Callable
from typing import Any

from torchkoh.ode.expressions import COMPARISONS, LEAVES, Tape, where
from torchkoh.ode.tracing import Program

_TIME = -1
"""The key of a derivative by time, among those by the states' indices."""
_GAMMA_STEP = 1e-5
"""C has no digamma function, so `lgamma` is differenced over this share of its argument."""

_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda value, x, y: (1.0, 1.0),
    "subtract": lambda value, x, y: (1.0, -1.0),
    "multiply": lambda value, x, y: (y, x),
    "divide": lambda value, x, y: (1 / y, -value / y),
    "pow": lambda value, x, y: (y * x ** (y - 1), where(x == 0, 0.0, value * x.log())),
    "atan2": lambda value, y, x: (x / (x * x + y * y), -y / (x * x + y * y)),
    "hypot": lambda value, x, y: (x / value, y / value),
    "fabs": lambda value, x: (x.sign(),),
    "sqrt": lambda value, x: (0.5 / value,),
    "cbrt": lambda value, x: (1 / (3 * value * value),),
    "exp": lambda value, x: (value,),
    "expm1": lambda value, x: (value + 1,),
    "log": lambda value, x: (1 / x,),
    "log1p": lambda value, x: (1 / (1 + x),),
    "log2": lambda value, x: (1 / math.log(2) / x,),
    "log10": lambda value, x: (1 / math.log(10) / x,),
    "sin": lambda value, x: (x.cos(),),
    "cos": lambda value, x: (-x.sin(),),
    "tan": lambda value, x: (1 + value * value,),
    "asin": lambda value, x: (1 / (1 - x * x).sqrt(),),
    "acos": lambda value, x: (-1 / (1 - x * x).sqrt(),),
    "atan": lambda value, x: (1 / (1 + x * x),),
    "sinh": lambda value, x: (x.cosh(),),
    "cosh": lambda value, x: (x.sinh(),),
    "tanh": lambda value, x: (1 - value * value,),
    "asinh": lambda value, x: (1 / (x * x + 1).sqrt(),),
    "acosh": lambda value, x: (1 / (x * x - 1).sqrt(),),
    "atanh": lambda value, x: (1 / (1 - x * x),),
    "erf": lambda value, x: (2 / math.sqrt(math.pi) * (-x * x).exp(),),
    "erfc": lambda value, x: (-2 / math.sqrt(math.pi) * (-x * x).exp(),),
    "lgamma": lambda value, x: (
        ((x + _GAMMA_STEP * x).lgamma() - (x - _GAMMA_STEP * x).lgamma()) / (2 * _GAMMA_STEP * x),
    ),
}
"""The derivatives of each operation by its operands. Those that are left out are constant between their jumps."""


def _product(first: Any, second: Any) -> Any:
    if isinstance(first, float) and first == 1:
        return second
    return first if isinstance(second, float) and second == 1 else first * second


class Calculus:
    """The derivatives of every node, by the forward mode. Those that are always zero are not kept."""

    def __init__(self, program: Program) -> None:
        self._program, self._tape = program, Tape(0)
        self._symbols: list[Any] = [self._tape.record(*node) for node in program.nodes]
        self._slopes: list[dict[int, Any]] = []
        for symbol, (operation, *operands) in zip(self._symbols, program.nodes, strict=True):
            self._slopes.append(self._differentiate(symbol, operation, operands))

    def _differentiate(self, symbol: Any, operation: str, operands: list[Any]) -> dict[int, Any]:
        if operation in ("time", "state"):
            return {operands[0] if operands else _TIME: 1.0}
        if operation == "where":
            condition, yes, no = self._symbols[operands[0]], self._slopes[operands[1]], self._slopes[operands[2]]
            return {key: where(condition, yes.get(key, 0.0), no.get(key, 0.0)) for key in yes | no}
        slopes: dict[int, Any] = {}
        if operation in _PARTIALS:
            partials = _PARTIALS[operation](symbol, *(self._symbols[place] for place in operands))
            for place, partial in zip(operands, partials, strict=True):
                for key, slope in self._slopes[place].items():
                    term = _product(partial, slope)
                    slopes[key] = slopes[key] + term if key in slopes else term
        return slopes

    def _program_of(self, results: dict[int, Any]) -> Program:
        places = tuple((position, self._tape.lift(value).place) for position, value in results.items())
        return Program(tuple(self._tape.symbols), places)

    def jacobian(self) -> Program:
        """A row for each rate, with a column for each state and a last one for the time."""
        width = len(self._program.results) + 1
        entries = ((row, *entry) for row, place in self._program.results for entry in self._slopes[place].items())
        return self._program_of({row * width + key % width: slope for row, key, slope in entries})

    def proportional(self) -> list[bool]:
        """For each state, whether every term of its rate has it as a factor."""
        factors: list[set[int]] = []
        for operation, *operands in self._program.nodes:
            if operation in LEAVES:
                factors.append(set(operands) if operation == "state" else set())
            elif operation == "multiply":
                factors.append(factors[operands[0]] | factors[operands[1]])
            elif operation in ("add", "subtract", "where"):
                factors.append(factors[operands[-2]] & factors[operands[-1]])
            else:
                factors.append(factors[operands[0]] if operation == "divide" else set())
        return [state in factors[place] for state, place in self._program.results]

    def switches(self) -> Program:
        """When each comparison or floor next changes, if it is of something piecewise linear in the time alone."""
        time: Any = self._tape.record("time")
        linear: list[bool] = []
        found = []
        for place, (operation, *operands) in enumerate(self._program.nodes):
            if operation in LEAVES:
                linear.append(operation != "state")
                continue
            moving = [_TIME in self._slopes[operand] for operand in operands]
            keeps_linear = (
                operation in ("add", "subtract", "where", "floor", *COMPARISONS)
                or not any(moving)
                or (operation == "multiply" and not all(moving))
                or (operation == "divide" and not moving[1])
            )
            linear.append(keeps_linear and all(linear[operand] for operand in operands))
            if linear[place] and any(moving) and operation in ("floor", *COMPARISONS):
                values = [self._symbols[operand] for operand in operands]
                slopes: list[Any] = [self._tape.lift(self._slopes[operand].get(_TIME, 0.0)) for operand in operands]
                if operation == "floor":
                    values, slopes = [values[0], self._symbols[place] + (slopes[0] > 0)], [slopes[0], 0.0]
                found.append(time + (values[1] - values[0]) / (slopes[0] - slopes[1]))
        return self._program_of(dict(enumerate(found)))
