"""A table from any source, and the public reader of files."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from torchkoh.data.files import read_file
from torchkoh.data.numerals import Unreadable
from torchkoh.data.table import Table, from_array, from_mapping
from torchkoh.errors import InputError


def read_table(
    path: str | os.PathLike[str],
    *,
    skip: int = 0,
    columns: Sequence[str] | None = None,
    sheet: str | int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read delimited text, xlsx, npy or JSON. Most files need no option.

    Args:
        path: The file. Its content tells the format.
        skip: How many lines, or rows of a sheet, to pass over first.
        columns: A name for every column, in the file's order. They replace a header, if there is one.
        sheet: The name of a workbook's sheet, or its position from 0.
        separator: The character between cells; " " stands for any run of spaces and tabs.
        decimal: "." or ",". The other mark may then group thousands.
        encoding: The code page of a file that is not Unicode, such as "cp1250".

    Returns:
        Numbers as exact floats, missing values as NaN, and other cells as text. Without a header the columns are
        labelled 0, 1, ..., and a calibration takes them by position.

    Raises:
        InputError: If the file is unreadable, ambiguous or too large.
    """
    table = read_file(
        path, skip=skip, columns=columns, sheet=sheet, separator=separator, decimal=decimal, encoding=encoding
    )
    labels = pd.Index(table.names) if table.names else pd.RangeIndex(table.width)
    for label, (_, column) in zip(labels, table.cells.items(), strict=True):
        for row, cell in enumerate(column if column.dtype == object else ()):
            if isinstance(cell, Unreadable):
                raise InputError(f"{table.place(row)}: {label!r} is {cell!r}, {cell.reason}")
    return table.cells.set_axis(labels, axis=1)


def as_table(source: Any, what: str) -> Table:
    """Accept a path, a DataFrame, a mapping of columns or a 2-D array. `what` names it in messages."""
    origin = f"The table of {what}"
    if isinstance(source, Table):
        table = source
    elif isinstance(source, str | os.PathLike):
        table = read_file(source)
    elif isinstance(source, pd.DataFrame):
        unnamed = source.columns.equals(pd.RangeIndex(source.shape[1]))
        table = Table(origin, source, None if unnamed else tuple(map(str, source.columns)))
    elif isinstance(source, Mapping):
        table = from_mapping(source, origin)
    else:
        table = from_array(source, origin)
    if not len(table):
        raise InputError(f"{table.origin} has no rows. Give at least one.")
    return table
