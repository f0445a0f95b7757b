"""From long form, with one measurement a row, to a column for each observable."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchkoh.data.limits import require_shape
from torchkoh.data.spellings import is_uncertainty
from torchkoh.data.table import Table
from torchkoh.data.values import column_kind
from torchkoh.errors import InputError

_OBSERVABLE = -1


def _describing(table: Table, codes: pd.DataFrame, others: list[int]) -> dict[int, bool]:
    """The columns that describe a measurement and do not identify its row, and whether each is worth keeping."""
    names, found = table.names or (), {}
    constant = {index: codes.groupby(_OBSERVABLE)[index].nunique().max() == 1 for index in others}
    for index in others:
        kind, count = column_kind(table.cells.iloc[:, index]), codes[index].nunique()
        if is_uncertainty(names[index]):
            found[index] = True
        elif count == 1 or codes[_OBSERVABLE].nunique() == 1:
            continue
        elif constant[index] and (kind == "text" or not all(constant.values())):
            found[index] = kind != "text"
        elif kind == "text" and codes.groupby(index)[_OBSERVABLE].nunique().max() == 1:
            rest = [_OBSERVABLE, *(other for other in others if other != index and other not in found)]
            if codes.duplicated(rest).sum() == codes.duplicated([*rest, index]).sum():
                found[index] = True
    return found


def widen(table: Table, observable: str, value: str) -> Table:
    """Rows that agree in the other columns become one. Replicates stay apart, and pair off in their order."""
    taken = [observable, value]
    table = table.named(taken)
    names, cells = table.names or (), table.cells.set_axis(range(table.width), axis=1).reset_index(drop=True)
    labels, values = table.labels(observable, taken), table.index(value, taken)
    others = sorted(set(range(table.width)) - {table.index(observable, taken), values})
    codes = pd.DataFrame({_OBSERVABLE: labels, **{index: pd.factorize(cells[index])[0] for index in others}})
    describing = _describing(table, codes, others)
    keys = [index for index in others if index not in describing]
    replicate = codes.groupby([_OBSERVABLE, *keys]).cumcount()
    rows = codes.groupby([replicate, *(codes[key] for key in keys)], sort=False).ngroup().to_numpy()
    firsts, observables = np.unique(rows, return_index=True)[1], dict.fromkeys(map(str, labels))
    require_shape(table.origin, len(firsts), len(keys) + len(observables) * (1 + sum(describing.values())))

    units = table.units or ("",) * table.width
    stated = next((index for index in others if names[index].lower() in ("unit", "units")), None)
    columns = [(names[key], units[key], cells[key].iloc[firsts].reset_index(drop=True)) for key in keys]
    lines, column_lines = np.asarray(range(len(table)) if table.lines is None else table.lines), {}
    for name in observables:
        own = np.flatnonzero(labels == name)
        unit = table.unit(value, taken) or ""
        if stated is not None and len(given := cells[stated].iloc[own].dropna().drop_duplicates()):
            if len(given) > 1:
                place = table.place(given.index[1])
                raise InputError(f"{place}: the unit of {name!r} changes. Convert its values to one unit.")
            unit = str(given.iloc[0])
        spread = {values: (name, unit)}
        spread |= {index: (f"{name}_{names[index]}", units[index]) for index, kept in describing.items() if kept}
        for index, (header, unit) in spread.items():
            if header in (names[key] for key in keys):
                raise InputError(f"{table.place(own[0])}: {header!r} is also the name of a column. Rename one.")
            column_lines[len(columns)] = own_lines = lines[firsts]
            own_lines[rows[own]] = lines[own]
            columns.append((header, unit, cells[index].iloc[own].set_axis(rows[own]).reindex(range(len(firsts)))))
    headers, new_units, series = zip(*columns, strict=True)
    wide = pd.DataFrame(dict(enumerate(series))).infer_objects()
    table = replace(table, cells=wide, names=headers, units=new_units, other_headers=(), time_index=None)
    if table.lines is None:
        return replace(table, origin=f"{table.origin}, in wide form")
    return replace(
        table, lines=lines[firsts].tolist(), column_lines={at: each.tolist() for at, each in column_lines.items()}
    )
