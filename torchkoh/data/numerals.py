"""Numbers as people and programs write them."""

import math
import re
from typing import NamedTuple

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
_SIZE = r"(?:\d[\d.,'\u00a0\u202f\u2019]*|[.,]\d+)(?:[eEdD][+-]?\d+)?"
_NUMBER = rf"[+-]?{_SIZE}"
_LIMIT = r"(?i:[lu]?lo[dq]|[mi]?dl|[mp]?[rq]l)"
_UNDETECTED = r"(?:ND|nd|(?i:n[./]d\.?|b\.?d\.?l\.?|bl[dq]|blo[dq]|bql|not detected|non-?detect|undetected))"
_BOUND = rf"=?\s*(?:{_LIMIT}\s*[=:(]?\s*)?({_NUMBER})\)?(?:\s*\(?(?:{_LIMIT}|{_UNDETECTED})\)?)?"
_COMPOUNDS = {
    "below": re.compile(rf"(?:(?:{_UNDETECTED}|{_LIMIT})\s*)?\(?[<≤⩽≦＜]{_BOUND}"),
    "above": re.compile(rf"[>≥⩾≧＞]{_BOUND}"),
    "spread": re.compile(rf"({_NUMBER})\s*(?:±|\+/?-)\s*({_SIZE})"),
    "complex": re.compile(rf"\(?(?:({_NUMBER})\s*(?=[+-]))?([+-]?\s*{_SIZE})[ij]\)?"),
}
_WITHOUT_LIMIT = re.compile(rf"{_UNDETECTED}(?:\s*\(?{_NUMBER}\)?)?|(?:[<>≤≥]=?|(?i:below|above))\s*{_LIMIT}?")
COMPOUND_SIGN = re.compile(r"[<≤⩽≦＜>≥⩾≧＞±]|\+/?[-−]|\d[ij]")


class Compound(NamedTuple):
    """A cell with more to it than a number, such as <0.05, 1.4 ± 0.1 or 1+2j.

    Attributes:
        kind: "below", "above", "spread" or "complex".
        numbers: As they are written, under either decimal mark.
    """

    kind: str
    numbers: list[str]

    def written(self, values: list[float]) -> str:
        """The cell with these numbers, and a decimal point."""
        if self.kind == "complex":
            return str(complex(*[0.0, *values][-2:]))
        return {"below": "<", "above": ">"}.get(self.kind, "") + " ± ".join(map(repr, values))


class BadCell(Exception):
    """A cell of a column that cannot be read. `reason` gives the cause and the remedy."""

    def __init__(self, row: int, reason: str) -> None:
        self.row, self.reason = row, reason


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


def compound(cell: str) -> Compound | None:
    if COMPOUND_SIGN.search(cell):
        text = plain_signs(cell).strip()
        for kind, pattern in _COMPOUNDS.items():
            if match := pattern.fullmatch(text):
                numbers = [number.replace(" ", "") for number in match.groups() if number]
                return Compound(kind, numbers) if all(map(is_numeral, numbers)) else None
    return None


def is_undetected(cell: str) -> bool:
    """Tell a measurement beyond a limit that the cell does not state, such as ND or <LOD."""
    return bool(_WITHOUT_LIMIT.fullmatch(cell.strip()))


def is_numeral(cell: str) -> bool:
    """Tell whether the cell is a number under either decimal mark, or a compound of numbers."""
    return not is_missing(cell) and (parse(cell) is not None or parse(cell, ",") is not None or bool(compound(cell)))


def is_value(cell: str) -> bool:
    return is_missing(cell) or is_numeral(cell)
