"""Recognising names and units above a table."""

import re
from collections.abc import Sequence

from torchkoh.data.delimited import WHITESPACE, Row, split
from torchkoh.data.numerals import is_missing, is_numeral, is_undetected

_BRACKETED = re.compile(r"\(.*\)|\[.*\]")
_UNIT = re.compile(
    r"[-–%]?|\(.*\)|\[.*\]|°.?|\S*[/^²³·]\S*|[pnuµμmckMG]?(?:m|s|g|N|Pa|J|W|V|A|K|Hz|mol|L|l|bar|eV|Nm|Ω|[Oo]hms?)\d?"
    r"|(?i:h|hr|min|sec|deg[CF]?|rad|ft|in|lbf?|psi|ksi|rpm|pp[mb]|units?|(?:second|meter|metre|hour|day|year)s?)"
)
_MISTYPED = re.compile(r"[-+−<>~≈]?\s*(?:[.,]?\d(?!/[^\W\d])|[OolI][.,]\d).*")


def is_mistyped(cell: str) -> bool:
    """Tell what stands for a number, such as 1.O or ND, from a name or a unit, such as x1 or 1/s."""
    return bool(_MISTYPED.fullmatch(cell.strip())) or is_undetected(cell)


def is_words(cells: Sequence[str]) -> bool:
    """Tell a row that holds no measurement, not even a mistyped or a missing one."""
    filled = [cell for cell in cells if not is_missing(cell)]
    return not any(map(is_numeral, filled)) and not all(map(is_mistyped, filled))


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell))


def is_units(cells: Sequence[str]) -> bool:
    days = cells.count("d") if any("/" in cell for cell in cells) else 0  # Alone, d is as likely a name.
    return 2 * (sum(map(is_unit, cells)) + days) > len(cells)


def units_in(cells: Sequence[str]) -> tuple[str, ...]:
    """The units on a line under the header, without their brackets, or none if it does not look like units."""
    if not any(cell and is_unit(cell) for cell in cells):
        return ()
    bare = (cell[1:-1].strip() if _BRACKETED.fullmatch(cell) else cell for cell in cells)
    return tuple("" if cell in ("-", "–") else cell for cell in bare)


def _with_units_attached(cells: Sequence[str]) -> list[str]:
    joined: list[str] = []
    for cell in cells:
        if joined and _BRACKETED.fullmatch(cell) and not _BRACKETED.fullmatch(joined[-1]):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def names_in(row: Row, width: int, separator: str) -> list[str] | None:
    """Return the row as `width` names, if it can be read so. People often separate names unlike the numbers."""
    readings = [_with_units_attached(row.cells) if separator == WHITESPACE else row.cells]
    text = row.comment
    if text is not None:
        text = re.sub(r"(?i)^\s*(?:columns?|fields|variables)\s*[:=]", "", text)
        if re.search("[:=]", text):
            return None
        readings = [_with_units_attached(split(text, separator))]
    elif separator == WHITESPACE:
        text = row.text
    elif len(row.cells) == 1:
        text = row.cells[0]
    if text is not None:
        readings[0] = [cell.rstrip(",;") for cell in readings[0]]
        readings += [split(text, other) for other in ",;\t" if other in text]
        readings.append(re.split(r"\s{2,}", text.strip()))
        if row.comment is not None:
            readings.append(_with_units_attached(text.split()))
    for cells in readings:
        if len(cells) >= width and not any(cells[width:]):
            return cells[:width]
    return None
