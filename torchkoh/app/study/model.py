"""The [model] and [parameters] tables of a study."""

from collections.abc import Mapping
from typing import Any

from torchkoh.app.keys import Section, require_text, require_texts
from torchkoh.app.prior_text import parse_prior
from torchkoh.app.python_file import FileFunction, load_module
from torchkoh.app.study.rates import RATES_KEYS, read_rates
from torchkoh.errors import is_number, listing, require_choice, require_count, require_positive, suggestion
from torchkoh.model.definition import KINDS, Model
from torchkoh.model.formula import Formula, parse_formula

_SOURCES = {
    "file": ("function", "kind", "workers"),
    "formula": (),
    "rates": RATES_KEYS,
    "command": ("template", "output", "timeout"),
}


class StatedModel:
    """A model whose keys are checked at once, and whose Python file is run only by `build`.

    Attributes:
        source: "file", "formula", "rates" or "command", or None if the model is known only by its runs.
    """

    def __init__(self, top: Section) -> None:
        self._section = section = top.table("model")
        self._parameters = parameters = top.table("parameters")
        section.allow(["inputs", "outputs", "labels", *_SOURCES, *(key for own in _SOURCES.values() for key in own)])
        self.source = self._choose_source()
        if not parameters.values:
            raise parameters.error("", 'Give each parameter a prior under [parameters], as in g = "Uniform(7, 12)".')
        labels = section.table("labels")
        self._arguments: dict[str, Any] = {
            "parameters": {name: parameters.get(name, parse_prior) for name in parameters.values},
            "inputs": section.get("inputs", require_texts),
            "outputs": section.get("outputs", require_texts, ["y"]),
            "kind": section.get("kind", lambda what, value: require_choice(what, value, KINDS), "auto"),
            "workers": section.get("workers", require_count),
            "labels": {name: labels.get(name, require_text) for name in labels.values},
        }
        self._function: Any = None
        if self.source == "formula":
            self._function = self._read_formula()
        elif self.source == "rates":
            self._function, names = read_rates(section, parameters, self._arguments)
            self._arguments.update(names)
        elif self.source == "command":
            self._command = self._read_command()
        elif self.source == "file":
            self._path = section.path("file")
            if section.get("function", require_text) is None:
                raise section.error("function", 'Name the function in the file, as in function = "fall_time".')
        self._model(self._function)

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
            holder.get(key, lambda what, text: parse_formula(require_text(what, text)))
        formula = Formula({output: holder.values[key] for output, key in keys.items()})
        others = [name for name in formula.names if name not in (*arguments["parameters"], "pi")]
        if used := [name for name in others if name in keys]:
            raise section.error("formula", f"{used[0]!r} is an output, so no formula can use it. Write it out in full.")
        inputs = others if arguments["inputs"] is None else arguments["inputs"]
        if unknown := [name for name in others if name not in inputs]:
            hint = suggestion(unknown[0], [*inputs, *arguments["parameters"]])
            raise section.error("formula", f"{unknown[0]!r} is neither a parameter nor one of model.inputs.{hint}")
        for name, stated in arguments["parameters"].items():
            if name not in formula.names and not is_number(stated):
                raise self._parameters.error(name, f"No formula uses {name!r}. Use it, or remove it.")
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
