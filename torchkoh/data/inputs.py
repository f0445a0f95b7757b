"""Columns of inputs as numbers, whether they hold numbers, text, dates or durations."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchkoh.arrays import Array
from torchkoh.data.table import Table
from torchkoh.errors import InputError, listing, suggestion
from torchkoh.model.codings import Coding
from torchkoh.model.definition import Model

_PLURALS = {"number": "numbers", "text": "text", "date": "dates", "duration": "durations"}


def coding_of(tables: Sequence[Table], name: str, taken: Sequence[str]) -> Coding | None:
    """How the measurements' column of this name becomes numbers; None if it holds numbers."""
    columns = [table.typed(name, taken) for table in tables]
    kind = columns[0].kind
    for table, column in zip(tables, columns, strict=True):
        if column.kind != kind:
            raise InputError(
                f"{name!r} holds {_PLURALS[kind]} in {tables[0].origin}, but {_PLURALS[column.kind]} in "
                f"{table.origin}. Write it in one way."
            )
    values = np.concatenate([column.values for column in columns])
    if kind == "text":
        return Coding(kind, tuple(map(str, pd.unique(values))))
    if kind == "date":
        return Coding(kind, origin=int(values.min().astype("datetime64[ns]").astype(np.int64)))
    return Coding(kind, origin=float(values.min())) if kind == "duration" else None


def read_coded(
    table: Table, name: str, coding: Coding | None, taken: Sequence[str], gaps: bool | Array = False
) -> Array:
    """Numbers in place of dates or durations are taken for the seconds that stand for them."""
    if coding is None:
        return table.numbers([name], gaps=gaps, taken=taken)[:, 0]
    if coding.kind == "text":
        labels = table.labels(name, taken)
        if ((codes := pd.Index(coding.labels).get_indexer(pd.Index(labels))) < 0).any():
            row = int(codes.argmin())
            raise InputError(
                f"{table.place(row)}: {name!r} is {str(labels[row])!r}, but the measurements have only "
                f"{listing(coding.labels)}. Use one of those.{suggestion(labels[row], coding.labels)}"
            )
        return codes.astype(float)
    column = table.typed(name, taken, gaps=gaps)
    if column.kind == "number":
        return column.values
    if column.kind != coding.kind:
        raise InputError(
            f"{table.origin}: {name!r} holds {_PLURALS[column.kind]}, but in the measurements it holds "
            f"{_PLURALS[coding.kind]}. Give those, or the {coding}."
        )
    if coding.kind == "date":
        return (column.values - np.datetime64(int(coding.origin), "ns")) / np.timedelta64(1, "s")
    return column.values - coding.origin


def _elapsed(
    table: Table, name: str, clock: Coding, taken: Sequence[str], gaps: bool | Array, groups: Array | None
) -> Array:
    """The seconds since a group's own start, from its time stamps or as they are."""
    column = table.typed(name, taken, gaps=gaps)
    known = groups is not None and groups.max() < len(clock.starts)
    if column.kind == "number" or (column.kind == "duration" and (clock.kind == "date" or not known)):
        return column.values
    if not known:
        raise InputError(
            f"{name!r} is counted from the start of each group, so a date means something only beside the label of a "
            "measured group. Add the groups' column, or give the seconds since the start."
        )
    return read_coded(table, name, clock, taken, gaps) - np.array(clock.starts)[groups]


def read_inputs(
    model: Model, table: Table, taken: Sequence[str] = (), gaps: bool | Array = False, groups: Array | None = None
) -> Array:
    """(rows, inputs). The rows' `groups` matter only where each has a clock of its own."""
    taken = [*model.inputs, *taken]
    if not model._codings and not model._clocks:
        return table.numbers(model.inputs, gaps=gaps, taken=taken)
    columns = [
        _elapsed(table, name, model._clocks[name], taken, gaps, groups)
        if name in model._clocks
        else read_coded(table, name, model._codings.get(name), taken, gaps)
        for name in model.inputs
    ]
    return np.column_stack(columns)


def with_codings(model: Model, tables: Sequence[Table], taken: Sequence[str]) -> Model:
    """The model, knowing which of its inputs are text, dates or durations in these tables."""
    codings = {name: coding_of(tables, name, [*model.inputs, *taken]) for name in model.inputs}
    return model._with(_codings={name: coding for name, coding in codings.items() if coding}, _clocks={})


def shown(model: Model, names: Sequence[str], values: Array) -> dict[str, Array]:
    """Columns (rows, names) as the user gave them."""
    return {
        name: model._codings[name].show(column) if name in model._codings else column
        for name, column in zip(names, values.T, strict=False)
    }
