"""Symbols that stand in for numbers, and the tape on which arithmetic with them is recorded."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Node: TypeAlias = tuple[Any, ...]
"""An operation and the places of its operands on the tape; or ("number", hexadecimal), ("time",), ("state", index)
or ("argument", index)."""

LEAVES = ("number", "time", "state", "argument")
COMPARISONS = ("less", "less_equal", "equal")
"""They give 1 or 0."""
_UNARY = "fabs floor sqrt cbrt exp expm1 log log1p log2 log10 sin cos tan asin acos atan sinh cosh tanh asinh acosh"
C_FUNCTIONS = (*_UNARY.split(), "atanh", "erf", "erfc", "lgamma", "pow", "atan2", "hypot")
_MOST_KNOTS = 200
"""Of a table that `numpy.interp` is given. Each adds to the cost of every evaluation."""


class UntraceableError(TypeError):
    """The function does something that a tape cannot record."""


class Tape:
    """Each distinct operation once, after its operands.

    Attributes:
        decisions: The answer given to each `if` on the present path through the function, by its condition's place.
    """

    def __init__(self, most_decisions: int) -> None:
        self.symbols: dict[Node, Symbol] = {}
        self.decisions: dict[int, bool] = {}
        self.most_decisions = most_decisions

    def record(self, *node: Any) -> "Symbol":
        if (symbol := self.symbols.get(node)) is None:
            symbol = self.symbols[node] = Symbol(self, len(self.symbols))
        return symbol

    def lift(self, value: Any) -> "Symbol":
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if type(value) is not Symbol:
            return self.record("number", float(value).hex())
        if value.tape is not self:
            raise UntraceableError("it keeps values from one call to the next")
        return value

    def apply(self, operation: str, *operands: Any) -> "Symbol":
        return self.record(operation, *[self.lift(operand).place for operand in operands])


def _primitive(operation: str) -> Callable[..., Any]:
    def apply(*operands: Any) -> Any:
        for operand in operands:
            if type(operand) is Symbol:
                return operand.tape.apply(operation, *operands)
        return _ON_NUMBERS[operation](*operands)

    return apply


def _power(base: Any, exponent: Any) -> Any:
    if type(exponent) is not Symbol and exponent in (1, 2, 3, 4):
        return functools.reduce(operator.mul, [base] * int(exponent))
    return _primitive("pow")(base, exponent)


def _clip(value: Any, low: Any = None, high: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for name, bound in (("maximum", low), ("maximum", min), ("minimum", high), ("minimum", max)):
        value = value if bound is None else OPERATIONS[name](value, bound)
    return value


def interpolate(value: Any, knots: Sequence[Any], levels: Sequence[Any]) -> Any:
    if len(knots) > _MOST_KNOTS:
        raise UntraceableError(f"it interpolates over {_MOST_KNOTS} points, which are better given as an input")
    result = levels[0]
    for low, high, first, last in zip(knots, knots[1:], levels, levels[1:], strict=False):
        result = where(value < low, result, first + (last - first) / (high - low) * (value - low))
    return where(value < knots[-1], result, levels[-1])


_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    **{name: getattr(math, name) for name in C_FUNCTIONS},
    **{name: getattr(np, name) for name in ("add", "subtract", "multiply", "divide", *COMPARISONS)},
    "where": lambda condition, yes, no: yes if condition else no,
}
where = _primitive("where")
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: _primitive(name) for name in _ON_NUMBERS},
    "pow": _power,
    "negative": lambda x: -1.0 * x,
    "positive": lambda x: x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "exp2": lambda x: 2.0**x,
    "ceil": lambda x: -OPERATIONS["floor"](-x),
    "floor_divide": lambda x, y: OPERATIONS["floor"](x / y),
    "remainder": lambda x, y: x - y * (x // y),
    "greater": lambda x, y: OPERATIONS["less"](y, x),
    "greater_equal": lambda x, y: OPERATIONS["less_equal"](y, x),
    "not_equal": lambda x, y: 1 - (x == y),
    "logical_and": lambda x, y: (x != 0) * (y != 0),
    "logical_or": lambda x, y: 1 - (x == 0) * (y == 0),
    "logical_not": lambda x: x == 0,
    "maximum": lambda x, y: where(x < y, y, x),
    "minimum": lambda x, y: where(y < x, y, x),
    "clip": _clip,
    "relu": lambda x: where(x < 0, 0.0, x),
    "sign": lambda x: where(x < 0, -1.0, x > 0),
    "heaviside": lambda x, middle: where(x == 0, middle, x > 0),
    "sigmoid": lambda x: 1 / (1 + OPERATIONS["exp"](-x)),
    "radians": lambda x: x * (math.pi / 180),
    "degrees": lambda x: x * (180 / math.pi),
}
"""By their names in numpy, math, torch and scipy.special, as functions of symbols and numbers."""
_SYNONYMS = {
    "fabs": "abs absolute",
    "pow": "power float_power",
    "multiply": "mul",
    "subtract": "sub",
    "divide": "div true_divide",
    "negative": "neg",
    "clip": "clamp",
    "sigmoid": "expit",
    "lgamma": "gammaln",
    "radians": "deg2rad",
    "degrees": "rad2deg",
    "logical_and": "bitwise_and",
    "logical_or": "bitwise_or",
    "logical_not": "invert",
    **{name: f"arc{name[1:]}" for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh", "atan2")},
}
OPERATIONS |= {synonym: OPERATIONS[name] for name, synonyms in _SYNONYMS.items() for synonym in synonyms.split()}


def elementwise(name: str, *operands: Any, **options: Any) -> Any:
    """Apply an operation to symbols, numbers, or arrays of them."""
    if name not in OPERATIONS:
        raise UntraceableError(f"it calls {name}")
    operation = functools.partial(OPERATIONS[name], **options) if options else OPERATIONS[name]
    if not any(getattr(operand, "ndim", 0) or isinstance(operand, list | tuple) for operand in operands):
        return operation(*[operand.item() if hasattr(operand, "item") else operand for operand in operands])
    return np.frompyfunc(operation, len(operands), 1)(*(np.array(operand, dtype=object) for operand in operands))


class Symbol:
    """A value on a tape. An `if` on it takes the branch that the tape has decided on, or else the first.

    Its operators and its other methods are those of `OPERATIONS`.
    """

    __slots__ = ("place", "tape")
    shape, ndim = (), 0

    def __init__(self, tape: Tape, place: int) -> None:
        self.tape, self.place = tape, place

    def __bool__(self) -> bool:
        if len(self.tape.decisions) > self.tape.most_decisions:
            raise UntraceableError("it has too many branches, or a loop that ends on a value")
        return self.tape.decisions.setdefault(self.place, True)

    def __float__(self) -> float:
        raise UntraceableError("it passes a value to code that needs a plain number")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or set(options) - {"out"}:
            raise UntraceableError(f"it calls {ufunc.__name__} with options")
        result = elementwise(ufunc.__name__, *operands)
        for target in options.get("out", ()):
            target[...] = result
            return target
        return result

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, operands: Any = (), options: Any = None) -> Any:
        if function.__name__ == "stack":
            return np.array(operands[0], dtype=object)
        return elementwise(function.__name__.removeprefix("special_"), *operands, **(options or {}))


def _method(name: str, *, reflected: bool = False) -> Callable[..., Any]:
    operation = OPERATIONS[name]

    def method(self: Symbol, *others: Any, **options: Any) -> Any:
        operands = (*others, self) if reflected else (self, *others)
        if others and not isinstance(others[0], Symbol | float | int):
            return elementwise(name, *operands, **options)
        return operation(*operands, **options)

    return method


def _add_methods() -> None:
    """numpy applies a function to an array of objects by calling each one's method of that name."""
    both_ways = {"add": "add", "sub": "sub", "mul": "mul", "truediv": "div", "pow": "pow", "mod": "remainder"}
    both_ways |= {"floordiv": "floor_divide", "and": "logical_and", "or": "logical_or"}
    others = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal"}
    others |= {"ne": "not_equal", "neg": "neg", "pos": "positive", "abs": "abs", "invert": "invert"}
    methods = {name: _method(name) for name in OPERATIONS if name != "where"}
    methods |= {f"__{special}__": _method(name) for special, name in (both_ways | others).items()}
    methods |= {f"__r{special}__": _method(name, reflected=True) for special, name in both_ways.items()}
    for name, method in (methods | {"__hash__": None}).items():
        setattr(Symbol, name, method)


_add_methods()
