"""The columns of an uploaded table, with a first guess at the name and the role of each."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from torchkoh.data.spellings import Spellings
from torchkoh.data.values import column_kind, holds_complex

_OF_OUTPUTS = {
    "output": "Output",
    "real": "Real part of an output",
    "imaginary": "Imaginary part of an output",
    "negated": "Minus the imaginary part",
}
ROLES = {
    "experiments": {
        "input": "Input",
        **_OF_OUTPUTS,
        "error": "Error (sd) of an output",
        "specimen": "Specimen",
        "unused": "Not used",
    },
    "simulations": {"input": "Input", "parameter": "Parameter", **_OF_OUTPUTS, "unused": "Not used"},
}
OUTPUT_ROLES = tuple(_OF_OUTPUTS)
_PART_NAMES = {"real": "{}.real", "imaginary": "{}.imag", "negated": "-{}.imag"}
_ERROR = re.compile(r"(?i)(^|_)(sd|std|err|error|uncertainty)($|_)")
_SPECIMEN = re.compile(r"(?i)(specimen|sample|batch|subject|lot|group)(_?(id|no|name|number))?|id")


@dataclass
class Column:
    """One column, in every file that has its header.

    Attributes:
        name: What the model calls it.
        role: One of `ROLES`.
        kind: "number", "complex", "date", "duration", "text" or "empty".
        clock: For times, the unit in which they are counted from each specimen's start, or "common" to keep them.
    """

    header: str
    name: str
    role: str
    kind: str = "number"
    clock: str = ""

    @property
    def is_time(self) -> bool:
        return self.kind in ("date", "duration") or self.name.strip().lower() in ("t", "time")

    @property
    def stated_name(self) -> str:
        return _PART_NAMES.get(self.role, "{}").format(self.name.strip())

    @property
    def why_unused(self) -> str:
        return {
            "empty": "Not used, because it is empty.",
            "text": "Not used, because it holds text. If it tells specimens apart, choose the role “Specimen”.",
        }.get(self.kind, "Not used. Choose a role to use it.")


def _plain_name(header: str) -> str:
    name = re.sub(r"\W+", "_", re.split(r"[(\[]| / ", header)[0]).strip("_")
    return name if name.isidentifier() else f"column_{name}"


def _kind(cells: pd.Series) -> str:
    return "empty" if cells.isna().all() else "complex" if holds_complex(cells) else column_kind(cells)


def _pair_parts(columns: Sequence[Column]) -> None:
    """Find the real and imaginary parts of an output, such as Re(Z) and -Im(Z)."""
    spellings = Spellings([column.header for column in columns])
    words = [word for column in columns for word in re.findall(r"[^\W_]+", column.header)[:3]]
    for name in dict.fromkeys(re.sub(r"(?i)^(real|re)|(real|re)$", "", word) for word in words):
        real, imaginary = (spellings.parts(name, part) for part in ("real", "imag"))
        if name.isidentifier() and len(real) == len(imaginary) == 1 and real[0].sign > 0:
            for match, role in ((real[0], "real"), (imaginary[0], "imaginary" if imaginary[0].sign > 0 else "negated")):
                columns[match.column].name, columns[match.column].role = name, role


def guess_columns(frame: pd.DataFrame, measured: Sequence[Column] | None) -> list[Column]:
    """`measured` has the columns of the measurements if these are runs, whose like columns get the same names."""
    columns = []
    for label, cells in frame.items():
        header = str(label)
        column = Column(header, _plain_name(header), "input" if measured is None else "parameter", _kind(cells))
        if twin := next((twin for twin in measured or () if header == twin.header or column.name == twin.name), None):
            column.name, column.role = twin.name, twin.role if twin.role in ROLES["simulations"] else "unused"
        elif measured is None and _SPECIMEN.fullmatch(column.name) and 1 < cells.nunique() <= len(cells) / 2:
            column.role = "specimen"
        elif column.kind in ("text", "empty"):
            column.role = "unused"
        elif column.kind == "complex":
            column.role = "output"
        elif measured is None and _ERROR.search(column.name):
            column.role = "error"
        columns.append(column)
    if not any(column.role in OUTPUT_ROLES for column in columns):
        _pair_parts(columns)
    if not any(column.role in OUTPUT_ROLES for column in columns):
        for column in [own for own in columns if own.role in ("input", "parameter") and own.kind == "number"][-1:]:
            column.role = "output"
    return columns
