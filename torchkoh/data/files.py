"""Reading a table from a file."""

import csv
import os
from pathlib import Path

import pandas as pd

from torchkoh.data.table import MISSING, Table
from torchkoh.errors import InputError


def _is_value(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return cell.strip().lower() in MISSING
    return True


def _has_cells(line: str) -> bool:
    """Tell a row from a blank line or a comment. A spreadsheet's #N/A is a missing value, not a comment."""
    start = line.lstrip().lower()
    return start[:1] not in ("", "#") or start.startswith("#n/a")


def read_file(path: str | os.PathLike[str]) -> Table:
    """Read a comma- or whitespace-separated file, with or without a header."""
    try:
        text = Path(path).read_text(encoding="utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise InputError(f"Cannot read {path}: {error}. Check the path, and save the file as UTF-8.") from None
    kept = {number: line for number, line in enumerate(text.splitlines(), 1) if _has_cells(line)}
    if not kept:
        raise InputError(f"{path} has no rows. Give at least one.")
    commas = any("," in line for line in kept.values())
    rows = (
        list(csv.reader(kept.values(), skipinitialspace=True)) if commas else [line.split() for line in kept.values()]
    )
    for number, row in zip(kept, rows, strict=True):
        if len(row) != len(rows[0]):
            raise InputError(f"{path}, line {number}: {len(row)} cells, where {len(rows[0])} were expected.")
    start = 0 if all(map(_is_value, rows[0])) else 1
    names = tuple(cell.strip() for cell in rows[0]) if start else None
    return Table(str(path), pd.DataFrame(rows[start:], dtype=object), names, list(kept)[start:])
