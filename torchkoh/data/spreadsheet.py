"""Tables for a spreadsheet, which would run a name such as "=A1" as a formula."""

from pathlib import Path
from typing import Any

import pandas as pd

from torchkoh.files import write_text


def _as_text(cell: Any) -> Any:
    risky = isinstance(cell, str) and (cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")))
    return f"'{cell}" if risky else cell


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a CSV file without the index. Numbers keep every digit."""
    safe = table.apply(lambda column: column if column.dtype.kind in "fiub" else column.map(_as_text))
    write_text(path, safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\n"))
