"""A table from any source, and the public reader of files."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import pandas as pd

from torchkoh.data.binary_files import read_array, read_parquet
from torchkoh.data.containers import from_container
from torchkoh.data.containers import is_record as is_record
from torchkoh.data.decoding import decode, split_lines
from torchkoh.data.delimited import WHITESPACE, Row, declared_separator, find_separator, first_block, text_rows
from torchkoh.data.json_files import is_json, read_json
from torchkoh.data.layout import arrange
from torchkoh.data.limits import MOST_BYTES, require_within
from torchkoh.data.long_form import widen
from torchkoh.data.numerals import Unreadable
from torchkoh.data.table import Table
from torchkoh.data.workbooks import sheet_rows, sheet_titles
from torchkoh.errors import InputError, listing, require_choice, require_count

File = str | os.PathLike[str] | IO[str] | IO[bytes]

_NUMPY, _ZIP, _PARQUET = b"\x93NUMPY", b"PK\x03\x04", b"PAR1\x15"


def _content(path: Path) -> bytes:
    try:
        require_within(str(path), path.stat().st_size, MOST_BYTES, "bytes")
        with path.open("rb") as file:
            start = file.read(len(_NUMPY))
            return start if start == _NUMPY else start + file.read(MOST_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _rest_of(file: Any, origin: str) -> bytes | str:
    """What is left of an open file. Where it can be, the file is left as it was, so that it can be given again."""
    try:
        start = file.tell() if getattr(file, "seekable", bool)() else None
    except (OSError, ValueError):
        start = None
    try:
        content: bytes | str = file.read(MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {origin} ({error}). Pass its path, or open it with mode 'rb'.") from None
    if start is not None:
        file.seek(start)
    if start and not content:
        raise InputError(f"{origin} is at its end. Go back to its start with .seek(0).")
    require_within(origin, len(content), MOST_BYTES, "bytes")
    return content


def _is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or callable(getattr(source, "read", None))


def sheet_names(path: str | os.PathLike[str]) -> list[str]:
    """The names of a workbook's sheets, and none for any other file."""
    content = _content(Path(os.path.expanduser(path)))
    return sheet_titles(content, os.fspath(path)) if content.startswith(_ZIP) else []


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


def _check_long(long: Any) -> None:
    is_pair = isinstance(long, list | tuple) and len(long) == 2 and all(isinstance(name, str) for name in long)
    if long is not None and not (is_pair and long[0] != long[1]):
        raise InputError(f"long must name the column of observables and the column of values, not {long!r}.")


def _split_text(
    text: str, origin: str, skip: int, rows: int | None, separator: str | None, decimal: str | None
) -> tuple[str, Iterator[Row]]:
    lines = split_lines(text, origin)
    if declared := declared_separator(lines[0]):
        separator, skip = separator or declared, max(skip, 1)
    if separator is None:
        separator = find_separator(lines[skip:] if rows is None else first_block(lines[skip:], rows))
        if separator == decimal and not any('"' in line for line in lines[skip:]):
            separator = WHITESPACE
    return separator, text_rows(lines, skip, separator, origin)


def _renamed(table: Table, columns: Sequence[str]) -> Table:
    origin = table.origin
    if len(columns) != table.width:
        raise InputError(f"{origin} has {table.width} column(s), but columns is {listing(columns)}. Name each one.")
    if table.names and tuple(columns) != table.names and sorted(columns) == sorted(table.names):
        raise InputError(f"{origin} names its columns in another order, {listing(table.names)}. Remove columns.")
    return replace(table, names=tuple(columns), other_headers=())


def read_file(
    path: File,
    *,
    skip: int = 0,
    rows: int | None = None,
    columns: Sequence[str] | None = None,
    long: Sequence[str] | None = None,
    sheet: str | int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read a file as `read_table` does, but keep the line of each row for messages."""
    if not _is_file(path):
        raise InputError(f"path must be the path of a file, or an open file, not a {type(path).__name__}.")
    skip, rows = require_count("skip", skip, 0), None if rows is None else require_count("rows", rows)
    _check_options(columns, sheet, separator, decimal, encoding)
    _check_long(long)
    name = path if isinstance(path, str | os.PathLike) else getattr(path, "name", None)
    file = os.fspath(name) if isinstance(name, str | os.PathLike) else None
    origin, title, width = file or "The open file", None, None if columns is None else len(columns)
    location = Path(os.path.expanduser(origin))
    content = _content(location) if path is name else _rest_of(path, origin)
    if isinstance(content, str):
        content, encoding = content.encode(errors="replace"), "utf-8"
    if content.startswith(_ZIP):
        title, cells = sheet_rows(content, origin, sheet, skip)
        table = arrange(cells, f"{origin}, sheet {title!r}", "\t", decimal, columns=width, count=rows)
    elif sheet is not None:
        raise InputError(f"{origin} is not a workbook, so it has no sheet {sheet!r}. Remove sheet.")
    elif content.startswith((_NUMPY, _PARQUET)):
        if skip:
            raise InputError(f"{origin} is not text, so it has no lines to skip. Remove skip.")
        is_array = content.startswith(_NUMPY)
        table = read_array(location if path is name else content, origin) if is_array else read_parquet(content, origin)
    else:
        text = decode(content, origin, encoding)
        del content
        if not skip and (is_json(text) or (origin.lower().endswith(".json") and text.lstrip().startswith(("[", "{")))):
            table = read_json(text, origin)
        else:
            separator, cells = _split_text(text, origin, skip, rows, separator, decimal)
            table = arrange(cells, origin, separator, decimal, columns=width, count=rows)
    if not len(table):
        raise InputError(f"{table.origin} has no rows. Give at least one.")
    times = None if table.time_index is None else table.time_index[:rows]
    table = replace(table, cells=table.cells.iloc[:rows], time_index=times, file=file, sheet=title)
    table = table if columns is None else _renamed(table, columns)
    return table if long is None else widen(table, *long)


def read_table(
    path: File,
    *,
    skip: int = 0,
    rows: int | None = None,
    columns: Sequence[str] | None = None,
    long: Sequence[str] | None = None,
    sheet: str | int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read delimited text, xlsx, npy, Parquet or JSON. Most files need no option.

    Args:
        path: The path of a file, or an open file. Its content tells the format.
        skip: How many lines, or rows of a sheet, to pass over first.
        rows: How many rows of data to read. Whatever follows them is not looked at.
        columns: A name for every column, in the file's order. They replace a header, if there is one.
        long: For a table with one measurement a row, the column that names the observable and the column of values.
            Each observable then becomes a column.
        sheet: The name of a workbook's sheet, or its position from 0.
        separator: The character between cells; " " stands for any run of spaces and tabs.
        decimal: "." or ",". The other mark may then group thousands.
        encoding: The code page of a file that is not Unicode, such as "cp1250".

    Returns:
        Numbers as exact floats, missing values as NaN, and other cells as text. Without a header the columns are
        labelled 0, 1, ..., and a calibration takes them by position. `attrs["torchkoh"]` holds the `file`, the
        `sheet` and the `units` that stood under the header.

    Raises:
        InputError: If the file is unreadable, ambiguous or too large.
    """
    table = read_file(
        path,
        skip=skip,
        rows=rows,
        columns=columns,
        long=long,
        sheet=sheet,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
    )
    labels = pd.Index(table.names) if table.names else pd.RangeIndex(table.width)
    for index, (label, (_, column)) in enumerate(zip(labels, table.cells.items(), strict=True)):
        for row, cell in enumerate(column if column.dtype == object else ()):
            if isinstance(cell, Unreadable):
                raise InputError(f"{table.place(row, index)}: {label!r} is {cell!r}, {cell.reason}")
    frame = table.cells.set_axis(labels, axis=1)
    frame.index = pd.RangeIndex(len(frame)) if table.time_index is None else table.time_index
    units = {name: unit for name, unit in zip(table.names or (), table.units, strict=False) if unit}
    frame.attrs["torchkoh"] = {"file": table.file, "sheet": table.sheet, "units": units}
    return frame


def as_table(source: Any, what: str) -> Table:
    """Accept a file, a frame, a mapping of columns, a list of records or a 2-D array. `what` names it in messages."""
    if isinstance(source, Table):
        table = source
    else:
        table = read_file(source) if _is_file(source) else from_container(source, f"The table of {what}")
    if not len(table):
        raise InputError(f"{table.origin} has no rows. Give at least one.")
    return table
