"""The [model] and [parameters] tables of a study."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from torchkoh.app.keys import Section, require_text, require_texts
from torchkoh.app.prior_text import parse_parameter
from torchkoh.app.python_file import FileFunction, load_module
from torchkoh.app.study.quantities import read_constraint
from torchkoh.app.study.rates import RATES_KEYS, read_rates
from torchkoh.errors import (
    InputError,
    is_number,
    listing,
    require_choice,
    require_count,
    require_flag,
    require_positive,
    suggestion,
)
from torchkoh.model.definition import KINDS, Model
from torchkoh.model.formula import Formula
from torchkoh.parameters.statement import flatten
from torchkoh.workflows.stored import load

_SHARED_KEYS = ("inputs", "outputs", "labels", "constraint", "history")
_SOURCES = {
    "file": ("function", "kind", "workers"),
    "formula": (),
    "rates": RATES_KEYS,
    "command": ("template", "output", "timeout"),
}


def _earlier_prior(folder: Path, own: Path, stated: str, names: Any) -> Any:
    """`own` is the study's output folder."""
    path = folder / os.path.expanduser(stated)
    if "\0" in stated or not os.path.exists(path):
        raise InputError(f"There is no result at {path}. Run the earlier study first; paths are relative to this one.")
    if path.resolve().is_relative_to(own.resolve()):
        raise InputError("That is this study's own result, so its measurements would count twice. Name an earlier one.")
    return load(path, device="cpu").as_prior(names)


class StatedModel:
    """A model whose keys are checked at once, and whose Python file is run only by `build`.

    Attributes:
        source: "file", "formula", "rates" or "command", or None if the model is known only by its runs.
        unbuilt: The model, without the function of a file or a command.
    """

    def __init__(self, top: Section, directory: Path) -> None:
        self._section = section = top.table("model")
        self._parameters = parameters = top.table("parameters")
        section.allow([*_SHARED_KEYS, *_SOURCES, *(key for own in _SOURCES.values() for key in own)])
        self.source = self._choose_source()
        if not parameters.values:
            raise parameters.error("", 'Give each parameter a prior under [parameters], as in g = "Uniform(7, 12)".')
        labels, priors = section.table("labels"), self._read_priors(directory)
        with parameters.blaming():
            vectors = flatten(priors)[1]
        self._arguments: dict[str, Any] = {
            "parameters": priors,
            "constraint": read_constraint(section, vectors),
            "history": section.get("history", require_flag),
            "inputs": section.get("inputs", require_texts),
            "outputs": section.get("outputs", require_texts, ["y"]),
            "kind": section.get("kind", lambda what, value: require_choice(what, value, KINDS), "auto"),
            "workers": section.get("workers", require_count),
            "labels": {name: labels.get(name, require_text) for name in labels.values},
        }
        self._function: Any = None
        self._formulas: list[Formula] = []
        if self.source == "formula":
            self._function = self._read_formula()
            self._formulas = [self._function]
        elif self.source == "rates":
            self._function, names = read_rates(section, parameters, self._keys, self._arguments)
            self._formulas = self._function.formulas
            self._arguments.update(names)
        elif self.source == "command":
            self._command = self._read_command()
        elif self.source == "file":
            self._path = section.path("file")
            if section.get("function", require_text) is None:
                raise section.error("function", 'Name the function in the file, as in function = "fall_time".')
        for formula in self._formulas:
            with section.blaming(str(self.source)):
                formula.require_vectors(vectors)
        if (constraint := self._arguments["constraint"]) is not None:
            with section.blaming("constraint"):
                Model(parameters=priors, outputs=self.outputs, constraint=constraint)
        self.unbuilt = self._model(self._function)

    def _read_priors(self, directory: Path) -> dict[Any, Any]:
        """A key such as "E, nu" names the parameters of a joint prior."""
        parameters, priors = self._parameters, dict[Any, Any]()
        parse = partial(parse_parameter, earlier=partial(_earlier_prior, parameters.folder, directory))
        self._keys: dict[str, str] = {}
        for key in parameters.values:
            names = tuple(name.strip() for name in key.strip("()").split(",")) if "," in key else (key,)
            priors[own := names if "," in key else key] = prior = parameters.get(key, parse)
            with parameters.blaming(key):
                flatten({own: prior})
            if twice := [name for name in names if name in self._keys]:
                raise parameters.error(key, f"{twice[0]!r} has more than one prior. Give each parameter one.")
            self._keys |= dict.fromkeys(names, key)
        return priors

    @property
    def texts(self) -> list[str]:
        """The inputs that formulas compare with labels."""
        return list(dict.fromkeys(name for formula in self._formulas for name in formula.labels))

    def require_labels(self, coded: Model) -> None:
        """Check the formulas against a model that knows which of its inputs are text."""
        for formula in self._formulas:
            with self._section.blaming(str(self.source)):
                formula.require_labels({name: coding.labels for name, coding in coded._texts.items()})

    @property
    def outputs(self) -> list[str]:
        return self._arguments["outputs"]

    def build(self) -> Model:
        section = self._section
        if self.source == "file":
            with section.blaming("file"):
                load_module(self._path)
            with section.blaming("function"):
                return self._model(FileFunction(self._path, section.values["function"]))
        if self.source == "command":
            from torchkoh.runs.command import Command

            with section.blaming("command"):
                return self._model(Command(**self._command))
        return self._model(self._function)

    def _model(self, function: Any) -> Model:
        with self._section.blaming():
            return Model(function, **self._arguments)

    def _choose_source(self) -> str | None:
        section = self._section
        chosen = [source for source in _SOURCES if source in section]
        if len(chosen) > 1:
            raise section.error(chosen[1], f"The model is stated by {listing(chosen)} at once. Keep one.")
        for source, own in _SOURCES.items():
            for key in own:
                if key in section and source not in chosen:
                    raise section.error(key, f"This goes with model.{source}. Add that, or remove this.")
        return chosen[0] if chosen else None

    def _read_formula(self) -> Formula:
        section, arguments = self._section, self._arguments
        if isinstance(section.values["formula"], Mapping):
            holder = section.table("formula")
            keys = {output: output for output in holder.values}
        else:
            holder, keys = section, dict.fromkeys(self.outputs[:1], "formula")
        if not keys or ("outputs" in section and sorted(keys) != sorted(self.outputs)):
            raise section.error("formula", 'Give one formula for each output, as in formula.t = "sqrt(2 * h / g)".')
        for key in keys.values():
            holder.get(key, lambda what, text: Formula({what: require_text(what, text)}))
        with section.blaming("formula"):
            formula = Formula({output: holder.values[key] for output, key in keys.items()})
        others = [name for name in formula.names if name not in (*self._keys, "pi")]
        if used := [name for name in others if name in keys]:
            raise section.error("formula", f"{used[0]!r} is an output, so no formula can use it. Write it out in full.")
        inputs = others if arguments["inputs"] is None else arguments["inputs"]
        if unknown := [name for name in others if name not in inputs]:
            hint = suggestion(unknown[0], [*inputs, *self._keys])
            raise section.error("formula", f"{unknown[0]!r} is neither a parameter nor one of model.inputs.{hint}")
        for name, key in self._keys.items():
            if name not in formula.names and not is_number(self._parameters.values[key]):
                raise self._parameters.error(key, f"No formula uses {name!r}. Use it, or remove it.")
        arguments.update(inputs=inputs, outputs=self.outputs if "outputs" in section else list(keys), kind="torch")
        return formula

    def _read_command(self) -> dict[str, Any]:
        section = self._section
        if not (words := section.get("command", require_texts)):
            raise section.error("command", 'Give the program and its arguments, as in ["./solver", "{h}", "{g}"].')
        if self._arguments["inputs"] is None:
            raise section.error("inputs", 'Name the inputs of the command, as in inputs = ["h"], or write [].')
        return {
            "arguments": words,
            "template": section.values.get("template"),
            "output": section.get("output", require_text),
            "timeout": section.get("timeout", require_positive),
            "base": section.folder,
        }
