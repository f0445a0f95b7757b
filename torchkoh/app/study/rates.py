"""An ODE whose rates and observations are formulas."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special

from torchkoh.app.keys import Section, require_text
from torchkoh.errors import InputError, is_number, listing, require_finite, require_positive, suggestion
from torchkoh.model.formula import evaluate, parse_formula
from torchkoh.ode.arguments import REQUIRED, Keyword
from torchkoh.ode.definition import ODE
from torchkoh.ode.expressions import OPERATIONS

RATES_KEYS = ("initial", "time", "start", "observe", "rtol", "atol")
"""The keys that go with `rates`, which are also the other arguments of `ode_from_formulas`."""

_OTHER_NAMES: dict[str, Callable[..., Any]] = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mult": np.multiply,
    "Div": np.divide,
    "Pow": np.power,
    "USub": np.negative,
    "UAdd": np.positive,
    "Lt": lambda left, right: 1.0 * (left < right),
    "LtE": lambda left, right: 1.0 * (left <= right),
    "Gt": lambda left, right: 1.0 * (left > right),
    "GtE": lambda left, right: 1.0 * (left >= right),
    "ln": np.log,
    "min": np.minimum,
    "max": np.maximum,
    "erf": special.erf,
    "erfc": special.erfc,
    "lgamma": special.gammaln,
    "sigmoid": special.expit,
    "where": OPERATIONS["where"],
}
"""The operations of a formula that numpy has under another name, or not at all."""


def _on_numpy(name: str) -> Callable[..., Any]:
    return _OTHER_NAMES.get(name) or getattr(np, name)


class _Formulas:
    """A function of single numbers that returns each formula's value by name."""

    def __init__(self, what: str, texts: Any) -> None:
        if not isinstance(texts, Mapping) or not texts:
            raise InputError(f'{what} must give formulas by name, as in {what} = {{ x = "-k * x" }}.')
        self._programs = {
            name: parse_formula(str(text) if is_number(text) else require_text(f"{what}.{name}", text))
            for name, text in texts.items()
        }
        used = (name for program in self._programs.values() for kind, name in program if kind == "name")
        defaults = {name: math.pi if name == "pi" else REQUIRED for name in used}
        self.__signature__ = inspect.Signature([Keyword(*entry) for entry in defaults.items()])
        self.__name__ = "; ".join(f"{name}' = {''.join(str(text).split())}" for name, text in texts.items())

    def __call__(self, /, **values: Any) -> dict[str, Any]:
        known = {"pi": math.pi, **values}
        return {name: evaluate(program, known, _on_numpy) for name, program in self._programs.items()}

    def _parts(self) -> list[Any]:
        return sorted(self._programs.items())


def ode_from_formulas(
    rates: Mapping[str, str],
    initial: Mapping[str, float | str],
    *,
    observe: Mapping[str, str] | None = None,
    **settings: Any,
) -> ODE:
    """The ODE with a formula for each state's rate, and perhaps for each output. The settings are those of `ODE`."""
    function = _Formulas("rates", rates)
    if not isinstance(initial, Mapping) or set(initial) != set(rates):
        raise InputError(
            f"initial must give a first value for exactly the states that have a rate, {listing(rates)}: a number, "
            f'or the name of a parameter or an input, as in initial = {{ {next(iter(rates))} = "first" }}.'
        )
    return ODE(function, initial, observe=None if observe is None else _Formulas("observe", observe), **settings)


def read_rates(section: Section, parameters: Section, stated: Mapping[str, Any]) -> tuple[ODE, dict[str, Any]]:
    """The ODE of a [model] table, and the inputs and outputs of its Model. `stated` has the Model's other arguments."""
    for table in map(section.table, ("rates", "observe")):
        for name, text in table.values.items():
            with table.blaming(name):
                _Formulas(table.name, {name: text})
    for key, check in (("time", require_text), ("start", require_finite), ("rtol", require_positive)):
        section.get(key, check)
    values: dict[str, Any] = {"initial": None}
    values |= {key: section.values[key] for key in ("rates", *RATES_KEYS) if key in section}
    with section.blaming():
        ode = ode_from_formulas(**values)
    names = ode.__signature__.parameters
    for name in stated["parameters"]:
        if name in values["rates"]:
            raise parameters.error(name, f"{name!r} is a state. Name the parameter otherwise, and put that in initial.")
        if name not in names:
            raise parameters.error(name, f"No formula or initial value uses {name!r}. Use it, or remove it.")
    others = [name for name in names if name not in (*stated["parameters"], "pi")]
    inputs = others if stated["inputs"] is None else stated["inputs"]
    if unknown := [name for name in others if name not in inputs]:
        hint = suggestion(unknown[0], [*inputs, *stated["parameters"], *values["rates"]])
        raise section.error("rates", f"{unknown[0]!r} is not a state, a parameter or one of model.inputs.{hint}")
    available = list(values.get("observe", values["rates"]))
    outputs = stated["outputs"] if "outputs" in section else available
    if "observe" in values and (unknown := [name for name in outputs if name not in available]):
        raise section.error("outputs", f"{unknown[0]!r} has no formula in model.observe. Add one, or remove it here.")
    with section.blaming():
        return ode._told(inputs=inputs, outputs=outputs), {"inputs": inputs, "outputs": outputs}
