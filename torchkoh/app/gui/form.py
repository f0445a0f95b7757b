"""Everything that was entered on the page, and the study that it states."""

import secrets
from pathlib import Path
from typing import Any

import pandas as pd

from torchkoh.app.gui.entries import FIXED, NoiseEntry, PriorEntry, StateEntry, fault, number, whole_number
from torchkoh.app.gui.model_file import ModelFile
from torchkoh.app.gui.uploads import Upload
from torchkoh.app.study.study import VERSION, parse_study
from torchkoh.errors import InputError, listing
from torchkoh.model.formula import Formula

_WRITTEN = ("formula", "rates")


def _names_in(key: str, text: str, missing: str) -> list[str]:
    if not text.strip():
        raise fault(key, missing)
    try:
        return [name for name in Formula({"value": text}).names if name != "pi"]
    except InputError as error:
        raise fault(key, str(error)) from None


class Form:
    """Entries are kept as typed, even while they are wrong or do not apply.

    Attributes:
        source: How the model is stated: "formula", "rates", "file" or "runs".
        observed: With rates, the formula of each output that is not a state.
        surrogate: "none", "made" for one trained on runs that the study makes, or "uploaded".
    """

    def __init__(self, folder: Path, model_file: ModelFile | None = None) -> None:
        self.folder, self.model_file = folder, model_file
        self.measurements, self.runs = Upload("experiments", folder), Upload("simulations", folder)
        self.source = "file" if model_file else "formula"
        self.function = list(model_file.functions)[-1] if model_file else ""
        self.formulas: dict[str, str] = {}
        self.states, self.time, self.start = [StateEntry()], "", "0"
        self.observed: dict[str, str] = {}
        self.surrogate, self.run_count, self.discrepancy, self.envelope = "none", "", False, ""
        self.outliers, self.drifts, self.drift_input, self.device = False, False, "", "auto"
        self.method, self.ess, self.seed = "auto", "2000", str(secrets.randbelow(100_000))
        self._priors: dict[str, PriorEntry] = {}
        self._noises: dict[str, NoiseEntry] = {}

    @property
    def inputs(self) -> list[str]:
        return self.measurements.names("input")

    @property
    def outputs(self) -> list[str]:
        return self.measurements.outputs

    @property
    def ordered_inputs(self) -> list[str]:
        """Those that are not text, with times first."""
        columns = [column for column in self.measurements.having("input") if column.kind != "text"]
        return [column.name.strip() for column in sorted(columns, key=lambda column: not column.is_time)]

    def among_ordered(self, chosen: str) -> str:
        """The input that was chosen if it still applies, and otherwise the likeliest time."""
        return chosen if chosen in self.ordered_inputs else next(iter(self.ordered_inputs), "")

    @property
    def uses_uploaded_runs(self) -> bool:
        return self.source == "runs" or self.surrogate == "uploaded"

    def _observation(self, output: str) -> str:
        return self.observed.get(output, "").strip() or output

    def _used_names(self) -> list[str]:
        """Those of the formulas or the rates, without the states."""
        if self.source == "rates":
            return self._names_in_rates()
        names = []
        for output in self.outputs:
            key = f"model.formula.{output}"
            names += _names_in(key, self.formulas.get(output, ""), f"Write the formula that predicts {output}.")
            if used := [name for name in names if name in self.outputs]:
                raise fault(key, f"{used[0]!r} is an output, so no formula can use it. Write it out in full.")
        return names

    def _names_in_rates(self) -> list[str]:
        if not (time := self.among_ordered(self.time)):
            raise fault("model", "Rates need a time. Give its column the role “Input” under Data.")
        names, states = [time], [state.name.strip() for state in self.states]
        for index, (name, state) in enumerate(zip(states, self.states, strict=True)):
            key = f"model.rates.{index}"
            if not name.isidentifier() or name in (*states[:index], *self.inputs):
                raise fault(key, "Give the state a name of letters and digits that no other state or input has.")
            names += _names_in(key, state.rate, f"Write the formula for the rate of change of {name}.")
            if isinstance(state.first, str):
                if not state.first.isidentifier() or state.first in states:
                    raise fault(key, f"The initial value must be a number, or a new name such as {name}0.")
                names.append(state.first)
        for output in self.outputs:
            key = f"model.observe.{output}"
            names += _names_in(key, self._observation(output), "")
            if used := [name for name in names if name in self.outputs and name not in states]:
                raise fault(key, f"Write {used[0]} in terms of the states, {listing(states)}, or give one that name.")
        return [name for name in names if name not in states]

    def parameters(self) -> list[str]:
        """The names that the model uses and the measurements do not give."""
        if self.source == "runs":
            self.runs.stated()
            if not (names := self.runs.names("parameter")):
                raise fault("simulations.columns", "Mark at least one column as a parameter.")
            return names
        if self.source == "file" and self.model_file:
            names = self.model_file.functions[self.function]
        else:
            names = self._used_names()
        if not (unknown := [name for name in dict.fromkeys(names) if name not in self.inputs]):
            raise fault(
                "model", f"There is nothing to calibrate. Use a name besides the inputs, {listing(self.inputs)}."
            )
        return unknown

    def idle_inputs(self) -> list[str]:
        """Those that no formula uses."""
        return [name for name in self.inputs if name not in self._used_names()] if self.source in _WRITTEN else []

    def free_parameters(self) -> list[str]:
        return [name for name in self.parameters() if self.prior(name).family != FIXED]

    def prior(self, name: str) -> PriorEntry:
        """A parameter's entry. Until something is typed, it spans the runs."""
        entry = self._priors.setdefault(name, PriorEntry())
        for column in self.runs.having("parameter"):
            if column.name.strip() == name and not any(entry.typed.values()):
                values = pd.Series(self.runs.numbers(column)[0])
                entry.typed.update(Lowest=repr(float(values.min())), Highest=repr(float(values.max())))
        return entry

    def noise(self, output: str) -> NoiseEntry:
        return self._noises.setdefault(output, NoiseEntry())

    def noise_choice(self, output: str) -> str:
        """What was chosen, if it still applies. Otherwise columns of errors pair off with the outputs, if they can."""
        columns = [f"column:{name}" for name in self.measurements.names("error")]
        if (choice := self.noise(output).choice) and choice in ("estimate", "known", *columns):
            return choice
        return columns[self.outputs.index(output)] if len(columns) == len(self.outputs) else "estimate"

    def study(self) -> dict[str, Any]:
        """The checked study, with paths relative to `folder`.

        Raises:
            StudyError: The first fault, in the order of the page's steps.
        """
        study: dict[str, Any] = {"version": VERSION, "experiments": self.measurements.stated()}
        for name in self.measurements.names("specimen"):
            study["group"] = name
        if self.uses_uploaded_runs:
            study["simulations"] = self.runs.stated()
        names, grouped = self.parameters(), self.measurements.grouped
        study["model"] = self._model()
        parse_study(
            study | {"parameters": dict.fromkeys(names, 1.0)}, self.folder
        )  # The model comes before the priors.
        study["parameters"] = {name: self.prior(name).stated(f"parameters.{name}", grouped=grouped) for name in names}
        parse_study(study, self.folder)
        if not self.free_parameters():
            raise fault("parameters", "Every parameter is known exactly, so there is nothing to calibrate.")
        study |= self._options()
        parse_study(study, self.folder)
        return study

    def _model(self) -> dict[str, Any]:
        model: dict[str, Any] = {"inputs": self.inputs, "outputs": self.outputs}
        if self.source == "formula":
            model["formula"] = {output: self.formulas.get(output, "") for output in self.outputs}
        elif self.source == "rates":
            model |= {"time": self.among_ordered(self.time), "start": number("model", "The initial time", self.start)}
            model["rates"] = {state.name.strip(): state.rate for state in self.states}
            model["initial"] = {state.name.strip(): state.first for state in self.states}
            if any(self._observation(output) != output for output in self.outputs):
                model["observe"] = {output: self._observation(output) for output in self.outputs}
        elif self.source == "file" and self.model_file:
            model |= {"file": str(self.model_file.path), "function": self.function}
        return model

    def _options(self) -> dict[str, Any]:
        options: dict[str, Any] = {"discrepancy": self.discrepancy}
        if self.discrepancy and self.envelope.strip() and self.ordered_inputs:
            if others := [name for name in _names_in("discrepancy", self.envelope, "") if name not in self.inputs]:
                raise fault("discrepancy", f"Use only the inputs, {listing(self.inputs)}, and not {others[0]!r}.")
            options["discrepancy"] = {"envelope": self.envelope}
        if logged := [output for output in self.outputs if self.noise(output).logged]:
            options["transform"] = dict.fromkeys(logged, "log")
        if self.device != "auto":
            options["device"] = self.device
        if self.surrogate == "made" and not self.uses_uploaded_runs:
            options["surrogate"] = True
            if self.run_count.strip():
                options["simulations"] = {"runs": whole_number("simulations.runs", "This", self.run_count)}
        sds: dict[str, Any] = {}
        for output in self.outputs:
            if (choice := self.noise_choice(output)) == "known":
                sds[output] = number(f"noise.sd.{output}", "The sd", self.noise(output).typed)
            elif choice != "estimate":
                sds[output] = choice.removeprefix("column:")
        noise = {
            "sd": sds,
            "distribution": self.outliers and "student",
            "autocorrelated": self.drifts and self.among_ordered(self.drift_input),
        }
        if any(noise.values()):
            options["noise"] = {key: value for key, value in noise.items() if value}
        ess, seed = whole_number("run.ess", "This", self.ess), whole_number("run.seed", "This", self.seed)
        return options | {"run": {"method": self.method, "ess": ess, "seed": seed}}
