"""Turning a program into machine code, with the LLVM that numba brings."""

import ctypes
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import binding, ir

from torchkoh.ode.expressions import LEAVES
from torchkoh.ode.tracing import Program

PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_double, *[ctypes.POINTER(ctypes.c_double)] * 3)
"""Of the time, the states, the arguments and the results."""
_DOUBLE = ir.DoubleType()
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}
_INSTRUCTIONS = ("fabs", "floor", "sqrt")
_KEPT = 64
"""How many compiled programs a process remembers."""


@dataclass(frozen=True)
class Native:
    """A function that compiled code can call, with whatever owns its memory."""

    function: Callable[..., None]
    owner: Any = None

    @functools.cached_property
    def address(self) -> int:
        pointer: Any = self.function
        return ctypes.cast(pointer, ctypes.c_void_p).value or 0


def _needed(program: Program) -> list[int]:
    places = {place for _, place in program.results}
    for place in reversed(range(len(program.nodes))):
        if place in places and program.nodes[place][0] not in LEAVES:
            places.update(program.nodes[place][1:])
    return sorted(places)


def _operation(builder: ir.IRBuilder, name: str, operands: list[Any]) -> Any:
    if name in _ARITHMETIC:
        return getattr(builder, _ARITHMETIC[name])(*operands)
    if name in _COMPARISONS:
        return builder.uitofp(builder.fcmp_ordered(_COMPARISONS[name], *operands), _DOUBLE)
    if name == "where":
        return builder.select(builder.fcmp_unordered("!=", operands[0], _DOUBLE(0)), *operands[1:])
    name, kind = f"llvm.{name}.f64" if name in _INSTRUCTIONS else name, [_DOUBLE] * len(operands)
    function = builder.module.globals.get(name) or ir.Function(builder.module, ir.FunctionType(_DOUBLE, kind), name)
    return builder.call(function, operands)


def _module(program: Program) -> ir.Module:
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_DOUBLE, *[_DOUBLE.as_pointer()] * 3]), "program")
    builder, (time, states, arguments, results) = ir.IRBuilder(function.append_basic_block()), function.args

    def element(array: Any, index: int) -> Any:
        return builder.gep(array, [ir.IntType(64)(index)])

    values: dict[int, Any] = {}
    for place in _needed(program):
        match program.nodes[place]:
            case ("time",):
                values[place] = time
            case ("number", digits):
                values[place] = _DOUBLE(float.fromhex(digits))
            case ("state" | "argument" as kind, index):
                values[place] = builder.load(element(states if kind == "state" else arguments, index))
            case (name, *operands):
                values[place] = _operation(builder, name, [values[operand] for operand in operands])
    for position, place in program.results:
        builder.store(values[place], element(results, position))
    builder.ret_void()
    return module


@functools.lru_cache(maxsize=_KEPT)
def compile_program(program: Program) -> Native:
    """Positions of the results that the program does not name are left as they were."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(_module(program))), machine)
    engine.finalize_object()
    return Native(PROTOTYPE(engine.get_function_address("program")), engine)
