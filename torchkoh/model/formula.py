"""Formulas: arithmetic that is parsed and evaluated step by step, and never executed as Python."""

import ast
import functools
import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchkoh.errors import InputError, listing, suggestion

MOST_CHARACTERS = 4000
MOST_DEPTH = 200

_UNARY = "abs sqrt exp expm1 log log1p log2 log10 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc"
FUNCTIONS: dict[str, tuple[Callable[..., Tensor], int]] = {
    **{name: (getattr(torch, name), 1) for name in (*_UNARY.split(), "lgamma", "sigmoid", "sign", "floor", "ceil")},
    **{name: (getattr(torch, name), 2) for name in ("atan2", "hypot", "pow")},
    "ln": (torch.log, 1),
    "min": (torch.minimum, 2),
    "max": (torch.maximum, 2),
    "where": (lambda condition, yes, no: torch.where(condition != 0, yes, no), 3),
}
_OPERATORS: dict[str, tuple[Callable[..., Tensor], int]] = {
    "Add": (torch.add, 2),
    "Sub": (torch.sub, 2),
    "Mult": (torch.mul, 2),
    "Div": (torch.div, 2),
    "Pow": (torch.pow, 2),
    "USub": (torch.neg, 1),
    "UAdd": (torch.positive, 1),
    "Lt": (lambda left, right: (left < right).double(), 2),
    "LtE": (lambda left, right: (left <= right).double(), 2),
    "Gt": (lambda left, right: (left > right).double(), 2),
    "GtE": (lambda left, right: (left >= right).double(), 2),
}
_OPERATIONS = FUNCTIONS | _OPERATORS
_WORD = re.compile(r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|[^\W\d]\w*")
_ALLOWED = "Use numbers, names, + - * / ^, brackets, and functions such as sqrt(x)."

Step = tuple[str, Any]
"""("number", value), ("name", name) or ("apply", operation), in the order of a stack machine."""


def _steps(node: ast.expr, words: Mapping[str, str | float], depth: int = 0) -> list[Step]:
    if depth > MOST_DEPTH:
        raise RecursionError
    operands: list[ast.expr]
    match node:
        case ast.Name(id=mark):
            return [("name" if isinstance(words[mark], str) else "number", words[mark])]
        case ast.UnaryOp(op=sign, operand=operand):
            operation, operands = type(sign).__name__, [operand]
        case ast.BinOp(left=left, op=operator, right=right):
            operation, operands = type(operator).__name__, [left, right]
        case ast.Compare(left=left, ops=[comparison], comparators=[right]):
            operation, operands = type(comparison).__name__, [left, right]
        case ast.Call(func=ast.Name(id=mark), args=operands, keywords=[]) if isinstance(words[mark], str):
            operation = str(words[mark])
            if operation not in FUNCTIONS:
                hint = suggestion(operation.lower(), FUNCTIONS) or f" The functions are {listing(FUNCTIONS, 50)}."
                raise InputError(f"{operation!r} is not a function. To multiply, write {operation} * (...).{hint}")
            if len(operands) != (wanted := FUNCTIONS[operation][1]):
                raise InputError(f"{operation} takes {wanted} argument(s), not {len(operands)}.")
        case _:
            raise SyntaxError
    if operation not in _OPERATIONS:
        raise SyntaxError
    return [*(step for operand in operands for step in _steps(operand, words, depth + 1)), ("apply", operation)]


def parse_formula(text: str) -> tuple[Step, ...]:
    """Check a formula, and return the steps that evaluate it."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"A formula may have {MOST_CHARACTERS:,} characters, not {len(text):,}. Use a Python file.")
    if stray := re.search(r"[^\s+\-*/^(),<>=]", _WORD.sub("", text)):
        raise InputError(f"A formula cannot hold {stray[0]!r}. {_ALLOWED}")
    words: dict[str, str | float] = {}

    def mark(word: re.Match[str]) -> str:
        # Python's parser sees only marks, so `lambda` and `µ` are names like any other.
        words[name := f"word{len(words)}"] = float(word[0]) if word["number"] else word[0]
        return f" {name} "

    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(_WORD.sub(mark, text).replace("^", "**").split()), mode="eval")
        return tuple(_steps(tree.body, words))
    except SyntaxError:
        hint = "Give only the right-hand side." if re.search(r"(?<![<>])=", text) else "Write 2 * x, not 2x."
        raise InputError(f"Cannot read {text!r:.80} as arithmetic. {_ALLOWED} {hint}") from None
    except (RecursionError, MemoryError):
        raise InputError(f"A formula may be at most {MOST_DEPTH} operations deep. Use a Python file.") from None


def evaluate(
    program: Sequence[Step],
    values: Mapping[str, Any],
    operation: Callable[[str], Callable[..., Any]],
    convert: Callable[[Any], Any] = lambda value: value,
) -> Any:
    """Follow the steps, with the function that `operation` gives for each name."""
    stack: list[Any] = []
    for kind, content in program:
        if kind == "apply":
            count = _OPERATIONS[content][1]
            stack[-count:] = [operation(content)(*stack[-count:])]
        else:
            stack.append(convert(values[content] if kind == "name" else content))
    return stack[0]


def _on_torch(name: str) -> Callable[..., Tensor]:
    return _OPERATIONS[name][0]


class Formula:
    """A model's function, from a formula for each output. `pi` is the constant unless a value is passed for it."""

    def __init__(self, texts: Mapping[str, str]) -> None:
        self.texts = dict(texts)
        self._programs = {output: parse_formula(text) for output, text in texts.items()}
        # Stored runs know a function by its name and code, and all formulas have the same code.
        self.__name__ = "; ".join(f"{output} = {''.join(text.split())}" for output, text in sorted(texts.items()))

    def __repr__(self) -> str:
        return f"Formula({self.texts!r})"

    @property
    def names(self) -> list[str]:
        """Every name that is used as a value, in order of first use."""
        steps = (step for program in self._programs.values() for step in program)
        return list(dict.fromkeys(name for kind, name in steps if kind == "name"))

    def __call__(self, /, **values: Any) -> dict[str, Tensor]:
        device = next((value.device for value in values.values() if isinstance(value, Tensor)), None)
        tensor = functools.partial(torch.as_tensor, dtype=torch.float64, device=device)
        known = {"pi": math.pi, **values}
        return {output: evaluate(program, known, _on_torch, tensor) for output, program in self._programs.items()}
