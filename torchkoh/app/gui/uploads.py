"""The uploaded files of one kind, and the table of a study that reads them."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchkoh.app.gui.columns import OUTPUT_ROLES, Column, guess_columns
from torchkoh.app.gui.entries import fault, whole_number
from torchkoh.app.keys import Section, StudyError
from torchkoh.app.study.tables import SECONDS, StatedTable
from torchkoh.arrays import Array
from torchkoh.data.numerals import BadCell
from torchkoh.data.reading import sheet_names
from torchkoh.data.table import Table
from torchkoh.data.values import read_labels, read_measured, read_typed
from torchkoh.errors import InputError, listing

MOST_COLUMNS = 200
SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".npy", ".json", ".parquet")
COMMON_CLOCK = "common"
_LEAST_UNITS = 3
"""Times are counted at first in the longest unit of which a specimen's measurements span this many."""


def _headers(table: Table) -> list[str]:
    return list(table.names or (f"Column {index + 1}" for index in range(table.width)))


def retitled(text: str, folder: Path, titles: dict[str, str]) -> str:
    """A message about the copies in a folder, with the user's names for them."""
    for path, title in titles.items():
        text = text.replace(str(folder / path), path).replace(path, title)
    return text


class Upload:
    """The measurements or the runs.

    Attributes:
        key: The study's table for it, "experiments" or "simulations".
        files: The name that each of the user's files had, which is only ever shown, by its path in the folder.
        frame: The rows of all the tables, or None if there is none or one cannot be read.
        problem: Why it cannot be read.
    """

    def __init__(self, key: str, folder: Path) -> None:
        self.key, self.folder = key, folder
        self.files: dict[str, str] = {}
        self.options: dict[str, Any] = dict.fromkeys(
            ("skip", "rows", "sheet", "all_sheets", "separator", "decimal", "encoding", "observable", "value"), ""
        )
        self.frame: pd.DataFrame | None = None
        self.problem: str | None = None
        self.columns: list[Column] = []
        self._tables: list[Table] = []

    @property
    def title(self) -> str:
        titles = list(self.files.values())
        return ", ".join(titles[:4]) + (f" and {len(titles) - 4} more" if len(titles) > 4 else "")

    def having(self, *roles: str) -> list[Column]:
        return [column for column in self.columns if column.role in roles and self.frame is not None]

    def names(self, *roles: str) -> list[str]:
        return list(dict.fromkeys(column.name.strip() for column in self.having(*roles)))

    @property
    def outputs(self) -> list[str]:
        return self.names(*OUTPUT_ROLES)

    @property
    def has_complex_outputs(self) -> bool:
        return any(column.role != "output" or column.kind == "complex" for column in self.having(*OUTPUT_ROLES))

    @property
    def grouped(self) -> bool:
        return len(self._tables) > 1 or bool(self.having("specimen"))

    def _cells(self, column: Column) -> pd.Series:
        assert self.frame is not None
        return self.frame.iloc[:, [own is column for own in self.columns].index(True)]

    def members(self) -> Array:
        """A number for the specimen of each row."""
        for column in self.having("specimen"):
            return pd.factorize(read_labels(self._cells(column)))[0]
        return np.repeat(np.arange(len(self._tables)), list(map(len, self._tables)))

    def numbers(self, column: Column) -> tuple[Array, Array]:
        """Its values, with times in seconds and NaN for what is not a number, and which of them are limits."""
        cells = self._cells(column)
        try:
            if column.kind in ("date", "duration"):
                values = read_typed(cells, None).values
                values = (values - np.datetime64(0, "s")) / np.timedelta64(1, "s") if column.kind == "date" else values
                return values, np.zeros(len(cells))
            return read_measured(cells, "real" if column.kind == "complex" else None, output=True)[:2]
        except BadCell:
            return pd.to_numeric(cells, errors="coerce").to_numpy().real.astype(float), np.zeros(len(cells))

    def elapsed(self, column: Column) -> Array:
        """The seconds since the start of each row's specimen."""
        seconds = pd.Series(self.numbers(column)[0])
        return (seconds - seconds.groupby(self.members()).transform("min")).to_numpy()

    def clock(self, column: Column) -> str:
        """What was chosen for a column of times. Until then, specimens have clocks of their own."""
        if column.kind not in ("date", "duration") or self.key != "experiments":
            return COMMON_CLOCK
        if column.clock or not self.grouped:
            return column.clock or COMMON_CLOCK
        span = np.nan_to_num(self.elapsed(column)).max()
        return next((unit for unit in reversed(SECONDS) if span >= _LEAST_UNITS * SECONDS[unit]), "seconds")

    def input_notes(self) -> list[str]:
        """How the model gets the inputs that are no numbers in the file."""
        notes = []
        for column in self.having("input"):
            name, clock = column.name.strip(), self.clock(column)
            if column.kind == "text":
                label = max(read_labels(self._cells(column)))
                notes.append(
                    f"{name} is text. Compare it with a label in quotes, as in where({name} == '{label}', a, b)."
                )
            elif clock != COMMON_CLOCK:
                notes.append(f"{name} is in {clock} since the first measurement{' of each specimen' * self.grouped}.")
            elif column.kind in ("date", "duration"):
                notes.append(f"{name} is in seconds since the first of all the measurements.")
        return notes

    def clear(self) -> None:
        for path in self.files:
            (self.folder / path).unlink(missing_ok=True)
        self.files, self.frame, self.problem, self._tables = {}, None, None, []

    def store(self, title: str, content: bytes, *, add: bool = False) -> None:
        """Keep a file under a harmless likeness of its name, which labels its specimen and stands in the report."""
        if not add:
            self.clear()
        suffix = next((suffix for suffix in SUFFIXES if title.lower().endswith(suffix)), ".txt")
        stem = re.sub(r"[^\w-]+", "_", title.rpartition(".")[0] or title).strip("_-")[:50] or "file"
        home, title = "measurements" if self.key == "experiments" else "runs", title[:100] or "The file"
        others = {Path(path).stem.casefold() for path, own in self.files.items() if own != title}
        while stem.casefold() in others:
            stem += "_2"
        (self.folder / home).mkdir(exist_ok=True)
        (self.folder / (path := f"{home}/{stem}{suffix}")).write_bytes(content)
        self.files[path] = title

    def read(self, measurements: "Upload") -> None:
        """Read the files again. A column whose header is as before keeps its name and role; others get a guess."""
        try:
            tables = StatedTable(Section(self._reading(), "The page", self.folder, self.key)).tables()
            frames = [table.cells.set_axis(_headers(table), axis=1) for table in tables]
            if not self._have_names(tables) and any(_headers(table) != _headers(tables[0]) for table in tables):
                raise InputError("The files have different columns. Give each column a header of its own.")
            if (frame := pd.concat(frames, ignore_index=True)).shape[1] > MOST_COLUMNS:
                raise InputError(f"The page takes {MOST_COLUMNS} columns, not {frame.shape[1]:,}. Remove the others.")
        except InputError as error:
            reason = error.reason if isinstance(error, StudyError) else str(error)
            self.frame, self.problem, self._tables = None, retitled(reason, self.folder, self.files), []
            return
        earlier = {column.header: column for column in self.columns}
        self.columns = guess_columns(frame, None if self is measurements else measurements.columns)
        for column in self.columns:
            if old := earlier.pop(column.header, None):
                column.name, column.role, column.clock = old.name, old.role, old.clock
        self.frame, self.problem, self._tables = frame, None, tables

    @staticmethod
    def _have_names(tables: list[Table]) -> bool:
        return all(table.names and all(table.names) and len(set(table.names)) == table.width for table in tables)

    def stated(self) -> dict[str, Any]:
        """The study's table for these files."""
        if self.frame is None:
            what = "your measurements, or load an example" if self.key == "experiments" else "the model's runs"
            raise fault(self.key, self.problem or f"Upload {what}.")
        stated, names = self._reading(), self._stated_names()
        if not self._have_names(self._tables):
            stated["columns"] = names
        elif renamed := {own.header: name for own, name in zip(self.columns, names, strict=True) if name != own.header}:
            stated["rename"] = renamed
        clocks = {column.name.strip(): self.clock(column) for column in self.having("input")}
        if elapsed := {name: clock for name, clock in clocks.items() if clock != COMMON_CLOCK}:
            stated["elapsed"] = elapsed
        return stated

    def _stated_names(self) -> list[str]:
        """An unused column keeps its header, by which the verdict may name it, unless that is taken."""
        used = [column for column in self.columns if column.role != "unused"]
        taken, names = {name for column in used for name in (column.name.strip(), column.stated_name)}, list[str]()
        for index, column in enumerate(self.columns):
            key, name = f"{self.key}.columns.{index}", column.stated_name
            if column.role == "unused":
                name = f"unused {index + 1}" if column.header in (*taken, *names, "") else column.header
            elif not column.name.strip().isidentifier():
                raise fault(key, "Use letters, digits and _, and start with a letter.")
            elif column.role == "specimen" and column is not self.having("specimen")[0]:
                raise fault(key, "Only one column can tell the specimens apart.")
            elif column.role in OUTPUT_ROLES[1:]:
                parts = sorted(own.role == "real" for own in used if own.name.strip() == column.name.strip())
                if parts != [False, True] or column.name.strip() not in self.names("imaginary", "negated"):
                    raise fault(key, "A complex output needs one real and one imaginary part, with the same name.")
            if name in names:
                raise fault(key, "Another column has this name.")
            names.append(name)
        if not self.outputs:
            raise fault(f"{self.key}.columns", "Mark at least one column as an output.")
        return names

    def _reading(self) -> dict[str, Any]:
        paths, options = list(self.files), {name: text for name, text in self.options.items() if text}
        for name, label in (("skip", "“Lines to skip”"), ("rows", "“Rows to read”")):
            if name in options:
                options[name] = whole_number(self.key, label, options[name])
        if long := [options.pop(name).strip() for name in ("observable", "value") if name in options]:
            if len(long) < 2:
                raise fault(self.key, "For long form, name both the column of quantities and the column of values.")
            options["long"] = long
        if options.pop("all_sheets", False):
            if len(paths) > 1 or not (sheets := sheet_names(self.folder / paths[0])):
                raise fault(
                    self.key,
                    f"Sheets can be the specimens only of one workbook, not of {listing(self.files.values())}.",
                )
            options["sheet"] = sheets
        return {"file": paths if len(paths) > 1 else paths[0], **options}
