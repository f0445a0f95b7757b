"""The user's rates or observations as something that the compiled loops can call."""

import functools
import math
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchkoh.errors import alert, listing
from torchkoh.ode.arguments import Call, StatementError
from torchkoh.ode.expressions import Array, Tape, UntraceableError
from torchkoh.ode.machine_code import PROTOTYPE, Native, compile_program
from torchkoh.ode.rebinding import traceable
from torchkoh.ode.tracing import Program, trace

_CHECKS, _AGREEMENT = 8, 1e-5
"""Compiled code must agree with Python at this many points, to a share that forgives torch's single precision."""
_ALL_IGNORED = ("ignore", None, Warning, None, 0)


@dataclass(frozen=True)
class Layout:
    """Where a function's values are among the arguments of compiled code.

    The inputs that vary come first. As forcings they take a knot, their levels and their slopes.

    Attributes:
        constants: The names of the rest, each with its length if it is a vector.
    """

    varying: tuple[str, ...]
    forced: bool
    constants: tuple[tuple[str, int | None], ...]

    @classmethod
    def of(cls, call: Call, names: Sequence[str], *, forced: bool) -> "Layout":
        constants = [(name, call.constants[name]) for name in names if name in call.constants]
        lengths = tuple((name, len(value) if value.ndim == 2 else None) for name, value in constants)
        return cls(tuple(name for name in names if name in call.varying), forced, lengths)

    @property
    def leading(self) -> int:
        return 1 + 2 * len(self.varying) if self.forced else len(self.varying)

    @functools.cached_property
    def size(self) -> int:
        return self.leading + sum(1 if length is None else length for _, length in self.constants)

    def members(self, call: Call) -> Array:
        """The arguments (members, size), with zeros for the inputs that vary."""
        table, place = np.zeros((call.members, self.size)), self.leading
        for name, length in self.constants:
            values = call.constants[name][None] if length is None else call.constants[name]
            table[:, place : place + len(values)] = values.T
            place += len(values)
        return table

    def named(self, time: Any, arguments: Array) -> dict[str, Any]:
        count, place = len(self.varying), self.leading
        values = {
            name: arguments[1 + i] + arguments[1 + count + i] * (time - arguments[0]) if self.forced else arguments[i]
            for i, name in enumerate(self.varying)
        }
        for name, length in self.constants:
            values[name] = arguments[place] if length is None else arguments[place : place + length].copy()
            place += 1 if length is None else length
        return values


@dataclass
class Memory:
    """What is known of a function in this process.

    Attributes:
        checked: The last program that agreed with Python, for each layout.
        obstacle: Why it cannot be compiled.
        told: Whether the user has heard that.
        tensors: Whether it needs tensors in place of numbers.
        structure: How it returns its results: their names, their count, or None for a lone one.
    """

    checked: dict[Layout, Program] = field(default_factory=dict)
    obstacle: str | None = None
    told: bool = False
    tensors: bool = False
    structure: tuple[str, ...] | int | None = None


@dataclass
class UserFunction:
    """A function for the length of one call of the ODE.

    Attributes:
        what: "rates" or "observe".
        names: Those that it takes.
        error: What it raised, other than a numerical failure, while compiled code was calling it.
    """

    what: str
    function: Callable[..., Any]
    names: Sequence[str]
    time: str
    start: float
    states: Sequence[str]
    layout: Layout
    memory: Memory
    error: BaseException | None = None

    def _keywords(self, time: Any, states: Any, arguments: Array) -> dict[str, Any]:
        values = self.layout.named(time, arguments)
        values.update(zip(self.states, states, strict=True))
        values[self.time] = time + self.start if self.start else time
        return {name: values[name] for name in self.names if name in values}

    def _results(self, returned: Any) -> list[Any]:
        if returned is None:
            raise StatementError(f"{self.what} returned nothing. End it with a return statement.")
        if isinstance(returned, Mapping):
            names = self.memory.structure = tuple(self.states if self.what == "rates" else returned)
            if missing := [name for name in names if name not in returned]:
                raise StatementError(f"rates returned no rate for {listing(missing)}. Return one for each state.")
            return [returned[name] for name in names]
        several = isinstance(returned, tuple | list) or getattr(returned, "ndim", 0) > 0
        results = list(returned) if several else [returned]
        if self.what == "rates" and len(results) != len(self.states):
            raise StatementError(
                f"rates returned {len(results)} value(s) for the state(s) {listing(self.states)}. Return one for "
                "each, in the order of initial."
            )
        self.memory.structure = len(results) if several else None
        return results

    def in_python(self, time: float, states: Array, arguments: Array) -> list[float] | None:
        """The results, or None for a numerical failure."""
        keywords = self._keywords(np.float64(time), states, arguments)
        try:
            return self._numbers(keywords)
        except StatementError:
            raise
        except (ArithmeticError, ValueError):
            return None

    def _numbers(self, keywords: dict[str, Any]) -> list[float]:
        if self.memory.tensors:
            return self._through_tensors(keywords)
        try:
            return [float(value) for value in self._results(self.function(**keywords))]
        except (TypeError, AttributeError) as error:
            if "torch" not in sys.modules:
                raise
            try:
                results = self._through_tensors(keywords)
            except (TypeError, AttributeError):
                raise error from None
            self.memory.tensors = True
            return results

    def _through_tensors(self, keywords: dict[str, Any]) -> list[float]:
        torch = sys.modules["torch"]
        tensors = {name: torch.tensor(value, dtype=torch.float64, device="cpu") for name, value in keywords.items()}
        with torch.no_grad():
            return [float(value) for value in self._results(self.function(**tensors))]

    def _traced(self) -> Program:
        function = traceable(self.function)

        def evaluate(tape: Tape) -> list[Any]:
            states = [tape.record("state", index) for index in range(len(self.states))]
            arguments = np.empty(self.layout.size, dtype=object)
            for index in range(self.layout.size):
                arguments[index] = tape.record("argument", index)
            return self._results(function(**self._keywords(tape.record("time"), states, arguments)))

        return trace(evaluate)

    def _points(self, span: float, states: Array, members: Array) -> list[tuple[float, Array, Array]]:
        """Scattered about these states, since at an equilibrium the rates would be rounding errors."""
        generator, points = np.random.default_rng(0), []
        for member in np.arange(_CHECKS) % len(members):
            arguments, state = members[member].copy(), np.nan_to_num(states[member])
            arguments[: self.layout.leading] = generator.uniform(size=self.layout.leading)
            state = np.where(state == 0, np.abs(state).max() or 1.0, state) * generator.uniform(0.5, 1, len(state))
            points.append((span * generator.uniform(), state, arguments))
        return points

    def _check(self, program: Program, points: list[tuple[float, Array, Array]]) -> None:
        native, found = compile_program(program), np.empty(len(program.results))
        for time, state, arguments in points:
            native.function(time, *map(np.ctypeslib.as_ctypes, (state, arguments, found)))
            expected = self.in_python(time, state, arguments)
            if expected and (np.isfinite(expected) & ~np.isclose(found, expected, _AGREEMENT, 0)).any():
                raise UntraceableError("its compiled form gives other values")

    def program(self, span: float, states: Array, members: Array) -> Program | None:
        """What the function computes now, or None if it must run in Python.

        It is traced at every call, so a changed global or helper takes effect as it would in Python.
        """
        memory = self.memory
        if memory.obstacle is None:
            try:
                program = self._traced()
                if memory.checked.get(self.layout) != program:
                    self._check(program, self._points(span, states, members))
                    memory.checked[self.layout] = program
                return program
            except UntraceableError as error:
                obstacle = str(error)
            except Exception as error:
                obstacle = f"{type(error).__name__}: {error}"
            # If the fault is the function's own, it is raised here.
            if not any(self.in_python(*point) for point in self._points(span, states, members)):
                self._numbers(self._keywords(np.float64(0), states[0], members[0]))
            memory.obstacle = obstacle
        # A model's first calls are trials whose warnings are ignored, so the news waits for a later one.
        if not memory.told and _ALL_IGNORED not in warnings.filters[:1]:
            memory.told = True
            alert(
                f"The ODE's {self.what} cannot be compiled ({memory.obstacle.rstrip('.')}), so it runs in Python, "
                "over 100 times as slowly. Arithmetic, `if`, and the elementary functions of numpy, math and torch "
                "compile."
            )
        return None

    def callback(self, count: int, evaluate: Callable[[float, Array, Array], Sequence[float] | None]) -> Native:
        """A Python function with `count` results, for compiled code. After an error it only gives NaN."""

        def call(time: float, states: Any, arguments: Any, results: Any) -> None:
            values = None
            if self.error is None:
                try:
                    state, given = np.array(states[: len(self.states)]), np.array(arguments[: self.layout.size])
                    values = evaluate(time, state, given)
                except BaseException as error:  # It cannot pass through compiled code, not even Ctrl-C.
                    self.error = error
            for index in range(count):
                results[index] = values[index] if values is not None and index < len(values) else math.nan

        return Native(PROTOTYPE(call))

    def raise_error(self) -> None:
        if self.error is not None:
            raise self.error
