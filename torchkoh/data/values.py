"""What the cells of one column hold: numbers, limits, complex numbers, times or labels."""

from collections import Counter
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchkoh.data.columns import convert
from torchkoh.data.numerals import BadCell, Unreadable, compound, is_missing, is_undetected, parse
from torchkoh.data.quantities import unit_of
from torchkoh.data.times import TIME_TYPES, as_text, read_dates, read_durations, time_kind

Part = Literal["real", "imag"]


class Typed(NamedTuple):
    """A column as what it holds.

    Attributes:
        values: Floats for "number"; `datetime64[ns]` for "date", in UTC if the cells have zones; seconds for
            "duration", which includes times of day; strings for "text".
    """

    kind: Literal["number", "date", "duration", "text"]
    values: NDArray[Any]


class Measured(NamedTuple):
    """A column of an output.

    Attributes:
        values: NaN where nothing was measured, and the limit where the measurement is censored.
        sides: -1 where the value lies below its limit, 1 where it lies above, and 0 elsewhere.
        sds: Those that cells such as `1.4 ± 0.1` give, and NaN elsewhere.
    """

    values: NDArray[np.float64]
    sides: NDArray[np.int8]
    sds: NDArray[np.float64]


def _is_empty(cell: Any) -> bool:
    return is_missing(cell) if isinstance(cell, str) else pd.isna(cell) is True


def _cells(column: pd.Series) -> list[Any]:
    """The cells, with the decimal mark of any text settled as in a file."""
    cells = list(column)
    texts = {row: " ".join(cell.split()) for row, cell in enumerate(cells) if type(cell) in (str, np.str_)}
    if any("," in text for text in texts.values()):
        settled = convert(([text] for text in texts.values()), 1, None, semicolons=False)[0]
        for row, cell in zip(texts, settled, strict=True):
            cells[row] = cell
    return cells


def _complex(cell: Any) -> complex | None:
    if isinstance(cell, complex | np.complexfloating):
        return complex(cell)
    if isinstance(cell, str) and (found := compound(cell)) and found.kind == "complex":
        parts = [parse(number) for number in found.numbers]
        return None if None in parts else complex(*[0.0, *parts][-2:])  # type: ignore[arg-type]
    return None


def _real(cell: Any) -> float | None:
    if isinstance(cell, float):
        return cell
    if isinstance(cell, str):
        return None if isinstance(cell, Unreadable) else parse(cell)
    if _is_empty(cell):
        return np.nan
    if isinstance(cell, (complex, np.complexfloating, *TIME_TYPES)) or unit_of(cell):
        return None
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return None


def _fault(cell: Any, output: bool) -> str:
    """Why the cell is not a number, and the remedy."""
    text = as_text(cell)
    if isinstance(cell, Unreadable):
        return cell.reason
    if unit_of(cell):
        return "which carries its own unit. Give the column as one array with a unit, or as plain numbers."
    if _complex(cell) is not None:
        return "which is complex, not a number on the real line. Only an output of a complex model may be complex."
    if kind := time_kind(text):
        return f"which is a {kind}, not a number. Only a measured input may be one: give numbers here."
    if not output and ((found := compound(text)) or is_undetected(text)):
        what = "a value with its sd" if found and found.kind == "spread" else "a limit"
        return f"which is {what}, not a number. Only a measured output may be one: give the value itself here."
    if is_undetected(text):
        return "which does not say what the limit was. Write the limit in the cell, as in <0.05 or >100."
    forms = ", as a limit such as <0.05, or as 1.4 ± 0.1. NA is only for what was never measured" if output else ""
    return f"which is not a number. Write it as one{forms}."


def holds_complex(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind == "c"
    return any(_complex(cell) is not None for cell in _cells(column))


def read_measured(column: pd.Series, part: Part | None, *, output: bool) -> Measured:
    """Read a column, or one `part` of a complex one. Only an `output` may hold limits and sds."""
    count = len(column)
    values, sides, sds = np.empty(count), np.zeros(count, dtype=np.int8), np.full(count, np.nan)
    if column.dtype.kind in "fiub":
        return Measured(column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True), sides, sds)
    for row, cell in enumerate(_cells(column)):
        value = _real(cell)
        if part and (number := _complex(cell) if value is None else complex(value)) is not None:
            value = np.nan if np.isnan(number) else getattr(number, part)
        elif value is None and output and not part and type(cell) in (str, np.str_) and (found := compound(cell)):
            first, last = parse(found.numbers[0]), parse(found.numbers[-1])
            if found.kind != "complex" and last is not None:
                value, sides[row] = first, {"below": -1, "above": 1}.get(found.kind, 0)
                sds[row] = last if found.kind == "spread" else np.nan
        if value is None:
            raise BadCell(row, _fault(cell, output))
        values[row] = value
    return Measured(values, sides, sds)


def read_labels(column: pd.Series) -> NDArray[np.str_]:
    """Return each cell as text, which is empty for an empty cell."""
    cells = ("" if pd.isna(cell) is True else cell for cell in column)
    whole = (int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in cells)
    return np.array([str(cell).strip() for cell in whole])


def _kind(cell: Any) -> str:
    if not isinstance(cell, (str, *TIME_TYPES)) or isinstance(cell, Unreadable):
        return "number"
    text = as_text(cell)
    return "number" if parse(text) is not None or compound(text) else time_kind(text) or "text"


def column_kind(column: pd.Series) -> str:
    """A column is text only if no cell is anything else, so that a mistyped number or date is an error."""
    if column.dtype.kind != "O":
        return {"M": "date", "m": "duration"}.get(column.dtype.kind, "number")
    kinds = Counter(_kind(cell) for cell in _cells(column) if not _is_empty(cell))
    if kinds.pop("text", 0) and (not kinds or isinstance(column.dtype, pd.CategoricalDtype)):
        return "text"
    return kinds.most_common(1)[0][0] if kinds else "number"


def read_typed(column: pd.Series, unit: str | None) -> Typed:
    """Read an input. Empty cells become NaN, NaT or empty text."""
    kind = column_kind(column)
    if kind == "number":
        return Typed("number", read_measured(column, None, output=False).values)
    if kind == "text":
        return Typed("text", read_labels(column))
    if column.dtype.kind == "m":
        return Typed("duration", column.dt.total_seconds().to_numpy(dtype=np.float64, na_value=np.nan))
    if column.dtype.kind == "M":
        dates = pd.DatetimeIndex(pd.to_datetime(column, utc=True)).tz_localize(None)
        if not ((dates.year < 1678) | (dates.year > 2261)).any():
            return Typed("date", dates.to_numpy(dtype="datetime64[ns]"))
    texts = [None if _is_empty(cell) else as_text(cell) for cell in column]
    return Typed("date", read_dates(texts)) if kind == "date" else Typed("duration", read_durations(texts, unit))
