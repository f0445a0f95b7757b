"""Recognising names and units above a table."""

import re
from collections.abc import Sequence

from torchkoh.data.delimited import WHITESPACE, Row, split
from torchkoh.data.numerals import is_missing, is_numeral

_BRACKETED = re.compile(r"\(.*\)|\[.*\]")
_UNIT = re.compile(
    r"[-–%]?|\(.*\)|\[.*\]|°.?|\S*[/^²³·]\S*|[pnuµμmckMG]?(?:m|s|g|N|Pa|J|W|V|A|K|Hz|mol|L|l|bar|eV|Nm)\d?"
    r"|(?i:h|hr|min|sec|deg[CF]?|rad|ft|in|lbf?|psi|ksi|rpm|ppm|units?|(?:second|meter|metre|hour|day|year)s?)"
)
_MISTYPED = re.compile(r"[-+−<>~≈]?\s*(?:[.,]?\d(?!/[^\W\d])|[OolI][.,]\d).*")


def is_mistyped(cell: str) -> bool:
    """Tell what starts like a number, such as 1.O or <0.5, from a name or a unit, such as x1 or 1/s."""
    return bool(_MISTYPED.fullmatch(cell.strip()))


def is_words(cells: Sequence[str]) -> bool:
    """Tell a row that holds no measurement, not even a mistyped or a missing one."""
    filled = [cell for cell in cells if not is_missing(cell)]
    return not any(map(is_numeral, filled)) and not all(map(is_mistyped, filled))


def is_units(cells: Sequence[str]) -> bool:
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells)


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
