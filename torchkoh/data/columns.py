"""From rows of text to columns of numbers, with the decimal mark settled by what the file shows."""

import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchkoh.data.numerals import GROUPED, Unreadable, compound, parse, plain_signs

EXACT = " "
"""Put before a number whose point is certainly decimal, as in a workbook. Cells of text are stripped."""

_OTHER = {".": ",", ",": "."}
_DOUBTFUL = {mark: rf"[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$" for mark in ".,"}
_HAS_DOUBTFUL = {mark: re.compile(f"^{_DOUBTFUL[mark]}", re.MULTILINE) for mark in ".,"}
_HAS_GROUPS = {mark: re.compile(f"^(?!{_DOUBTFUL[_OTHER[mark]]}){GROUPED[mark]}$", re.MULTILINE) for mark in ".,"}
_HAS_FRACTION = {
    mark: re.compile(rf"^(?!{_DOUBTFUL[mark]})[+-]?[\d'\u00a0\u202f]*[{mark}]\d+(?:[eEdD][+-]?\d+)?$", re.MULTILINE)
    for mark in ".,"
}
_HAS_SMALL_INTEGER = re.compile(r"^[+-]?[1-9]\d{0,2}$", re.MULTILINE)


def _transposed(rows: Iterable[list[str]], width: int) -> list[str]:
    """Each column as one string, a cell a line. Millions of separate cells would take several times the memory."""
    pieces: list[list[str]] = [[] for _ in range(width)]
    rows = iter(rows)
    while block := list(islice(rows, max(16, 50_000 // width))):
        for column, cells in zip(pieces, zip(*block, strict=True), strict=True):
            column.append("\n".join(cells))
    return ["\n".join(pieces.pop()) for _ in range(width)][::-1]


def _numbers_in(text: str) -> str:
    """A column with plain signs, and with the numbers of limits and other compounds on lines of their own."""
    text = plain_signs(text)
    if text.isascii() and not any(sign in text for sign in ("<", ">", "+/", "+-", "i", "j")):
        return text
    return "\n".join("\n".join(found.numbers) if (found := compound(cell)) else cell for cell in text.split("\n"))


def _shown(text: str) -> set[str]:
    """The marks that a column proves to be decimal."""
    return {
        mark
        for mark, other in _OTHER.items()
        if (mark in text and _HAS_FRACTION[mark].search(text)) or (other in text and _HAS_GROUPS[mark].search(text))
    }


def _decimal_mark(text: str, own: set[str], in_file: set[str], semicolons: bool) -> tuple[str, str]:
    """Return a column's decimal mark, and the marks for which a cell like 1,234 or 1.234 remains ambiguous."""
    if len(own) == 2:
        return ".", ".,"
    if own:
        (mark,) = own
        return mark, "" if _OTHER[mark] not in text or _HAS_GROUPS[mark].search(text) else _OTHER[mark]
    if in_file == {","}:
        return ",", "."
    if in_file == {"."}:
        return ".", "," if _HAS_DOUBTFUL["."].search(text) else ""
    return ".", ".," if in_file or (semicolons and _HAS_SMALL_INTEGER.search(text)) else ","


def _cell(cell: str, mark: str, doubtful: str, stated: bool) -> float | str:
    if any(each in cell and _HAS_DOUBTFUL[each].match(plain_signs(cell)) for each in doubtful):
        return Unreadable(cell).because(
            "whose mark may be decimal or may group thousands. State decimal='.' or decimal=',' (see read_table), "
            "or write it with a decimal point and no groups."
        )
    value = parse(cell, "." if cell.startswith(EXACT) else mark)
    if value is None and not stated:
        value = parse(cell, _OTHER[mark])
    if value is not None:
        return value
    if found := compound(cell):
        numbers = [_cell(number, mark, doubtful, stated) for number in found.numbers]
        if unreadable := [number for number in numbers if isinstance(number, Unreadable)]:
            return Unreadable(cell).because(unreadable[0].reason)
        values = [number for number in numbers if isinstance(number, float)]
        if len(values) == len(numbers) and ("," in cell or values != list(map(parse, found.numbers))):
            return found.written(values)
    if cell.startswith("="):
        return Unreadable(cell).because("a formula without a stored value. Recalculate it in a spreadsheet and save.")
    return cell


def _column(text: str, mark: str, doubtful: str, stated: bool) -> NDArray[Any]:
    doubtful = "".join(each for each in doubtful if each in text and _HAS_DOUBTFUL[each].search(_numbers_in(text)))
    if not doubtful and "_" not in text and _OTHER[mark] not in text:
        cells = text.replace(",", ".").split("\n")
        with suppress(ValueError):
            return np.array([np.nan if cell in ("", "NA") else float(cell) for cell in cells])
        with suppress(ValueError):
            if None not in (numbers := list(map(parse, cells))):
                return np.array(numbers)
    values = [_cell(cell, mark, doubtful, stated) for cell in text.split("\n")]
    return np.array(values, dtype=object if any(isinstance(value, str) for value in values) else float)


def convert(rows: Iterable[list[str]], width: int, decimal: str | None, *, semicolons: bool) -> pd.DataFrame:
    """Return the cells by position. What is not a number stays text, and is refused only if its column is used."""
    texts = _transposed(rows, width)
    if decimal or not (semicolons or any("," in text for text in texts)):
        marks = [(decimal or ".", "")] * width
    else:
        numbers = list(map(_numbers_in, texts))
        shown = list(map(_shown, numbers))
        in_file = set().union(*shown)
        marks = [_decimal_mark(text, own, in_file, semicolons) for text, own in zip(numbers, shown, strict=True)]
    columns = (_column(text, *mark, stated=bool(decimal)) for text, mark in zip(texts, marks, strict=True))
    return pd.DataFrame({index: pd.Series(column, dtype=column.dtype) for index, column in enumerate(columns)})
