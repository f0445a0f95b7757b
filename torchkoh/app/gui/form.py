"""Everything that was entered on the page, and the study that it states."""

import secrets
from pathlib import Path
from typing import Any

from torchkoh.app.gui.entries import FIXED, NoiseEntry, PriorEntry, fault, number, whole_number
from torchkoh.app.gui.model_file import ModelFile
from torchkoh.app.gui.uploads import Upload
from torchkoh.app.study.study import VERSION, parse_study
from torchkoh.errors import InputError, listing
from torchkoh.model.formula import Formula


class Form:
    """Entries are kept as typed, even while they are wrong or do not apply.

    Attributes:
        source: How the model is stated: "formula", "file" or "runs".
        surrogate: "none", "made" for one trained on runs that the study makes, or "uploaded".
    """

    def __init__(self, folder: Path, model_file: ModelFile | None = None) -> None:
        self.folder, self.model_file = folder, model_file
        self.measurements, self.runs = Upload("experiments", folder), Upload("simulations", folder)
        self.source = "file" if model_file else "formula"
        self.function = list(model_file.functions)[-1] if model_file else ""
        self.formulas: dict[str, str] = {}
        self.surrogate, self.run_count, self.discrepancy = "none", "", False
        self.method, self.ess, self.seed = "auto", "2000", str(secrets.randbelow(100_000))
        self._priors: dict[str, PriorEntry] = {}
        self._noises: dict[str, NoiseEntry] = {}

    @property
    def inputs(self) -> list[str]:
        return self.measurements.names("input")

    @property
    def outputs(self) -> list[str]:
        return self.measurements.names("output")

    @property
    def uses_uploaded_runs(self) -> bool:
        return self.source == "runs" or self.surrogate == "uploaded"

    def formula_names(self, output: str) -> list[str]:
        key, text = f"model.formula.{output}", self.formulas.get(output, "")
        if not text.strip():
            raise fault(key, f"Write the formula that predicts {output}.")
        try:
            names = Formula({output: text}).names
        except InputError as error:
            raise fault(key, str(error)) from None
        if used := [name for name in names if name in self.outputs]:
            raise fault(key, f"{used[0]!r} is an output, so no formula can use it. Write it out in full.")
        return [name for name in names if name != "pi"]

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
            names = [name for output in self.outputs for name in self.formula_names(output)]
        if not (unknown := [name for name in dict.fromkeys(names) if name not in self.inputs]):
            raise fault(
                "model", f"There is nothing to calibrate. Use a name besides the inputs, {listing(self.inputs)}."
            )
        return unknown

    def free_parameters(self) -> list[str]:
        return [name for name in self.parameters() if self.prior(name).family != FIXED]

    def prior(self, name: str) -> PriorEntry:
        """A parameter's entry. Until something is typed, it spans the runs."""
        entry = self._priors.setdefault(name, PriorEntry())
        if not any(entry.typed.values()) and name in self.runs.names("parameter"):
            values = self.runs.values(name)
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
        if self.uses_uploaded_runs:
            study["simulations"] = self.runs.stated()
        study["model"] = self._model()
        study["parameters"] = {name: self.prior(name).stated(f"parameters.{name}") for name in self.parameters()}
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
        elif self.source == "file" and self.model_file:
            model |= {"file": str(self.model_file.path), "function": self.function}
        return model

    def _options(self) -> dict[str, Any]:
        options: dict[str, Any] = {"discrepancy": self.discrepancy}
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
        if sds:
            options["noise"] = {"sd": sds}
        ess, seed = whole_number("run.ess", "This", self.ess), whole_number("run.seed", "This", self.seed)
        return options | {"run": {"method": self.method, "ess": ess, "seed": seed}}
