"""A study: a calibration stated in a TOML file, and the folder that holds what comes of it."""

import os
import tomllib
from collections.abc import Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import pandas as pd

from torchkoh.analysis.questions import derived_table
from torchkoh.app.adaptive import after_rounds, read_rounds
from torchkoh.app.keys import TOP_SHORT_FORMS, TOP_VALUES, Section, StudyError, require_text
from torchkoh.app.study import settings as study_settings
from torchkoh.app.study.model import StatedModel
from torchkoh.app.study.quantities import read_derived
from torchkoh.app.study.settings import StatedDesign
from torchkoh.app.study.tables import StatedTable
from torchkoh.calibration import Calibration
from torchkoh.data.experiments import Experiments
from torchkoh.data.inputs import with_codings
from torchkoh.data.spreadsheet import write_table
from torchkoh.errors import InputError, require_count, require_flag
from torchkoh.files import as_path
from torchkoh.findings import Audience
from torchkoh.gp.settings import Discrepancy, Surrogate
from torchkoh.model.definition import Model
from torchkoh.observations.model import noise_columns
from torchkoh.observations.noise import noise_by_output
from torchkoh.result import Result

VERSION = 1
MOST_BYTES = 1_000_000
_KEYS = (
    *TOP_VALUES,
    "model",
    "parameters",
    *TOP_SHORT_FORMS,
    "derive",
    "run",
    "adaptive",
    *study_settings.ENGINES,
    "slurm",
)
_SIGNS = {"discrepancy.envelope": "The envelope", "group": "group='specimen'"}
"""For some keys, words by which the library's messages show that they are about them."""


class Study:
    """A checked study. Its tables are read, and its Python file is run, only when they are needed.

    Attributes:
        path: The study file. For a study parsed from a mapping, where that file would be.
        directory: The output folder.
        slurm: The [slurm] table, unchecked.
        title, audience: What its results are called, and for whom they are worded.
    """

    def __init__(self, top: Section, path: Path) -> None:
        self.path, self._top = path, top
        if "version" not in top:
            raise top.error("version", f"This key is missing. Start the file with version = {VERSION}.")
        if (version := top.get("version", require_count)) > VERSION:
            raise top.error("version", f"Version {version} is newer than this torchkoh can read. Upgrade torchkoh.")
        top.allow(_KEYS)
        self.directory = top.path("directory") if "directory" in top else path.with_name(f"{path.stem}.out")
        self.slurm: dict[str, Any] = dict(top.table("slurm").values)
        self.title = path.parent.name if path.stem == "study" else path.stem
        self.audience: Audience = "study"
        self._stated_model, group = StatedModel(top, self.directory), top.get("group", require_text)
        unbuilt, experiments = self._stated_model.unbuilt, top.table("experiments", lambda value: {"file": value})
        by_sheet = bool(unbuilt._varying) and group is None
        self._experiments = StatedTable(experiments, group, by_sheet=by_sheet, texts=self._stated_model.texts)
        self._derived = read_derived(top.table("derive"), unbuilt._arguments, unbuilt._vectors)
        self._settings = {
            "surrogate": study_settings.read_process(top, "surrogate", Surrogate),
            "discrepancy": study_settings.read_process(top, "discrepancy", Discrepancy) or False,
            "noise": study_settings.read_noise(top, self._stated_model.outputs),
            "standardize": top.get("standardize", require_flag, True),
            "device": top.get("device", require_text, "auto"),
            "origin": top.get("origin", require_text, "all"),
            "group": group,
            "transform": study_settings.read_transform(top, self._stated_model.outputs),
        }
        self._run = study_settings.read_run(top)
        self._simulations = study_settings.read_simulations(top)
        source, surrogate = self._stated_model.source, self._settings["surrogate"]
        if self._simulations is None and (surrogate or source == "command"):
            self._simulations = StatedDesign()
        if self._simulations is None and source is None:
            raise top.error(
                "model", "Give the model's file, rates, formula or command here, or its runs in simulations.file."
            )
        if self._simulations is not None and surrogate is False:
            raise top.error("surrogate", "A command or a set of runs needs a surrogate. Remove surrogate = false.")
        self.rounds = read_rounds(top, runnable=self._simulations is not None and source is not None)

    def __repr__(self) -> str:
        return f"<Study {self.path}>"

    @property
    def seed(self) -> int | None:
        """The seed under [run], if there is one."""
        return self._run.get("seed")

    @property
    def max_seconds(self) -> float | None:
        """The time limit under [run], if there is one."""
        return self._run.get("max_seconds")

    @property
    def table_paths(self) -> list[Path]:
        """The files of measurements and runs that the study reads."""
        tables = [table for table in (self._experiments, self._simulations) if isinstance(table, StatedTable)]
        return [path for table in tables for path in table.paths]

    @property
    def makes_runs(self) -> bool:
        """Whether the study runs its model over a design, to train a surrogate."""
        return isinstance(self._simulations, StatedDesign) and self._stated_model.source is not None

    @property
    def _wants_curves(self) -> bool:
        """Whether a run is a whole curve."""
        return getattr(self._settings.get("surrogate"), "outputs", None) == "basis" and bool(self.model().inputs)

    @property
    def runs_directory(self) -> Path:
        """Where each run of the model is stored as it finishes."""
        return self.directory / "runs"

    def model(self) -> Model:
        return self._stated_model.build()

    def _check_labels(self, model: Model, experiments: Any) -> None:
        """Other faults of the tables are left to the calibration, which knows all the columns that it needs."""
        try:
            tables = Experiments.of(experiments).named([*model.inputs, *model.outputs]).tables
            coded = with_codings(model, tables, model.outputs)
        except InputError:
            return
        self._stated_model.require_labels(coded)

    def design(self, runs: int | None = None) -> pd.DataFrame:
        """The points at which the model is run. `runs` overrides the study's number."""
        from torchkoh.workflows.simulating import design

        model = self.model()
        if model._inputs_open:
            raise self._top.error("model.inputs", 'A design needs the names of the inputs, as in inputs = ["h"].')
        stated = self._simulations if isinstance(self._simulations, StatedDesign) else StatedDesign()
        runs = stated.runs if runs is None else runs
        experiments = self._experiments.read()
        sd_columns = noise_columns(noise_by_output(self._settings["noise"], model.outputs))
        try:
            tables = Experiments.of(experiments).named([*model.inputs, *model.outputs, *sd_columns]).tables
            groups = {name: self._settings[name] for name in ("group", "origin")}
            return design(
                model,
                tables if len(tables) > 1 else tables[0],
                runs,
                method=stated.method,
                seed=stated.seed,
                curves=self._wants_curves,
                **groups,
            )
        except InputError as error:
            raise self._placed(error, {"experiments": experiments}, "simulations") from error

    def simulate(
        self,
        executor: Executor | None = None,
        *,
        workers: int | None = None,
        retry_failed: bool = False,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Make those runs of the design that are not yet stored, and return them all."""
        from torchkoh.workflows.simulating import simulate

        if self._stated_model.source is None:
            raise self._top.error(
                "simulations",
                "The model has no file, rates, formula or command to run. Export its design with `torchkoh design`, "
                "run that elsewhere, and name the table of runs in simulations.file.",
            )
        if not isinstance(self._simulations, StatedDesign):
            raise self._top.error("simulations.runs", "This study makes no runs. Give their number here.")
        if workers is None and executor is None:
            workers = self._simulations.workers
        with self._top.blaming("model"):
            return simulate(
                self.model(),
                self.design(),
                directory=self.runs_directory,
                executor=executor,
                workers=workers,
                retry_failed=retry_failed,
                progress=progress,
            )

    def calibration(self, *, progress: bool = True) -> Calibration:
        """State the calibration, after making any runs that it still lacks."""
        model, tables = self.model(), {"experiments": self._experiments.read()}
        self._check_labels(model, tables["experiments"])
        runs: Any = None
        if isinstance(self._simulations, StatedTable):
            runs = tables["simulations"] = self._simulations.read()
        elif self._simulations is not None:
            runs = self.simulate(progress=progress)
        try:
            return Calibration(model, tables["experiments"], simulations=runs, **self._settings)
        except InputError as error:
            raise self._placed(error, tables, "model") from error

    def run(
        self,
        *,
        seed: int | None = None,
        directory: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        progress: bool = True,
        max_seconds: float | None = None,
    ) -> Result:
        """Calibrate with checkpoints: resume a run that was cut off, or return a finished one.

        `seed`, `directory` and `max_seconds` override the study's. The model's runs always stay in `runs_directory`.
        """
        given: dict[str, Any] = {"seed": seed, "max_seconds": max_seconds}
        settings = self._run | {name: value for name, value in given.items() if value is not None}
        calibration = self.calibration(progress=progress)
        if self.rounds is not None:
            options = {
                "workers": getattr(self._simulations, "workers", None),
                "overwrite": overwrite,
                "progress": progress,
            }
            calibration = after_rounds(self.rounds, calibration, self.directory, self._run, options)
        result = calibration.run(
            **settings, directory=directory or self.directory, overwrite=overwrite, progress=progress
        )
        return self.adopt(result)

    def adopt(self, result: Result) -> Result:
        """Give a result the study's name, and word it for the study's readers."""
        result._fit.audience, result._fit.title = self.audience, self.title
        return result

    def derive(self, result: Result) -> pd.DataFrame | None:
        """The summary of the quantities under [derive], if there are any."""
        if not self._derived:
            return None
        with self._top.blaming("derive"):
            return derived_table(result._fit, self._derived).rename_axis("name").reset_index()

    def publish(self, result: Result, directory: str | os.PathLike[str] | None = None) -> Path:
        """Write report.html, report.txt, summary.csv and any derived.csv, and return the path of the first."""
        folder = self.directory if directory is None else as_path("directory", directory)
        write_table(self.adopt(result).summary().rename_axis("name").reset_index(), folder / "summary.csv")
        result.report(folder / "report.txt")
        result.report(folder / "report.html")
        if (derived := self.derive(result)) is not None:
            write_table(derived, folder / "derived.csv")
        else:
            (folder / "derived.csv").unlink(missing_ok=True)
        return folder / "report.html"

    def _placed(self, error: InputError, tables: Mapping[str, Any], otherwise: str) -> StudyError:
        """The library knows nothing of keys, but its messages begin with what they are about."""
        text = str(error)
        origins = {key: tuple(table.origin for table in Experiments.of(own).tables) for key, own in tables.items()}
        keys = [key for key, own in origins.items() if text.startswith(own)]
        keys += [key for key in (*self._settings, "simulations") if key in text[:30].lower()]
        keys += [key for key, sign in _SIGNS.items() if sign in text]
        return self._top.error([*keys, otherwise][0], text)


def parse_study(mapping: Mapping[str, Any], folder: str | os.PathLike[str]) -> Study:
    """Check a study that is given as TOML would give it. Its paths are relative to `folder`.

    Raises:
        StudyError: An `InputError` whose `key` says where the fault is.
    """
    home = as_path("folder", folder).absolute()
    if not isinstance(mapping, Mapping):
        raise StudyError("The study", "", f"It must map keys to values, not be a {type(mapping).__name__}.")
    return Study(Section(mapping, "The study", home), home / "study.toml")


def read_study(path: str | os.PathLike[str]) -> Study:
    """Read a study file, or the study.toml in a folder.

    Raises:
        StudyError: An `InputError` whose `key` says where the fault is.
    """
    file = as_path("path", path)
    if os.path.isdir(file):
        file /= "study.toml"
    try:
        with file.open("rb") as stream:
            content = stream.read(MOST_BYTES + 1)
    except OSError as error:
        raise StudyError(
            str(file), "", f"{error.strerror}. Name a study file, or make one with `torchkoh init`."
        ) from None
    if len(content) > MOST_BYTES:
        raise StudyError(str(file), "", f"A study file may have {MOST_BYTES:,} bytes. Is this a table of data?")
    try:
        mapping = tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except UnicodeError:
        raise StudyError(str(file), "", "This is not text in UTF-8. Save it as that.") from None
    except (ValueError, RecursionError) as error:
        hint = 'Text, priors included, goes in quotes, as in g = "Uniform(7, 12)"; paths take forward slashes.'
        raise StudyError(str(file), "", f"This is not valid TOML: {error}. {hint}") from None
    return Study(Section(mapping, str(file), file.absolute().parent), file.absolute())
