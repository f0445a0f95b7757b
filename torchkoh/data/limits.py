"""The largest tables that are read."""

from torchkoh.errors import InputError

MOST_BYTES = 1_000_000_000
MOST_WORKBOOK_BYTES = 200_000_000
MOST_ROWS = 2_000_000
MOST_COLUMNS = 100_000
MOST_CELLS = 50_000_000


def require_within(origin: str, count: int, most: int, what: str, remedy: str = "") -> None:
    if count > most:
        remedy = remedy or "Check that it is the right file, and that it holds nothing but this table."
        raise InputError(f"{origin} has {count:,} {what}, over the limit of {most:,}. {remedy}")


def require_shape(origin: str, rows: int, columns: int) -> None:
    require_within(origin, rows, MOST_ROWS, "rows")
    require_within(origin, columns, MOST_COLUMNS, "columns")
    require_within(origin, rows * columns, MOST_CELLS, "cells")
