"""A table of cells, whose columns are asked for by name."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchkoh.data.numerals import BadCell
from torchkoh.data.spellings import Match, Spellings
from torchkoh.data.values import Measured as Measured
from torchkoh.data.values import Part, column_kind, holds_complex, read_labels, read_measured, read_typed
from torchkoh.data.values import Typed as Typed
from torchkoh.errors import InputError, listing, suggestion

_PARTS: dict[str, Part] = {".real": "real", ".imag": "imag"}
_OF_TIME = re.compile(r"(?i)^t(?![a-z])|time|date|day|hour|minute|second|elapsed")


class Header(NamedTuple):
    """A line of names, and the units under it, if there are any."""

    names: tuple[str, ...]
    units: tuple[str, ...] = ()


@dataclass(frozen=True)
class Table:
    """Cells that are not yet known to be numbers.

    A name such as `Z.real` or `Z.imag` stands for that part of a complex column, or for one of a pair of columns.

    Attributes:
        origin: What to call the table in a message.
        cells: The rows, with columns labelled by position.
        names: The header, or None if there is none.
        lines: The line of the file on which each row stands, or None if the table is not from a file.
        other_headers: Other lines above the rows that could be the header. The model's names settle which one is.
        units: Those given apart from the names, one for each column, or none at all.
        file: The path as it was given, if the table came from a file.
        sheet: The name of the sheet, if the table came from a workbook.
        time_index: The times of a pandas index that has no name.
        column_lines: The lines of the columns whose cells do not stand on their rows' lines, as in long form.
        renamed: The header in the file of each column that has since got another name.
    """

    origin: str
    cells: pd.DataFrame
    names: tuple[str, ...] | None
    lines: Sequence[int] | None = None
    other_headers: tuple[Header, ...] = ()
    units: tuple[str, ...] = ()
    file: str | None = None
    sheet: str | None = None
    time_index: pd.Index | None = None
    column_lines: Mapping[int, Sequence[int]] = field(default_factory=dict)
    renamed: Mapping[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    def place(self, row: int, column: int = -1) -> str:
        lines = self.column_lines.get(column, self.lines)
        return f"{self.origin}, " + (f"row {row + 1}" if lines is None else f"line {lines[row]}")

    def named(self, order: Sequence[str]) -> "Table":
        """Settle the header by the names that are wanted. A table without one gets them by position."""
        if self.names is None:
            if self.width != len(order):
                raise InputError(
                    f"{self.origin} has {self.width} column(s) and no header, but {len(order)} were expected, in the "
                    f"order {listing(order)}. Add a header, or give exactly those columns."
                )
            return replace(self, names=tuple(order))
        if self.other_headers and self._missing(order):
            others = (replace(self, names=names, units=units, other_headers=()) for names, units in self.other_headers)
            return min([self, *others], key=lambda table: len(table._missing(order)))
        return self if self.time_index is None else self._with_time_index(order)

    def _missing(self, order: Sequence[str]) -> list[str]:
        return [name for name in order if not (self._matches(name, order)[0] or self._spellings.parts(name, "real"))]

    def _with_time_index(self, order: Sequence[str]) -> "Table":
        """The index serves the one name that is missing, unless a column that is left over could be meant."""
        missing, names = self._missing(order), self.names or ()
        if len(missing) != 1:
            return self
        used = {match.column for name in order for match in self._matches(name, order)[0]}
        for index in set(range(self.width)) - used:
            kind = column_kind(self.cells.iloc[:, index])
            if kind != "text" and (
                kind != "number" or _OF_TIME.search(names[index]) or not _OF_TIME.search(missing[0])
            ):
                return self
        cells = self.cells.set_axis(range(self.width), axis=1)
        cells[self.width] = self.time_index
        units = (*self.units, "") if self.units else ()
        return replace(self, cells=cells, names=(*names, *missing), units=units, time_index=None)

    @cached_property
    def _spellings(self) -> Spellings:
        return Spellings(self.names or ())

    def _matches(self, name: str, taken: Sequence[str]) -> tuple[list[Match], Part | None]:
        """The columns that could serve the name, and the part to take of them if they are complex."""
        spellings, base, part = self._spellings, name[:-5], _PARTS.get(name[-5:])
        if name not in (self.names or ()):
            taken = [*taken, *(other[:-5] for other in taken if other[-5:] in _PARTS and other[:-5] != base)]
        if (found := spellings.matches(name, taken)) or not part:
            return found, None
        whole = [each for each in spellings.matches(base, taken) if holds_complex(self.cells.iloc[:, each.column])]
        return (whole, part) if whole else (spellings.parts(base, part), None)

    def _locate(self, name: str, taken: Sequence[str]) -> tuple[Match, Part | None] | None:
        (matches, part), names = self._matches(name, taken), self.names or ()
        if len(matches) > 1:
            raise InputError(
                f"{self.origin} has {len(matches)} columns that could be {name!r}: "
                f"{listing(names[match.column] for match in matches)}. Rename all but one."
            )
        if matches and (rivals := self._spellings.rivals(name, matches[0].column, taken)):
            raise InputError(
                f"{self.origin} has no column {name!r}. {names[matches[0].column]!r} differs in case, and "
                f"{listing(rivals)} could be meant too. Give the right column and the model the same name."
            )
        return (matches[0], part) if matches else None

    def _require(self, name: str, taken: Sequence[str]) -> tuple[Match, Part | None]:
        if (found := self._locate(name, taken)) is None:
            raise self._absent(name)
        return found

    def _absent(self, name: str) -> InputError:
        names, hint = self.names or (), suggestion(name, self.names or ())
        if self.time_index is not None:
            hint += f" If its index is meant, name it with .rename_axis({name!r})."
        for index in range(min(self.width, 20)):
            column = self.cells.iloc[:, index]
            if column.dtype.kind == "O" and name in read_labels(column):
                hint = f" If the table is in long form, use read_table(long=({names[index]!r}, the column of values))."
        return InputError(
            f"{self.origin} has no column {name!r}; its columns are {listing(names)}. "
            f"Rename the column, or change the name in the model.{hint}"
        )

    def find(self, name: str, taken: Sequence[str] = ()) -> int | None:
        """Locate a column by its exact name, or else regardless of unit, case and spaces, passing over `taken`."""
        found = self._locate(name, taken)
        return found[0].column if found else None

    def index(self, name: str, taken: Sequence[str] = ()) -> int:
        """Locate a column that must be there."""
        return self._require(name, taken)[0].column

    def header(self, name: str, taken: Sequence[str] = ()) -> str:
        """The header of the column that serves this name."""
        own = (self.names or ())[self.index(name, taken)]
        return self.renamed.get(own, own)

    def unit(self, name: str, taken: Sequence[str] = ()) -> str | None:
        """The unit of the column that serves this name, if the table gives one."""
        match, _ = self._require(name, taken)
        return (self.units[match.column] if self.units else "") or match.unit or None

    def is_complex(self, name: str, taken: Sequence[str] = ()) -> bool:
        """Tell whether the name is given as a complex column or as a pair of columns, and not as a real column."""
        whole = [match.column for match in self._spellings.matches(name, taken)]
        if any(holds_complex(self.cells.iloc[:, column]) for column in whole):
            return True
        if len(whole) == 1 and not self._spellings.differs_in_case(name, whole[0]):
            return False
        parts = [[match.column for match in self._spellings.parts(name, part)] for part in _PARTS.values()]
        return all(parts) and all(
            any(column in part for part in parts) or self._spellings.differs_in_case(name, column) for column in whole
        )

    @contextmanager
    def _column(self, name: str, index: int) -> Iterator[pd.Series]:
        """Give the cells of a column, and say where one stands that cannot be read."""
        try:
            yield self.cells.iloc[:, index]
        except BadCell as bad:
            cell = repr(str(self.cells.iloc[bad.row, index])[:80])
            raise InputError(f"{self.place(bad.row, index)}: {name!r} is {cell}, {bad.reason}") from None

    def _require_filled(self, name: str, index: int, values: NDArray[Any], gaps: bool | NDArray[np.bool_]) -> None:
        empty = values == "" if values.dtype.kind == "U" else np.isnan(values)
        if (bad := empty & ~np.asarray(gaps)).any():
            place = self.place(int(bad.argmax()), index)
            raise InputError(f"{place}: {name!r} is empty or marked as missing. Give every row its {name!r}.")
        if values.dtype.kind == "f" and (bad := np.isinf(values)).any():
            raise InputError(f"{self.place(int(bad.argmax()), index)}: {name!r} is infinite. Give a finite number.")

    def labels(self, name: str, taken: Sequence[str] = ()) -> NDArray[np.str_]:
        """A column of any labels as text. Whole numbers have no decimals."""
        index = self.index(name, taken)
        labels = read_labels(self.cells.iloc[:, index])
        self._require_filled(name, index, labels, gaps=False)
        return labels

    def typed(self, name: str, taken: Sequence[str] = (), *, gaps: bool | NDArray[np.bool_] = False) -> Typed:
        """The column of an input. Empty cells are NaN, NaT or empty text in the rows that allow `gaps`."""
        match, part = self._require(name, taken)
        if part or match.sign < 0:
            return Typed("number", self.numbers([name], gaps=gaps, taken=taken)[:, 0])
        with self._column(name, match.column) as column:
            typed = read_typed(column, self.unit(name, taken))
        self._require_filled(name, match.column, typed.values, gaps)
        return typed

    def _read(self, name: str, match: Match, part: Part | None, gaps: Any, *, output: bool) -> Measured:
        with self._column(name, match.column) as column:
            values, sides, sds = read_measured(column, part, output=output)
        if output and (beyond := np.isinf(values)).any():
            place = self.place(int(beyond.argmax()), match.column)
            raise InputError(f"{place}: {name!r} is infinite. Give a finite number, or a limit such as >100.")
        self._require_filled(name, match.column, values, gaps)
        return Measured(values, sides, sds) if match.sign > 0 else Measured(-values, -sides, sds)

    def measured(self, name: str, taken: Sequence[str] = ()) -> Measured:
        """The column of a measured output, whose cells may be empty, limits, or values with their sds."""
        return self._read(name, *self._require(name, taken), True, output=True)

    def numbers(
        self, names: Sequence[str], *, gaps: bool | NDArray[np.bool_] = False, taken: Sequence[str] = ()
    ) -> NDArray[np.float64]:
        """Return the named columns as (rows, names) floats. Empty cells are NaN in the rows that allow `gaps`."""
        values, used, taken = np.empty((len(self), len(names))), set(), [*names, *taken]
        for position, name in enumerate(names):
            match, part = self._require(name, taken)
            if (match.column, part) in used:
                raise self._absent(name)
            used.add((match.column, part))
            values[:, position] = self._read(name, match, part, gaps, output=False).values
        return values
