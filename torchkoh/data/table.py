"""A table from any source, and the matching of its columns to names."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchkoh.arrays import Array, as_array
from torchkoh.errors import InputError, listing, suggestion

MISSING = frozenset({"", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "<na>"})


def _folded(name: str) -> str:
    return "".join(name.casefold().replace("_", " ").split())


@dataclass(frozen=True)
class Table:
    """Cells that are not yet known to be numbers.

    Attributes:
        origin: What to call the table in a message.
        cells: The rows, with columns labelled by position.
        names: The header, or None if there is none.
        lines: The line of the file on which each row stands, or None if the table is not from a file.
    """

    origin: str
    cells: pd.DataFrame
    names: tuple[str, ...] | None
    lines: Sequence[int] | None = None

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
            return self
        if self.width != len(order):
            raise InputError(
                f"{self.origin} has {self.width} column(s) and no header, but {len(order)} were expected, in the "
                f"order {listing(order)}. Add a header, or give exactly those columns."
            )
        return Table(self.origin, self.cells, tuple(order), self.lines)

    def find(self, name: str, taken: Sequence[str] = ()) -> int | None:
        """Locate a column by its exact name, or else regardless of case and spaces, passing over names `taken`."""
        header = self.names or ()
        matches = [index for index, column in enumerate(header) if column == name] or [
            index for index, column in enumerate(header) if _folded(column) == _folded(name) and column not in taken
        ]
        if len(matches) > 1:
            raise InputError(f"{self.origin} has {len(matches)} columns that could be {name!r}. Rename all but one.")
        return matches[0] if matches else None

    def numbers(self, names: Sequence[str], *, gaps: bool = False, taken: Sequence[str] = ()) -> Array:
        """Return the named columns as (rows, names) floats. With `gaps`, empty cells become NaN."""
        values, used = np.empty((len(self), len(names))), set()
        for position, name in enumerate(names):
            index = self.find(name, [*names, *taken] if name not in (self.names or ()) else ())
            if index is None or index in used:
                raise InputError(
                    f"{self.origin} has no column {name!r}; its columns are {listing(self.names or ())}. "
                    f"Rename the column, or change the name in the model.{suggestion(name, self.names or ())}"
                )
            used.add(index)
            values[:, position] = column = self._column(index, name)
            bad = np.isinf(column) if gaps else ~np.isfinite(column)
            if bad.any():
                row = int(bad.argmax())
                state = "is empty or NaN" if np.isnan(column[row]) else "is infinite"
                raise InputError(f"{self.place(row)}: {name!r} {state}. Give a finite number, or remove the row.")
        return values

    def _column(self, index: int, name: str) -> Array:
        column = self.cells.iloc[:, index]
        if column.dtype.kind in "fiub":
            return column.to_numpy(dtype=np.float64, na_value=np.nan)
        values = np.empty(len(column))
        for row, cell in enumerate(column):
            try:
                empty = cell is None or cell is pd.NA or (isinstance(cell, str) and cell.strip().lower() in MISSING)
                if isinstance(cell, complex) or (isinstance(cell, str) and "_" in cell):
                    raise ValueError(cell)
                values[row] = np.nan if empty else float(cell)
            except (TypeError, ValueError):
                raise InputError(
                    f"{self.place(row)}: {name!r} is {cell!r}, which is not a number. Correct it, or leave the cell "
                    "empty if it was not measured."
                ) from None
        return values


def _plain(values: Any) -> Any:
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    return as_array(values) if isinstance(values, torch.Tensor) else values


def _from_mapping(source: Mapping[Any, Any], origin: str) -> Table:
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


def as_table(source: Any, what: str) -> Table:
    """Accept a path, a DataFrame, a mapping of columns or a 2-D array. `what` names it in messages."""
    origin = f"The table of {what}"
    if isinstance(source, Table):
        table = source
    elif isinstance(source, str | os.PathLike):
        from torchkoh.data.files import read_file

        table = read_file(source)
    elif isinstance(source, pd.DataFrame):
        unnamed = source.columns.equals(pd.RangeIndex(source.shape[1]))
        table = Table(origin, source, None if unnamed else tuple(map(str, source.columns)))
    elif isinstance(source, Mapping):
        table = _from_mapping(source, origin)
    elif isinstance(source, np.ndarray) and source.dtype.names:
        table = _from_mapping({name: source[name] for name in source.dtype.names}, origin)
    else:
        source = _plain(source)
        cells = np.asarray(source, dtype=_cell_type(source))
        if cells.ndim not in (1, 2):
            raise InputError(
                f"{origin} must be a path, a DataFrame, a mapping of columns or a 2-D array; got "
                f"{type(source).__name__} with shape {cells.shape}."
            )
        if cells.ndim == 1 and cells.dtype == object and any(isinstance(row, list | tuple) for row in cells):
            raise InputError(f"{origin}: the rows differ in length. Mark what was not measured with NaN.")
        table = Table(origin, pd.DataFrame(cells).infer_objects(), None)
    if not len(table):
        raise InputError(f"{table.origin} has no rows. Give at least one.")
    return table
