"""An ODE whose rates and observations are formulas."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special

from torchkoh.app.keys import Section, require_text
from torchkoh.app.study.quantities import signature_of
from torchkoh.errors import InputError, is_number, listing, require_finite, require_positive, suggestion
from torchkoh.model.formula import CONDITIONS, Formula, evaluate
from torchkoh.ode.arguments import StatementError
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
    **{name: lambda *sides, test=test: 1.0 * test(*sides) for name, test in CONDITIONS.items()},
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


def _texts(what: str, stated: Any) -> dict[str, str]:
    if not isinstance(stated, Mapping) or not stated:
        raise InputError(f'{what} must give formulas by name, as in {what} = {{ x = "-k * x" }}.')
    return {
        name: str(text) if is_number(text) else require_text(f"{what}.{name}", text) for name, text in stated.items()
    }


class _Formulas(Formula):
    """A function of single numbers that returns each formula's value by name.

    Attributes:
        codes: The number that stands for each label, since an ODE takes no text.
    """

    def __init__(self, what: str, texts: Any) -> None:
        super().__init__(_texts(what, texts))
        if self.is_complex or {"real", "imag", "conj", "angle"} & set(self._contents("apply")):
            raise InputError("An ODE's formulas take only real numbers. Make each part a state of its own.")
        self.codes: dict[str, int] = {}
        self.__signature__ = signature_of(self)
        self.__name__ = "; ".join(f"{name}' = {''.join(text.split())}" for name, text in self.texts.items())

    def _has_label(self, code: Any, label: str) -> Any:
        return 1.0 * (code == self.codes[label])

    def __call__(self, /, **values: Any) -> dict[str, Any]:
        known = {"pi": math.pi, **values}
        programs = self._programs.items()
        return {name: evaluate(program, known, _on_numpy, has_label=self._has_label) for name, program in programs}

    def _parts(self) -> list[Any]:
        return sorted(self._programs.items())


class FormulaODE(ODE):
    """An ODE whose formulas may compare text inputs with labels."""

    def __init__(self, rates: _Formulas, initial: Any, observe: _Formulas | None, **settings: Any) -> None:
        super().__init__(rates, initial, observe=observe, **settings)
        self.formulas = [rates] if observe is None else [rates, observe]
        labels = [label for formula in self.formulas for own in formula.labels.values() for label in own]
        self._codes = {label: code for code, label in enumerate(labels)}
        for formula in self.formulas:
            formula.codes = self._codes

    def __call__(self, /, **values: Any) -> Any:
        for name in {name for formula in self.formulas for name in formula.labels}:
            labels, places = np.unique(np.asarray(values[name], dtype=str), return_inverse=True)
            if len(labels) > 1 and name in self.formulas[0].labels:
                raise StatementError(
                    f"The rates use {name!r}, whose label changes within one series. Tell the series apart, as in "
                    f"group={name!r}."
                )
            values[name] = np.array([self._codes.get(label, -1.0) for label in labels], dtype=float)[places]
        return super().__call__(**values)


def ode_from_formulas(
    rates: Mapping[str, str],
    initial: Mapping[str, float | str],
    *,
    observe: Mapping[str, str] | None = None,
    **settings: Any,
) -> FormulaODE:
    """The ODE with a formula for each state's rate, and perhaps for each output. The settings are those of `ODE`."""
    function = _Formulas("rates", rates)
    if not isinstance(initial, Mapping) or set(initial) != set(rates):
        raise InputError(
            f"initial must give a first value for exactly the states that have a rate, {listing(rates)}: a number, "
            f'or the name of a parameter or an input, as in initial = {{ {next(iter(rates))} = "first" }}.'
        )
    return FormulaODE(function, initial, None if observe is None else _Formulas("observe", observe), **settings)


def read_rates(
    section: Section, parameters: Section, keys: Mapping[str, str], stated: Mapping[str, Any]
) -> tuple[FormulaODE, dict[str, Any]]:
    """The ODE of a [model] table, and the inputs and outputs of its Model.

    Args:
        keys: The key under [parameters] of each parameter.
        stated: The Model's other arguments.
    """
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
    for name, key in keys.items():
        if name in values["rates"]:
            raise parameters.error(key, f"{name!r} is a state. Name the parameter otherwise, and put that in initial.")
        if name not in names:
            raise parameters.error(key, f"No formula or initial value uses {name!r}. Use it, or remove it.")
    others = [name for name in names if name not in (*keys, "pi")]
    inputs = others if stated["inputs"] is None else stated["inputs"]
    if unknown := [name for name in others if name not in inputs]:
        hint = suggestion(unknown[0], [*inputs, *keys, *values["rates"]])
        raise section.error("rates", f"{unknown[0]!r} is not a state, a parameter or one of model.inputs.{hint}")
    available = list(values.get("observe", values["rates"]))
    outputs = stated["outputs"] if "outputs" in section else available
    if "observe" in values and (unknown := [name for name in outputs if name not in available]):
        raise section.error("outputs", f"{unknown[0]!r} has no formula in model.observe. Add one, or remove it here.")
    with section.blaming():
        ode._told(inputs=inputs, outputs=outputs)
    return ode, {"inputs": inputs, "outputs": outputs}
