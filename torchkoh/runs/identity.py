"""Telling one model from another without running either. Priors play no part: a run does not depend on them."""

import dis
import functools
import hashlib
import json
import sys
from collections.abc import Mapping
from types import CodeType, FunctionType
from typing import TYPE_CHECKING, Any

from torchkoh.runs.command import Command

if TYPE_CHECKING:
    from torchkoh.model.definition import Model

_NAMES = ("inputs", "parameters", "outputs")
_WITH_OPERAND = frozenset((*dis.hasconst, *dis.hasname, *dis.haslocal, *dis.hasfree, *dis.hascompare))


def _constant(value: Any) -> Any:
    if isinstance(value, CodeType):
        return _steps(value)
    return sorted(map(repr, value)) if isinstance(value, frozenset) else repr(value)


def _steps(code: CodeType) -> list[Any]:
    """The names, constants and operators in order, which comments, layout and the file's name do not change."""
    steps = []
    for step in dis.get_instructions(code):
        if step.opcode in _WITH_OPERAND:
            steps.append(_constant(step.argval))
        elif step.opname.startswith(("BINARY_", "UNARY_")):
            steps.append([step.opname, step.arg])
    return steps


def _numbers(values: Mapping[str, Any]) -> list[Any]:
    return sorted((name, repr(float(value))) for name, value in values.items() if isinstance(value, int | float))


def _code(function: Any) -> Any:
    if isinstance(function, functools.partial):
        positional = {str(index): value for index, value in enumerate(function.args)}
        return [_code(function.func), _numbers(positional | function.keywords)]
    if hasattr(type(function), "_parts"):
        return [_code(part) if callable(part) else part for part in function._parts()]
    if hasattr(function, "__wrapped__"):
        return _code(function.__wrapped__)
    if not isinstance(function, FunctionType):
        method = getattr(function, "__func__", None) or getattr(type(function), "forward", type(function).__call__)
        return _code(method) if isinstance(method, FunctionType) else None
    code = function.__code__
    defaults = dict(zip(code.co_varnames[: code.co_argcount][::-1], (function.__defaults__ or ())[::-1], strict=False))
    cells = dict(zip(code.co_freevars, (cell.cell_contents for cell in function.__closure__ or ()), strict=True))
    steps = list(dis.get_instructions(code))
    outer = cells | {
        step.argval: function.__globals__.get(step.argval) for step in steps if step.opname == "LOAD_GLOBAL"
    }
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    constants = {name: value for name, value in outer.items() if name not in written}
    return [_steps(code), _numbers(constants | defaults | (function.__kwdefaults__ or {}))]


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def identify(model: "Model") -> dict[str, Any]:
    """The names, and marks of the function. Two models are compared by the marks that both have.

    A mark's key stands for the way in which it is computed, so a new way needs a new key.
    """
    function, marks = model.function, {}
    if isinstance(function, Command):
        marks = {"name": "Command", "command": _digest(function._identity())}
    elif getattr(function, "_named_in_full", False):
        marks = {"name": getattr(function, "__name__", "")}
    elif function is not None:
        name = getattr(function, "__name__", type(function).__name__)
        marks = {"name": name, f"code-{sys.implementation.cache_tag}": _digest(_code(function))}
    return {**{part: sorted(getattr(model, part)) for part in _NAMES}, "function": marks}


def difference(stored: Mapping[str, Any], current: Mapping[str, Any]) -> str | None:
    """Name a part in which two identities differ, if there is one."""
    if parts := [part for part in _NAMES if stored[part] != current[part]]:
        return parts[0]
    same = all(stored["function"].get(key, mark) == mark for key, mark in current["function"].items())
    return None if same else "function"
