"""The files of measurements or of runs that a study names, and how they are read."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchkoh.app.keys import Section, require_text
from torchkoh.data.experiments import Experiments
from torchkoh.data.inputs import coding_of, read_coded
from torchkoh.data.reading import read_file, sheet_names
from torchkoh.data.spellings import Spellings
from torchkoh.data.table import Table
from torchkoh.errors import InputError, listing, require_choice, suggestion

_READING = ("skip", "rows", "columns", "long", "separator", "decimal", "encoding")
FILE_KEYS = ("file", "sheet", *_READING, "rename")
SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400}


def _unit_in(header: str) -> str:
    spellings = Spellings([header])
    matches = [match for name in (header, header.partition("/")[0].strip()) for match in spellings.matches(name, ())]
    return next((match.unit for match in matches if match.unit), "")


def _renamed(table: Table, names: Mapping[str, str]) -> Table:
    """Each column keeps the unit that its header gave."""
    headers = table.names or ()
    if not any(header in names for header in headers):
        return table
    stated = table.units or ("",) * table.width
    units = [unit or (_unit_in(own) if own in names else "") for own, unit in zip(headers, stated, strict=True)]
    new, former = tuple(names.get(own, own) for own in headers), {names[own]: own for own in headers if own in names}
    return replace(table, names=new, units=tuple(units), other_headers=(), renamed=former)


def _with_labels(table: Table, names: Sequence[str]) -> Table:
    for name in names:
        if (index := table.find(name, names)) is not None:
            table = replace(table, cells=table.cells.astype({table.cells.columns[index]: "category"}))
    return table


def _from_starts(tables: Sequence[Table], name: str, unit: str, group: str | None) -> list[Table]:
    """The tables, with a column of dates or durations counted from the earliest of each group."""
    tables = [table if table.names is None else table.named([name]) for table in tables]
    if (coding := coding_of(tables, name, [name])) is None or coding.kind == "text":
        raise InputError(f"{name!r} holds no dates or durations, so it has no time to count. Remove this key.")
    seconds = pd.Series(np.concatenate([read_coded(table, name, coding, [name]) for table in tables]))
    groups = Experiments(tables, list(map(str, range(len(tables))))).groups(group, [name])
    assert groups is not None
    elapsed = (seconds - seconds.groupby(groups[0]).transform("min")).to_numpy() / SECONDS[unit]
    counted = []
    for table, values in zip(tables, np.split(elapsed, np.cumsum(list(map(len, tables)))), strict=False):
        index, cells = table.index(name), table.cells.copy()
        cells.isetitem(index, values)
        units = list(table.units or ("",) * table.width)
        units[index] = unit
        counted.append(replace(table, cells=cells, units=tuple(units)))
    return counted


class StatedTable:
    """Files, and the options with which to read them.

    Args:
        group: The column that tells the groups apart, if there is one.
        by_sheet: Whether a lone workbook's sheets are the groups, unless one is named.
        texts: The columns that are known to hold labels, though some may look like numbers, as 304 does beside 316L.
    """

    def __init__(
        self, section: Section, group: str | None = None, *, by_sheet: bool = False, texts: Sequence[str] = ()
    ) -> None:
        section.allow([*FILE_KEYS, "elapsed"])
        self._section, self._group, self._by_sheet, self._texts = section, group, by_sheet, texts
        self._files, self._sheets = self._each("file"), self._each("sheet")
        self.paths = [own.path("file") for own in self._files]
        if len(set(map(os.path.normpath, self.paths))) < len(self.paths):
            raise section.error("file", "A file is named twice, so its measurements would count twice. Remove one.")
        names, units = section.table("rename"), section.table("elapsed")
        self._names = {header: names.get(header, require_text) for header in names.values}
        self._units = {
            name: units.get(name, lambda what, unit: require_choice(what, unit, list(SECONDS))) for name in units.values
        }

    @property
    def is_list(self) -> bool:
        return any(isinstance(self._section.values.get(key), list) for key in ("file", "sheet"))

    def _each(self, key: str) -> list[Section]:
        """The section once for each entry of a list under this key."""
        section = self._section
        if not isinstance(entries := section.values.get(key), list):
            return [section]
        if not entries or any(entries.count(entry) > 1 for entry in entries):
            raise section.error(key, f"Name at least one {key}, and each only once.")
        return [replace(section, values={**section.values, key: entry}) for entry in entries]

    def tables(self) -> list[Table]:
        section, tables = self._section, []
        options: dict[str, Any] = {key: section.values[key] for key in _READING if key in section}
        for path, file in zip(self.paths, self._files, strict=True):
            if not os.path.exists(path):
                raise section.error("file", f"There is no file {path}. Paths are relative to the study file.")
            with section.blaming():
                sheets = [own.values.get("sheet") for own in self._sheets]
                if self._by_sheet and not self.is_list and sheets == [None]:
                    sheets = list(sheet_names(path) or sheets)
                read = [read_file(path, **options, sheet=sheet) for sheet in sheets]
            # A report that is handed in names the files as the study does, and not by this machine's folders.
            tables += [replace(own, origin=own.origin.replace(str(path), file.values["file"])) for own in read]
        headers = list(dict.fromkeys(header for table in tables for header in table.names or ()))
        for header in self._names:
            if header not in headers:
                hint = suggestion(header, headers)
                raise section.error("rename", f"There is no column {header!r} among {listing(headers)}.{hint}")
        with section.blaming("rename"):
            tables = [_with_labels(_renamed(table, self._names), self._texts) for table in tables]
        for name, unit in self._units.items():
            with section.blaming("elapsed"):
                tables = _from_starts(tables, name, unit, self._group)
        return tables

    def read(self) -> Table | list[Table]:
        """What `Calibration` takes, to which each table of a list is a group."""
        tables = self.tables()
        return tables if self.is_list or len(tables) > 1 else tables[0]
