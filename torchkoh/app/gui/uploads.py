"""An uploaded table, and the name and role of each of its columns."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from torchkoh.app.gui.entries import fault, whole_number
from torchkoh.app.keys import StudyError
from torchkoh.data.reading import read_table
from torchkoh.errors import InputError

MOST_COLUMNS = 200
SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".npy", ".json")


@dataclass
class Column:
    """`role` is "input", "output", "parameter", "error" or "unused"; `name` is what the model calls the column."""

    header: str
    name: str
    role: str


def _plain_name(header: str) -> str:
    name = re.sub(r"\W+", "_", re.split(r"[(\[]| / ", header)[0]).strip("_")
    return name if name.isidentifier() else f"column_{name}"


class Upload:
    """The measurements or the runs.

    Attributes:
        key: The study's table for it, "experiments" or "simulations".
        title: The name that the user's file had. It is only ever shown.
        frame: The table, or None if there is none or it cannot be read.
        problem: Why it cannot be read.
    """

    def __init__(self, key: str, folder: Path) -> None:
        self.key, self.title = key, ""
        self.path = folder / ("measurements.csv" if key == "experiments" else "runs.csv")
        self.options = dict.fromkeys(("skip", "sheet", "separator", "decimal", "encoding"), "")
        self.frame: pd.DataFrame | None = None
        self.problem: str | None = None
        self.columns: list[Column] = []

    def names(self, role: str) -> list[str]:
        return [column.name.strip() for column in self.columns if column.role == role and self.frame is not None]

    def values(self, name: str) -> pd.Series:
        """A used column, with NaN for whatever is not a number."""
        assert self.frame is not None
        used = [column.name.strip() if column.role != "unused" else None for column in self.columns]
        return pd.to_numeric(self.frame.iloc[:, used.index(name)], errors="coerce").astype(float)

    def store(self, title: str, content: bytes) -> None:
        suffix = next((suffix for suffix in SUFFIXES if title.lower().endswith(suffix)), ".txt")
        self.title, self.path = title[:100] or "The file", self.path.with_suffix(suffix)
        self.path.write_bytes(content)

    def read(self, measurements: "Upload") -> None:
        """Read the file again. A column whose header is as before keeps its name and role; others get a guess."""
        try:
            frame = read_table(self.path, **self._reading_options())
            if frame.shape[1] > MOST_COLUMNS:
                raise InputError(f"The page takes {MOST_COLUMNS} columns, not {frame.shape[1]:,}. Remove the others.")
        except InputError as error:
            reason = error.reason if isinstance(error, StudyError) else str(error)
            self.frame, self.problem = None, reason.replace(str(self.path), self.title)
            return
        earlier = {column.header: column for column in self.columns}
        guesses = self._guess(frame, measurements)
        self.columns = [earlier.pop(guess.header, guess) for guess in guesses]
        self.frame, self.problem = frame, None

    def stated(self) -> dict[str, Any]:
        """The study's table for this file."""
        if self.frame is None:
            what = "your measurements, or load an example" if self.key == "experiments" else "the model's runs"
            raise fault(self.key, self.problem or f"Upload {what}.")
        names: list[str] = []
        for index, column in enumerate(self.columns):
            name = f"unused {index + 1}" if column.role == "unused" else column.name.strip()
            if column.role != "unused" and not name.isidentifier():
                raise fault(f"{self.key}.columns.{index}", "Use letters, digits and _, and start with a letter.")
            if name in names:
                raise fault(f"{self.key}.columns.{index}", "Another column has this name.")
            names.append(name)
        if not self.names("output"):
            raise fault(f"{self.key}.columns", "Mark at least one column as an output.")
        return {"file": self.path.name, "columns": names, **self._reading_options()}

    def _reading_options(self) -> dict[str, Any]:
        options: dict[str, Any] = {name: text for name, text in self.options.items() if text}
        if "skip" in options:
            options["skip"] = whole_number(self.key, "“Lines to skip”", options["skip"])
        return options

    def _guess(self, frame: pd.DataFrame, measurements: "Upload") -> list[Column]:
        columns = []
        for label, cells in frame.items():
            header = f"Column {label + 1}" if isinstance(label, int) else str(label)
            column = Column(header, _plain_name(header), "input" if self is measurements else "parameter")
            twins = [] if self is measurements else measurements.columns
            if twin := next((twin for twin in twins if header == twin.header or column.name == twin.name), None):
                column.name, column.role = twin.name, "unused" if twin.role == "error" else twin.role
            elif pd.to_numeric(cells, errors="coerce").isna().all():
                column.role = "unused"
            elif self is measurements and re.search(r"(^|_)(sd|std|err|error|uncertainty)($|_)", column.name.lower()):
                column.role = "error"
            columns.append(column)
        if not any(column.role == "output" for column in columns):
            for column in [column for column in columns if column.role in ("input", "parameter")][-1:]:
                column.role = "output"
        return columns
