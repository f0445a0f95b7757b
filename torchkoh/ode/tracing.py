"""Recording what a function computes, along every branch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torchkoh.ode.expressions import Node, Symbol, Tape, UntraceableError

_MOST_PATHS = 128
"""Each way through the function's `if` statements is followed in turn."""


@dataclass(frozen=True)
class Program:
    """Straight-line arithmetic, and the place of the node that goes to each position of the results."""

    nodes: tuple[Node, ...]
    results: tuple[tuple[int, int], ...]


def trace(evaluate: Callable[[Tape], Sequence[Any]]) -> Program:
    tape, paths = Tape(_MOST_PATHS), 0

    def follow(decided: dict[int, bool]) -> list[Symbol]:
        nonlocal paths
        if (paths := paths + 1) > _MOST_PATHS:
            raise UntraceableError("it has too many branches")
        tape.decisions = taken = dict(decided)
        values = [tape.lift(value) for value in evaluate(tape)]
        while len(taken) > len(decided):
            condition, _ = taken.popitem()
            values = [
                yes if yes is no else tape.record("where", condition, yes.place, no.place)
                for yes, no in zip(values, follow({**taken, condition: False}), strict=True)
            ]
        return values

    results = tuple(enumerate(value.place for value in follow({})))
    return Program(tuple(tape.symbols), results)
