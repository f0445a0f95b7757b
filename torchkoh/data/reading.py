"""A table from any source, and the public reader of files."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchkoh.data.decoding import decode, split_lines
from torchkoh.data.delimited import WHITESPACE, declared_separator, find_separator, text_rows
from torchkoh.data.json_files import is_json, read_json
from torchkoh.data.layout import arrange
from torchkoh.data.limits import MOST_BYTES, require_shape, require_within
from torchkoh.data.numerals import Unreadable
from torchkoh.data.table import Table, from_array, from_mapping
from torchkoh.data.workbooks import sheet_rows
from torchkoh.errors import InputError, listing, require_choice, require_count


def read_array(path: str | os.PathLike[str], origin: str) -> Table:
    """Read a column, a matrix or a structured array. Nothing is unpickled."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # A damaged header fails in numpy, the tokenizer or the parser.
        raise InputError(f"{origin} is damaged or holds Python objects ({error}). Save an array of floats.") from None
    fields = array.dtype.names or ()
    if array.ndim not in ((1,) if fields else (1, 2)) or not array.size:
        raise InputError(f"{origin} has shape {array.shape}. Save an array of rows and columns, with at least one.")
    require_shape(origin, len(array), len(fields) or array.size // len(array))
    try:
        return from_array(np.array(array), origin)
    except ValueError as error:
        raise InputError(f"Cannot read {origin}: {error}") from None


_NUMPY, _ZIP = b"\x93NUMPY", b"PK\x03\x04"


def _content(path: Path) -> bytes:
    try:
        require_within(str(path), path.stat().st_size, MOST_BYTES, "bytes")
        with path.open("rb") as file:
            start = file.read(len(_NUMPY))
            return start if start == _NUMPY else start + file.read(MOST_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _check_options(columns: object, sheet: object, separator: object, decimal: object, encoding: object) -> None:
    if columns is not None and (
        isinstance(columns, str)
        or not isinstance(columns, Sequence)
        or not all(isinstance(name, str) for name in columns)
    ):
        raise InputError(f"columns must be a list of names, one for each column, not {columns!r}.")
    if isinstance(sheet, bool) or not isinstance(sheet, str | int | None):
        raise InputError(f"sheet must be a name, or a position from 0, not {sheet!r}.")
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f"separator must be one character, or ' ' for any whitespace, not {separator!r}.")
    if decimal is not None:
        require_choice("decimal", decimal, (".", ","))
    if not isinstance(encoding, str | None):
        raise InputError(f"encoding must be a name such as 'utf-8' or 'cp1250', not {encoding!r}.")


def _read_text(text: str, origin: str, skip: int, separator: str | None, decimal: str | None, renamed: bool) -> Table:
    lines = split_lines(text, origin)
    if declared := declared_separator(lines[0]):
        separator, skip = separator or declared, max(skip, 1)
    if separator is None:
        separator = find_separator(lines[skip:])
        if separator == decimal and not any('"' in line for line in lines[skip:]):
            separator = WHITESPACE
    return arrange(text_rows(lines, skip, separator, origin), origin, separator, decimal, renamed=renamed)


def read_file(
    path: str | os.PathLike[str],
    *,
    skip: int = 0,
    columns: Sequence[str] | None = None,
    sheet: str | int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read a file as `read_table` does, but keep the line of each row for messages."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the path of a file, not a {type(path).__name__}.")
    skip, origin, renamed = require_count("skip", skip, 0), os.fspath(path), columns is not None
    _check_options(columns, sheet, separator, decimal, encoding)
    file = Path(os.path.expanduser(path))
    content = _content(file)
    if content.startswith(_ZIP):
        origin, rows = sheet_rows(content, origin, sheet, skip)
        table = arrange(rows, origin, "\t", decimal, renamed=renamed)
    elif sheet is not None:
        raise InputError(f"{origin} is not a workbook, so it has no sheet {sheet!r}. Remove sheet.")
    elif content == _NUMPY:
        if skip:
            raise InputError(f"{origin} is an array, so it has no lines to skip. Remove skip.")
        table = read_array(file, origin)
    else:
        text = decode(content, origin, encoding)
        del content
        if not skip and (is_json(text) or (file.suffix.lower() == ".json" and text.lstrip().startswith(("[", "{")))):
            table = read_json(text, origin)
        else:
            table = _read_text(text, origin, skip, separator, decimal, renamed)
    if not len(table):
        raise InputError(f"{origin} has no rows. Give at least one.")
    if columns is None:
        return table
    if len(columns) != table.width:
        raise InputError(f"{origin} has {table.width} column(s), but columns is {listing(columns)}. Name each one.")
    if table.names and tuple(columns) != table.names and sorted(columns) == sorted(table.names):
        raise InputError(f"{origin} names its columns in another order, {listing(table.names)}. Remove columns.")
    return replace(table, names=tuple(columns), other_headers=())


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
