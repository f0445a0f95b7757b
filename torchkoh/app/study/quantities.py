"""Formulas of the unknowns alone: a constraint, and derived quantities."""

import inspect
import math
from collections.abc import Mapping, Sequence
from typing import Any

from torchkoh.app.keys import Section, require_text
from torchkoh.errors import InputError, listing, suggestion
from torchkoh.model.formula import Formula
from torchkoh.ode.arguments import REQUIRED, Keyword

_OTHER_UNKNOWNS = ("noise", "discrepancy", "surrogate")


def signature_of(formula: Formula) -> inspect.Signature:
    return inspect.Signature([Keyword(name, math.pi if name == "pi" else REQUIRED) for name in formula.names])


class Quantity:
    """One real value, from the names that its signature has."""

    def __init__(self, text: str, vectors: Mapping[str, Sequence[str]]) -> None:
        self.formula = Formula({"value": text})
        self.formula.require_vectors(vectors)
        if self.formula.labels or self.formula.is_complex:
            raise InputError("This formula takes only real numbers, with no labels and no imaginary unit.")
        self.__signature__ = signature_of(self.formula)

    def __call__(self, /, **values: Any) -> Any:
        return self.formula(**values)["value"]


def read_constraint(section: Section, vectors: Mapping[str, Sequence[str]]) -> Quantity | None:
    if (text := section.get("constraint", require_text)) is None:
        return None
    with section.blaming("constraint"):
        constraint = Quantity(text, vectors)
    if not constraint.formula.is_condition:
        raise section.error("constraint", 'Write a comparison of parameters, as in "k1 > k2 and 0 < a + b < 1".')
    return constraint


def read_derived(
    section: Section, parameters: Sequence[str], vectors: Mapping[str, Sequence[str]]
) -> dict[str, Quantity]:
    """The quantities by name. A misspelt parameter is refused now, and not after the run."""
    quantities = {}
    for key in section.values:
        with section.blaming(key):
            quantities[key] = Quantity(section.get(key, require_text), vectors)
        for name in quantities[key].formula.names:
            if name not in (*parameters, "pi") and not name.startswith(
                tuple(f"{own}_" for own in (*parameters, *_OTHER_UNKNOWNS))
            ):
                hint = suggestion(name, parameters)
                raise section.error(key, f"{name!r} is none of the parameters, {listing(parameters)}.{hint}")
    return quantities
