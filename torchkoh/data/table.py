"""A table of cells, and the matching of its columns to names."""

import re
import sys
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchkoh.data.numerals import Unreadable, parse
from torchkoh.errors import InputError, listing, suggestion

_WITH_UNIT = re.compile(r"(.+?)(?:\s*\([^()]*\)|\s*\[[^][]*\]|\s+/\s+\S+)")


def _folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name.removeprefix("'")).casefold().replace("_", " ").split())


def _without_unit(name: str) -> str:
    match = _WITH_UNIT.fullmatch(name.strip())
    return match[1] if match else name


class Typed(NamedTuple):
    """A column as what it holds.

    Attributes:
        values: Floats for "number"; `datetime64[ns]` for "date", in UTC if the cells have zones; seconds for
            "duration", which includes times of day; strings for "text".
    """

    kind: Literal["number", "date", "duration", "text"]
    values: NDArray[Any]


class Measured(NamedTuple):
    """A column of an output.

    Attributes:
        values: NaN where nothing was measured, and the limit where the measurement is censored.
        sides: -1 where the value lies below its limit, 1 where it lies above, and 0 elsewhere.
        sds: Those that cells such as `1.4 ± 0.1` give, and NaN elsewhere.
    """

    values: NDArray[np.float64]
    sides: NDArray[np.int8]
    sds: NDArray[np.float64]


@dataclass(frozen=True)
class Table:
    """Cells that are not yet known to be numbers.

    Attributes:
        origin: What to call the table in a message.
        cells: The rows, with columns labelled by position.
        names: The header, or None if there is none.
        lines: The line of the file on which each row stands, or None if the table is not from a file.
        other_headers: Other lines above the rows that could be the header. The model's names settle which one is.
    """

    origin: str
    cells: pd.DataFrame
    names: tuple[str, ...] | None
    lines: Sequence[int] | None = None
    other_headers: tuple[tuple[str, ...], ...] = ()

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    def place(self, row: int) -> str:
        return f"{self.origin}, " + (f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}")

    def named(self, order: Sequence[str]) -> "Table":
        """Give a table without a header these names, by position."""
        if self.names is not None:
            readings = [self, *(replace(self, names=names, other_headers=()) for names in self.other_headers)]
            return max(readings, key=lambda table: sum(bool(table._matches(name, ())) for name in order))
        if self.width != len(order):
            raise InputError(
                f"{self.origin} has {self.width} column(s) and no header, but {len(order)} were expected, in the "
                f"order {listing(order)}. Add a header, or give exactly those columns."
            )
        return Table(self.origin, self.cells, tuple(order), self.lines)

    @cached_property
    def _spellings(self) -> list[dict[str, list[int]]]:
        """The columns by exact name, by name without a unit, and by both regardless of case and spaces."""
        spellings: list[dict[str, list[int]]] = [{}, {}, {}, {}]
        for index, name in enumerate(self.names or ()):
            bare = _without_unit(name)
            for columns, key in zip(spellings, (name, bare, _folded(name), _folded(bare)), strict=True):
                columns.setdefault(key, []).append(index)
        return spellings

    def _matches(self, name: str, taken: Sequence[str]) -> list[int]:
        header, (exact, *looser) = self.names or (), self._spellings
        if name in exact:
            return exact[name]
        for columns, key in zip(looser, (name, _folded(name), _folded(name)), strict=True):
            if matches := [
                index
                for index in columns.get(key, ())
                if header[index] not in taken and ((bare := _without_unit(header[index])) == name or bare not in taken)
            ]:
                return matches
        return []

    def find(self, name: str, taken: Sequence[str] = ()) -> int | None:
        """Locate a column by its exact name, or else regardless of unit, case and spaces, passing over `taken`."""
        matches = self._matches(name, taken)
        if len(matches) > 1:
            raise InputError(f"{self.origin} has {len(matches)} columns that could be {name!r}. Rename all but one.")
        return matches[0] if matches else None

    def index(self, name: str, taken: Sequence[str] = ()) -> int:
        """Locate a column that must be there."""
        if (index := self.find(name, taken)) is None:
            raise InputError(
                f"{self.origin} has no column {name!r}; its columns are {listing(self.names or ())}. "
                f"Rename the column, or change the name in the model.{suggestion(name, self.names or ())}"
            )
        return index

    def header(self, name: str, taken: Sequence[str] = ()) -> str:
        """The header of the column that serves this name."""
        return (self.names or ())[self.index(name, taken)]

    def unit(self, name: str, taken: Sequence[str] = ()) -> str | None:
        """The unit of the column that serves this name, if the table gives one."""
        header = self.header(name, taken).strip()
        return header.removeprefix(_without_unit(header)).strip(" /()[]") or None

    def labels(self, name: str, taken: Sequence[str] = ()) -> NDArray[np.str_]:
        """A column of any labels as text. Whole numbers have no decimals."""
        texts = []
        for row, cell in enumerate(self.cells.iloc[:, self.index(name, taken)]):
            if pd.isna(cell) or not str(cell).strip():
                raise InputError(f"{self.place(row)}: {name!r} is empty. Give every row its label.")
            texts.append(str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip())
        return np.array(texts)

    def typed(self, name: str, taken: Sequence[str] = (), *, gaps: bool | NDArray[np.bool_] = False) -> Typed:
        """The column of an input. It is text only if no cell is a number, so that a mistyped number is an error."""
        column = self.cells.iloc[:, self.index(name, taken)]
        if column.dtype.kind == "O" and all(isinstance(cell, str) and _number(cell) is None for cell in column):
            return Typed("text", self.labels(name, taken))
        return Typed("number", self.numbers([name], gaps=gaps, taken=taken)[:, 0])

    def measured(self, name: str, taken: Sequence[str] = ()) -> Measured:
        values = self.numbers([name], gaps=True, taken=taken)[:, 0]
        return Measured(values, np.zeros(len(values), dtype=np.int8), np.full(len(values), np.nan))

    def numbers(
        self, names: Sequence[str], *, gaps: bool | NDArray[np.bool_] = False, taken: Sequence[str] = ()
    ) -> NDArray[np.float64]:
        """Return the named columns as (rows, names) floats. Empty cells are NaN in the rows that allow `gaps`."""
        values, used, taken = np.empty((len(self), len(names))), set(), [*names, *taken]
        for position, name in enumerate(names):
            index = self.find(name, taken)
            if index is None or index in used:
                raise InputError(
                    f"{self.origin} has no column {name!r}; its columns are {listing(self.names or ())}. "
                    f"Rename the column, or change the name in the model.{suggestion(name, self.names or ())}"
                )
            used.add(index)
            values[:, position] = column = self._column(index, name)
            bad = np.where(gaps, np.isinf(column), ~np.isfinite(column))
            if bad.any():
                row = int(bad.argmax())
                state = "is empty or NaN" if np.isnan(column[row]) else "is infinite"
                raise InputError(f"{self.place(row)}: {name!r} {state}. Give a finite number, or remove the row.")
        return values

    def _column(self, index: int, name: str) -> NDArray[np.float64]:
        column = self.cells.iloc[:, index]
        if column.dtype.kind in "fiub":
            return column.to_numpy(dtype=np.float64, na_value=np.nan)
        values = np.empty(len(column))
        for row, cell in enumerate(column):
            if isinstance(cell, Unreadable):
                raise InputError(f"{self.place(row)}: {name!r} is {cell!r}, {cell.reason}")
            if (value := _number(cell)) is None:
                raise InputError(
                    f"{self.place(row)}: {name!r} is {repr(cell)[:80]}, which is not a number. Correct it, "
                    "or leave the cell empty if it was not measured."
                )
            values[row] = value
        return values


def _number(cell: Any) -> float | None:
    if cell is None or cell is pd.NA:
        return np.nan
    if isinstance(cell, str):
        return None if "," in cell else parse(cell)
    try:
        return None if isinstance(cell, complex) else float(cell)
    except (TypeError, ValueError, OverflowError):
        return None


def _plain(values: Any) -> Any:
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    torch = sys.modules.get("torch")  # Reading a file does not pay for importing it.
    return values.detach().cpu().numpy() if torch and isinstance(values, torch.Tensor) else values


def from_mapping(source: Mapping[Any, Any], origin: str) -> Table:
    columns = {}
    for name, values in source.items():
        values = _plain(values)
        column = values.to_numpy() if isinstance(values, pd.Series) else np.asarray(values, dtype=_cell_type(values))
        if column.ndim > 1 and column.shape[1:] != (1,):
            raise InputError(f"{origin}: column {name!r} has shape {column.shape}. Give one value for each row.")
        columns[str(name)] = column
    lengths = {name: len(column) for name, column in columns.items() if column.ndim}
    if len(set(lengths.values())) > 1:
        raise InputError(f"{origin}: the columns differ in length ({lengths}). Mark what was not measured with NaN.")
    rows = max(lengths.values(), default=1)
    cells = {index: np.broadcast_to(column.reshape(-1), rows) for index, column in enumerate(columns.values())}
    return Table(origin, pd.DataFrame(cells).infer_objects(), tuple(columns))


def _cell_type(values: Any) -> Any:
    return None if isinstance(values, np.ndarray) else object


def from_array(source: Any, origin: str) -> Table:
    if isinstance(source, np.ndarray) and source.dtype.names:
        return from_mapping({name: source[name] for name in source.dtype.names}, origin)
    source = _plain(source)
    cells = np.asarray(source, dtype=_cell_type(source))
    if cells.ndim not in (1, 2):
        raise InputError(
            f"{origin} must be a path, a DataFrame, a mapping of columns or a 2-D array; got "
            f"{type(source).__name__} with shape {cells.shape}."
        )
    if cells.ndim == 1 and cells.dtype == object and any(isinstance(row, list | tuple) for row in cells):
        raise InputError(f"{origin}: the rows differ in length. Mark what was not measured with NaN.")
    return Table(origin, pd.DataFrame(cells).infer_objects(), None)
