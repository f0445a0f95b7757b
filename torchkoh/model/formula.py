"""Formulas: arithmetic that is parsed and evaluated step by step, and never executed as Python."""

import ast
import functools
import math
import operator
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkoh.errors import InputError, listing, suggestion

MOST_CHARACTERS = 4000
MOST_DEPTH = 200
_MOST_STEPS = 4 * MOST_CHARACTERS
"""A chained comparison repeats its middle, so nested ones could grow without bound."""

_UNARY = "abs sqrt exp expm1 log log1p log2 log10 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc"
FUNCTIONS: dict[str, tuple[Callable[..., Tensor], int]] = {
    **{name: (getattr(torch, name), 1) for name in (*_UNARY.split(), "lgamma", "sigmoid", "sign", "floor", "ceil")},
    **{name: (getattr(torch, name), 2) for name in ("atan2", "hypot", "pow")},
    **{name: (getattr(torch, name), 1) for name in ("real", "angle")},
    "imag": (lambda value: value.imag if value.is_complex() else 0 * value, 1),
    "conj": (torch.conj_physical, 1),
    "ln": (torch.log, 1),
    "min": (torch.minimum, 2),
    "max": (torch.maximum, 2),
    "where": (lambda condition, yes, no: torch.where(condition != 0, yes, no), 3),
}
CONDITIONS: dict[str, Callable[[Any, Any], Any]] = {
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "And": lambda left, right: (left != 0) * (right != 0),
    "Or": lambda left, right: abs(left) + abs(right) > 0,
}
"""In a formula, each gives 1 or 0."""
_OPERATORS: dict[str, tuple[Callable[..., Tensor], int]] = {
    "Add": (torch.add, 2),
    "Sub": (torch.sub, 2),
    "Mult": (torch.mul, 2),
    "Div": (torch.div, 2),
    "Pow": (torch.pow, 2),
    "USub": (torch.neg, 1),
    "UAdd": (torch.positive, 1),
    **{name: (lambda *sides, test=test: test(*sides).double(), 2) for name, test in CONDITIONS.items()},
}
_OPERATIONS = FUNCTIONS | _OPERATORS
_WORD = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(?P<imaginary>j\b)?|(?P<label>'[^']*'|"[^"]*")"""
    r"|(?P<name>[^\W\d]\w*)(?:\s*\[\s*(?P<index>[0-9]+)\s*\])?"
)
_ALLOWED = "Use numbers, names, + - * / ^, brackets, and functions such as sqrt(x)."

Step = tuple[str, Any]
"""One of a stack machine: ("number", value), ("name", name), ("element", (name, index)), ("label", (name, label)) for
whether a text input has that label, or ("apply", operation)."""


def _compared(left: ast.expr, test: ast.cmpop, right: ast.expr, words: Mapping[str, Step], depth: int) -> list[Step]:
    operation = type(test).__name__
    sides = dict(words[side.id] for side in (left, right) if isinstance(side, ast.Name))
    if set(sides) == {"name", "text"} and operation in ("Eq", "NotEq"):
        return [("label", (sides["name"], sides["text"])), ("number", 1.0), ("apply", operation)]
    if operation not in CONDITIONS:
        raise SyntaxError
    return [*_steps(left, words, depth), *_steps(right, words, depth), ("apply", operation)]


def _joined(parts: Sequence[list[Step]], operation: str) -> list[Step]:
    if sum(map(len, parts)) > _MOST_STEPS:
        raise RecursionError
    return [*parts[0], *(step for part in parts[1:] for step in (*part, ("apply", operation)))]


def _steps(node: ast.expr, words: Mapping[str, Step], depth: int = 0) -> list[Step]:
    if depth > MOST_DEPTH:
        raise RecursionError
    operands: list[ast.expr]
    match node:
        case ast.Name(id=mark) | ast.Call(args=[ast.Name(id=mark), *_]) if words[mark][0] == "text":
            raise InputError("A formula cannot hold text, except to compare an input, as in material == 'steel'.")
        case ast.Name(id=mark):
            return [words[mark]]
        case ast.UnaryOp(op=sign, operand=operand):
            operation, operands = type(sign).__name__, [operand]
        case ast.BinOp(left=left, op=sign, right=right):
            operation, operands = type(sign).__name__, [left, right]
        case ast.BoolOp(op=junction, values=operands):
            return _joined([_steps(operand, words, depth + 1) for operand in operands], type(junction).__name__)
        case ast.Compare(left=left, ops=tests, comparators=operands):
            links = zip([left, *operands], tests, operands, strict=False)
            return _joined([_compared(*link, words, depth + 1) for link in links], "And")
        case ast.Call(func=ast.Name(id=mark), args=operands, keywords=[]) if words[mark][0] == "name":
            operation = words[mark][1]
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


def _meaning(word: re.Match[str]) -> Step:
    if word["number"]:
        return "number", complex(0, float(word["number"])) if word["imaginary"] else float(word["number"])
    if word["label"]:
        return "text", word["label"][1:-1].strip()
    return ("element", (word["name"], int(word["index"]))) if word["index"] else ("name", word["name"])


def parse_formula(text: str) -> tuple[Step, ...]:
    """Check a formula, and return the steps that evaluate it."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"A formula may have {MOST_CHARACTERS:,} characters, not {len(text):,}. Use a Python file.")
    signs = _WORD.sub(" ", text)
    if stray := re.search(r"[^\s+\-*/^(),<>=!]|!(?!=)", signs):
        hint = " An element of a vector is written as k[0]." if stray[0] in "[]" else ""
        raise InputError(f"A formula cannot hold {stray[0]!r}. {_ALLOWED}{hint}")
    words: dict[str, Step] = {}
    after_value = -1

    def mark(word: re.Match[str]) -> str:
        # Python's parser sees only marks, so `lambda` and `µ` are names like any other. So is `or`, where one is due.
        nonlocal after_value
        before = text[: word.start()].rstrip()
        if word[0] in ("and", "or") and (len(before) == after_value or before.endswith(")")):
            return f" {word[0]} "
        words[name := f"word{len(words)}"], after_value = _meaning(word), word.end()
        return f" {name} "

    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(_WORD.sub(mark, text).replace("^", "**").split()), mode="eval")
        return tuple(_steps(tree.body, words))
    except SyntaxError:
        hint = "Give only the right-hand side." if re.search(r"(?<![<>=!])=(?!=)", signs) else "Write 2 * x, not 2x."
        raise InputError(f"Cannot read {text!r:.80} as arithmetic. {_ALLOWED} {hint}") from None
    except (RecursionError, MemoryError):
        raise InputError(f"A formula may be at most {MOST_DEPTH} operations deep. Use a Python file.") from None


def evaluate(
    program: Sequence[Step],
    values: Mapping[str, Any],
    operation: Callable[[str], Callable[..., Any]],
    convert: Callable[[Any], Any] = lambda value: value,
    has_label: Callable[[Any, str], Any] = lambda texts, label: np.asarray(texts) == label,
) -> Any:
    """Follow the steps, with the function that `operation` gives for each name."""
    stack: list[Any] = []
    for kind, content in program:
        if kind == "apply":
            count = _OPERATIONS[content][1]
            stack[-count:] = [operation(content)(*stack[-count:])]
        elif kind == "element":
            stack.append(convert(values[content[0]][content[1]]))
        elif kind == "label":
            stack.append(convert(has_label(values[content[0]], content[1])))
        else:
            stack.append(convert(values[content] if kind == "name" else content))
    return stack[0]


def _on_torch(name: str) -> Callable[..., Tensor]:
    return _OPERATIONS[name][0]


def _as_tensor(value: Any, device: torch.device | None = None) -> Tensor:
    dtype = torch.complex128 if isinstance(value, complex) else torch.float64
    return torch.as_tensor(value, dtype=dtype, device=device)


def _require_evaluable(program: Sequence[Step]) -> None:
    """Complex numbers have no order, and some functions do not take them."""
    numbers = [step if step[0] in ("apply", "number") else ("number", 1.0) for step in program]
    try:
        evaluate(numbers, {}, _on_torch, _as_tensor)
    except (RuntimeError, TypeError):
        raise InputError(
            "A complex value is compared, or given to a function of real numbers. Take its real(), imag(), abs() or "
            "angle() first."
        ) from None


class Formula:
    """A model's function, from a formula for each output. `pi` is the constant unless a value is passed for it."""

    _named_in_full = True
    """Stored runs know it by its name alone, since the code that evaluates it changes between releases."""

    def __init__(self, texts: Mapping[str, str]) -> None:
        self.texts = dict(texts)
        self._programs = {output: parse_formula(text) for output, text in texts.items()}
        self.__name__ = "; ".join(f"{output} = {''.join(text.split())}" for output, text in sorted(texts.items()))
        for program in self._programs.values() if self.is_complex else ():
            _require_evaluable(program)
        if both := [name for name in self.labels if name in self._contents("name")]:
            raise InputError(f"{both[0]!r} is compared with a label, so it is text, and cannot also be a number.")

    def __repr__(self) -> str:
        return f"Formula({self.texts!r})"

    def _contents(self, *kinds: str) -> list[Any]:
        return [content for program in self._programs.values() for kind, content in program if kind in kinds]

    @property
    def names(self) -> list[str]:
        """Every name that is used as a value, in order of first use."""
        used = self._contents("name", "element", "label")
        return list(dict.fromkeys(own if isinstance(own, str) else own[0] for own in used))

    @property
    def labels(self) -> dict[str, list[str]]:
        """Those with which each text input is compared."""
        pairs = self._contents("label")
        return {name: [label for own, label in pairs if own == name] for name, _ in pairs}

    @property
    def is_complex(self) -> bool:
        return any(isinstance(number, complex) for number in self._contents("number"))

    @property
    def is_condition(self) -> bool:
        return all(program[-1] in [("apply", name) for name in CONDITIONS] for program in self._programs.values())

    def require_vectors(self, vectors: Mapping[str, Sequence[str]]) -> None:
        """Check that exactly these names are indexed, and only as far as their elements go."""
        if whole := [name for name in self._contents("name") if name in vectors]:
            raise InputError(f"{whole[0]!r} is a vector. Write one of its elements, as in {whole[0]}[0].")
        for name, index in self._contents("element"):
            if name not in vectors:
                raise InputError(
                    f"{name}[{index}] needs {name!r} to be a vector. Give it a list of priors, or write {name}{index}."
                )
            if index >= len(vectors[name]):
                raise InputError(f"There is no {name}[{index}]. The elements count from 0: {listing(vectors[name])}.")

    def require_labels(self, known: Mapping[str, Sequence[str]]) -> None:
        """Check the formulas against the labels of the inputs that are text. A misspelt one would never match."""
        if numbers := [name for name in self._contents("name") if name in known]:
            name = numbers[0]
            raise InputError(f"{name!r} holds text. Compare it with a label, as in {name} == {known[name][0]!r}.")
        for name, label in self._contents("label"):
            if name not in known:
                raise InputError(f"{name!r} is not an input that holds text. Compare it with a number, without quotes.")
            if label not in known[name]:
                hint = suggestion(label, known[name])
                raise InputError(f"{name!r} is never {label!r}. Its labels are {listing(known[name])}.{hint}")

    def __call__(self, /, **values: Any) -> dict[str, Tensor]:
        device = next((value.device for value in values.values() if isinstance(value, Tensor)), None)
        tensor, known = functools.partial(_as_tensor, device=device), {"pi": math.pi, **values}
        return {output: evaluate(program, known, _on_torch, tensor) for output, program in self._programs.items()}
