"""A copy of a user's function in which calls that need plain numbers, such as `math.exp`, also take symbols.

The function itself, its module and the libraries are left as they are.
"""

import builtins
import functools
import sys
from collections.abc import Callable
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from torchkoh.ode.expressions import OPERATIONS, Symbol, elementwise, interpolate

_NUMERICAL = ("math", "numpy", "scipy", "torch")
_LIBRARIES = frozenset((*_NUMERICAL, "pandas", "torchkoh", *sys.stdlib_module_names))
_CONVERSIONS = ("array", "asarray", "tensor", "as_tensor")
_ALLOCATIONS = {"zeros": 0.0, "empty": 0.0, "ones": 1.0}


def _symbolic(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_symbolic, value))
    return isinstance(value, Symbol) or (isinstance(value, np.ndarray) and value.dtype == object)


def _library_call(function: Callable[..., Any], name: str, *operands: Any, **options: Any) -> Any:
    symbolic = _symbolic(operands)
    if (allocated := name.removesuffix("_like")) in _ALLOCATIONS:
        shape = np.shape(operands[0]) if allocated != name else tuple(function(*operands, **options).shape)
        return np.full(shape, _ALLOCATIONS[allocated], dtype=object)
    if not symbolic:
        return function(*operands, **options)
    if name in _CONVERSIONS:
        convert: Any = np.array if name == "array" else np.asarray
        return operands[0] if isinstance(operands[0], Symbol) else convert(operands[0], dtype=object)
    if name == "interp":
        return interpolate(*operands, **options)
    return elementwise(name, *operands, **options)


def _extreme(original: Callable[..., Any], name: str, *values: Any, **options: Any) -> Any:
    items = tuple(values[0]) if len(values) == 1 else values
    return functools.reduce(OPERATIONS[name], items) if _symbolic(items) and not options else original(items, **options)


class _FloatType(type):
    dtype = np.dtype(float)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, float | Symbol)

    def __call__(cls, value: Any = 0.0) -> Any:
        return value if isinstance(value, Symbol) else float(value)


_BUILTINS = vars(builtins) | {
    "max": functools.partial(_extreme, max, "maximum"),
    "min": functools.partial(_extreme, min, "minimum"),
    "float": _FloatType("float", (), {}),
}
_REPLACED = frozenset((*OPERATIONS, *_CONVERSIONS, *_ALLOCATIONS, *(f"{name}_like" for name in _ALLOCATIONS), "interp"))


class _Module:
    def __init__(self, module: ModuleType, copies: dict[int, Any]) -> None:
        self.__module, self.__copies = module, copies

    def __getattr__(self, name: str) -> Any:
        return _rebound(getattr(self.__module, name), self.__copies)


def _names(code: CodeType) -> list[str]:
    inner = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant)]
    return [*code.co_names, *inner]


def _copy(function: FunctionType, copies: dict[int, Any]) -> FunctionType:
    scope: dict[str, Any] = {"__builtins__": _BUILTINS, "__name__": function.__module__}
    cells = tuple(CellType() for _ in function.__closure__ or ())
    copy = FunctionType(function.__code__, scope, function.__name__, function.__defaults__, cells)
    copy.__kwdefaults__, copy.__dict__ = function.__kwdefaults__, dict(function.__dict__)
    copies[id(function)] = copy
    for name in _names(function.__code__):
        if name in function.__globals__:
            scope[name] = _rebound(function.__globals__[name], copies)
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        cell.cell_contents = _rebound(original.cell_contents, copies)
    return copy


def _rebound(value: Any, copies: dict[int, Any]) -> Any:
    """The value, or its stand-in. `copies` holds the functions that were met before, which may call each other."""
    if isinstance(value, ModuleType):
        package = value.__name__.partition(".")[0]
        return _Module(value, copies) if package in _NUMERICAL or package not in _LIBRARIES else value
    if not callable(value) or isinstance(value, type):
        return value
    if isinstance(value, functools.partial):
        return functools.partial(_rebound(value.func, copies), *value.args, **value.keywords)
    if isinstance(value, MethodType):
        return MethodType(_rebound(value.__func__, copies), value.__self__)
    value = getattr(value, "py_func", value)  # What numba has compiled.
    package, name = str(getattr(value, "__module__", "")).partition(".")[0], getattr(value, "__name__", "")
    if package in _NUMERICAL and name in _REPLACED:
        return functools.partial(_library_call, value, name)
    if package in _LIBRARIES or isinstance(value, BuiltinFunctionType) or not isinstance(value, FunctionType):
        return value
    return copies.get(id(value)) or _copy(value, copies)


def traceable(function: Any) -> Callable[..., Any]:
    """The stand-in for a function, or for an object that is called like one."""
    method = type(function).__call__
    return _rebound(MethodType(method, function) if isinstance(method, FunctionType) else function, {})
