"""Numbers as people and programs write them."""

import math
import re

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "+nan", "null", "none", "#n/a", "#na", "<na>", "missing", "fail", "failed"}
    | {"nan(ind)", "-nan(ind)", "1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind"}
)
_SIGNS = str.maketrans("－＋．", "-+.") | str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2010": "-", "\u2011": "-", "\u200b": None, "\u200e": None}
)
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[ \u00a0\u202f\u2009'\u2019]\d{3})+(?:[.,]\d*)?")
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))[dDqQ]([+-]?\d+)|([+-]?\d*\.\d+)([+-]\d{3})")
GROUPED = {
    ".": r"[+-]?[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}(?:\.\d*)?",
    ",": r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?",
}
_GROUPED = {mark: re.compile(pattern) for mark, pattern in GROUPED.items()}


class Unreadable(str):
    """A cell that stands for a number which cannot be known. `reason` gives the cause and the remedy."""

    reason: str

    def because(self, reason: str) -> "Unreadable":
        self.reason = reason
        return self


def plain_signs(text: str) -> str:
    return text if text.isascii() else text.translate(_SIGNS)


def parse(cell: str, decimal: str = ".") -> float | None:
    """Return the nearest float, NaN for a missing value, or None if the cell is not a number."""
    if "_" in cell:
        return None
    if decimal == "." or "." not in cell:
        try:
            return float(cell if decimal == "." else cell.replace(",", "."))
        except ValueError:
            pass
    cell = plain_signs(cell).strip()
    if cell.lower() in MISSING:
        return math.nan
    grouping = "," if decimal == "." else "."
    if _SPACED.fullmatch(cell):
        cell = re.sub(r"[^-+\d.,]", "", cell)
    elif _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(grouping, "")
    if grouping in cell:
        return None
    cell = cell.replace(",", ".")
    if fortran := _FORTRAN.fullmatch(cell):
        cell = "e".join(filter(None, fortran.groups()))
    try:
        return float(cell)
    except ValueError:
        return None


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_numeral(cell: str) -> bool:
    """Tell whether the cell is a number under either decimal mark."""
    return not is_missing(cell) and (parse(cell) is not None or parse(cell, ",") is not None)


def is_value(cell: str) -> bool:
    return is_missing(cell) or is_numeral(cell)
