"""The measurements as users give them: one table or several, in groups or not."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from torchkoh.arrays import Array
from torchkoh.data.reading import as_table
from torchkoh.data.table import Measured, Table
from torchkoh.errors import InputError, listing

GROUP = "group"
"""The column that tells the tables of a list apart."""
_MOST_LABELS = 0.5
"""A column with more distinct values than this share of its rows holds no labels."""
_MOST_COLUMNS = 50
"""How many of the columns that are not used are searched for labels."""


@dataclass(frozen=True)
class Source:
    """Where the measurements came from. It serves reports and checks, and has no part in the likelihood.

    Attributes:
        origins: What to call each table.
        tables, lines: For each row its table, and its line in the file or else its row in the table, counted from 1.
        files: Whether each table is a file.
        headers, units: Those of the column that served each name.
        labels: For each column that was not used and may hold labels, a number for the label of each row.
    """

    origins: tuple[str, ...] = ()
    files: tuple[bool, ...] = ()
    tables: Array | None = None
    lines: Array | None = None
    headers: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    labels: Mapping[str, Array] = field(default_factory=dict)

    def places(self, rows: Sequence[int], most: int = 8) -> str:
        """Name some rows of the data set as the user would find them."""
        if self.tables is None or self.lines is None:
            return f"row(s) {listing([int(row) + 1 for row in rows], most)}"
        parts = []
        for table in np.unique(self.tables[list(rows)])[:most]:
            lines = listing([int(self.lines[row]) for row in rows if self.tables[row] == table], most)
            where = f" of {self.origins[table]}" if self.files[table] or len(self.origins) > 1 else ""
            parts.append(f"{'line' if self.files[table] else 'row'}(s) {lines}{where}")
        return "; ".join(parts)


def _is_table(item: Any) -> bool:
    if isinstance(item, str):
        return not re.fullmatch(r"[\s\d.,eE+<>=≤≥±-]*|(?i:nan?|n\.?d\.?\s*<.*)", item)
    if isinstance(item, Mapping):
        return any(np.ndim(column) for column in item.values())
    return (
        isinstance(item, os.PathLike | Table)
        or hasattr(item, "read")
        or getattr(item, "ndim", 0) > 1
        or hasattr(item, "columns")
        or hasattr(item, "data_vars")
    )


def _labels(tables: Sequence[Table]) -> list[str]:
    """The sheets' names, the files' stems, their whole paths or the positions: the first that are all different."""
    files = [PurePath(table.file) if table.file else None for table in tables]
    stems = [file and file.stem for file in files]
    choices = [
        stems,
        [table.sheet or stem for table, stem in zip(tables, stems, strict=True)],
        [
            file and "_".join(filter(None, [file.parent.name, file.stem, table.sheet]))
            for table, file in zip(tables, files, strict=True)
        ],
    ]
    for choice in choices:
        labels = [str(label or index) for index, label in enumerate(choice)]
        if len(set(labels)) == len(labels):
            return labels
    return [str(index) for index in range(len(tables))]


@dataclass(frozen=True)
class Experiments:
    """Tables whose rows follow one another in the data set.

    Attributes:
        labels: One for each table, if they were given as a list or by name.
    """

    tables: list[Table]
    labels: list[str] | None

    @classmethod
    def of(cls, stated: Any, what: str = "experiments") -> "Experiments":
        if (
            isinstance(stated, Mapping)
            and stated
            and all(
                isinstance(own, os.PathLike | Table | pd.DataFrame)
                or (isinstance(own, str | Mapping) and _is_table(own))
                for own in stated.values()
            )
            and not all(np.shape(own)[1:] == (1,) for own in stated.values())
        ):
            return cls([as_table(own, f"group {label!r}") for label, own in stated.items()], list(map(str, stated)))
        if isinstance(stated, list | tuple) and stated and all(map(_is_table, stated)):
            tables = [as_table(own, f"{what} at position {index}") for index, own in enumerate(stated)]
            return cls(tables, _labels(tables))
        return cls([as_table(stated, what)], None)

    def named(self, order: Sequence[str]) -> "Experiments":
        return Experiments([table.named(order) for table in self.tables], self.labels)

    def __len__(self) -> int:
        return sum(map(len, self.tables))

    def place(self, row: int) -> str:
        starts = np.cumsum([0, *map(len, self.tables)])
        index = int(np.searchsorted(starts, row, side="right")) - 1
        return self.tables[index].place(row - starts[index])

    def having(self, name: str, taken: Sequence[str]) -> list[Table]:
        """The tables with this column, of which there must be one."""
        if not (found := [table for table in self.tables if table.find(name, taken) is not None]):
            self.tables[0].index(name, taken)
        return found

    def measured(self, name: str, taken: Sequence[str]) -> Measured:
        """A column that some of the tables may lack."""
        having = list(map(id, self.having(name, taken)))
        parts = [
            table.measured(name, taken)
            if id(table) in having
            else Measured(gap := np.full(len(table), np.nan), np.zeros(len(table), np.int8), gap)
            for table in self.tables
        ]
        return Measured(*map(np.concatenate, zip(*parts, strict=True)))

    def groups(self, column: str | None, taken: Sequence[str]) -> tuple[Array, tuple[str, ...]] | None:
        """The group of each row, and the groups' labels in the order in which they first appear."""
        if self.labels is not None and (
            column is None or all(table.find(column, taken) is None for table in self.tables)
        ):
            labels = np.repeat(self.labels, list(map(len, self.tables)))
        elif column is None:
            return None
        else:
            labels = np.concatenate([table.labels(column, taken) for table in self.tables])
        codes, distinct = pd.factorize(labels)
        return codes, tuple(map(str, distinct))

    def _unit(self, name: str, taken: Sequence[str]) -> str | None:
        units = {unit: table for table in self.having(name, taken) if (unit := table.unit(name, taken))}
        if len(units) > 1:
            (first, here), (second, there), *_ = units.items()
            raise InputError(
                f"{name!r} is in {first} in {here.origin}, but in {second} in {there.origin}. Convert one, or "
                "write the unit in one way."
            )
        return next(iter(units), None)

    def _unused_labels(self, used: Sequence[str]) -> dict[str, Array]:
        first, found = self.tables[0], {}
        serving = {first.find(name, used) for name in used}
        unused = [name for index, name in enumerate(first.names or ()) if name and index not in serving]
        for name in unused[:_MOST_COLUMNS]:
            if all(name in (table.names or ()) for table in self.tables):
                cells = [table.cells.iloc[:, (table.names or ()).index(name)].astype(str) for table in self.tables]
                codes, distinct = pd.factorize(pd.concat(cells), use_na_sentinel=False)
                if 1 < len(distinct) <= _MOST_LABELS * len(codes):
                    found[name] = codes.astype(np.int32)
        return found

    def source(self, names: Sequence[str]) -> Source:
        used = [name for name in names if any(table.find(name, names) is not None for table in self.tables)]
        lines = [np.arange(1, len(table) + 1) if table.lines is None else table.lines for table in self.tables]
        return Source(
            tuple(table.origin if table.lines is not None else table.file or table.origin for table in self.tables),
            tuple(table.lines is not None for table in self.tables),
            np.repeat(np.arange(len(self.tables), dtype=np.int32), list(map(len, self.tables))),
            np.concatenate(lines).astype(np.int32),
            {name: self.having(name, names)[0].header(name, names) for name in used},
            {name: unit for name in used if (unit := self._unit(name, names))},
            self._unused_labels(used),
        )
