"""Finding the separator of a text table, and splitting its lines into cells."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torchkoh.data.limits import require_shape
from torchkoh.data.numerals import COMPOUND_SIGN, compound, is_numeral, is_value
from torchkoh.data.times import is_time

WHITESPACE = " "
_COMMENT = re.compile(r"\s*\"?(?:#(?!N/?A\b|[A-Z/0]+[!?])|%|!|//)[#%!]*", re.IGNORECASE)
_RULE = re.compile(r"(?=[-=_~+|:,;\s─━═┼]*$).*(?:[-=_~]{3}|[─━═]).*|\s*\*{3,}[,;\s]*")
_REMARK = re.compile(r"(?<=\d)\s+[#!](?!N/?A\b|[A-Z/0]+[!?])(?:\s|[a-z]).*", re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"(?!\S)|([^ \t\f]+)')
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_MAY_HAVE_PHRASE = re.compile(rf"{COMPOUND_SIGN.pattern}|:|(?i:jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)")
_STARTS_WITH_NUMBER = re.compile(r'[\s"]*[-+]?[.,]?\d')
_MOST_LINES_IN_CELL = 50
_MOST_WORDS_IN_PHRASE = 6


class Row(NamedTuple):
    """The cells on a line. For a comment, `comment` is the text after its mark."""

    line: int
    cells: list[str]
    comment: str | None = None
    text: str = ""


def comment_in(text: str) -> str | None:
    mark = _COMMENT.match(text)
    return text[mark.end() :] if mark else None


def is_rule(text: str) -> bool:
    return bool(_RULE.fullmatch(text))


def split(text: str, separator: str) -> list[str]:
    if separator == WHITESPACE:
        if '"' not in text and text.isascii():
            return text.split()
        words = [(quoted or word).strip() for quoted, word in _WORD.findall(text)]
        return [part for word in words for part in _unless_numeral(word)]
    cells = text.split(separator)
    if '"' in text and text.count('"') % 2 == 0:
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return [cell.strip() for cell in cells]
    elif text.isascii() and " " not in text and (separator == "\t" or "\t" not in text):
        return cells
    return [cell.strip() for cell in cells]


def _unless_numeral(word: str) -> list[str]:
    """A no-break space groups the digits of one number, or else stands for an ordinary space."""
    return word.split() if "\u00a0" in word and not is_numeral(word) else [word]


def _is_phrase(words: Sequence[str]) -> bool:
    text = " ".join(words)
    if is_numeral(words[-1]) and words[-1].startswith(("+", "-")) and ":" in text:  # A value, or a zone?
        return False
    return bool(compound(text)) or (is_time(text) and (len(words) > 2 or not is_numeral(words[0]) or ":" in text))


def with_phrases(row: Row) -> Row:
    """Join the words that spaces split from one cell, as in 2024-01-31 14:05, < 0.5 and 1.4 ± 0.1."""
    if row.comment is not None or not _MAY_HAVE_PHRASE.search(row.text):
        return row
    words, cells, start = row.cells, [], 0
    plain = list(map(is_value, words))
    while start < len(words):
        ends = range(min(start + _MOST_WORDS_IN_PHRASE, len(words)), start + 1, -1)
        end = next((end for end in ends if not all(plain[start:end]) and _is_phrase(words[start:end])), start + 1)
        cells.append(" ".join(words[start:end]))
        start = end
    return row._replace(cells=cells)


def _is_date_and_number(cell: str) -> bool:
    date, _, number = cell.rpartition(" ")
    return number.lstrip("+-<>").isdigit() and is_time(date.strip())


def _vote(line: str) -> str | None:
    """The separator that one line suggests, or None if the line has no number."""
    words = split(line, WHITESPACE)
    numerals = sum(map(is_numeral, words))
    for separator in ";\t|,":
        cells = split(line, separator) if separator in line else []
        found = sum(map(is_numeral, cells))
        if numerals and any(" " in cell and is_time(cell) for cell in cells):
            return separator
        if not found or (separator == "\t" and any(cell.endswith(",") for cell in cells)):
            continue
        if separator == "," and any(re.fullmatch(r"\d+\s+[-+]?\d{1,2}", cell) for cell in cells) and numerals > 1:
            continue
        if separator == "," and _is_date_and_number(cells[0]):
            continue
        if all(map(is_value, cells)) and (separator != "," or len(words) == 1 or numerals < len(words)):
            return separator
        if numerals < len(words) and (separator != "," or found >= numerals):
            return separator
    return WHITESPACE if numerals else None


def first_block(lines: Sequence[str], rows: int) -> Sequence[str]:
    """The lines up to the end of the first run of so many rows, so that what follows them has no vote."""
    run = 0
    for position, line in enumerate(lines, 1):
        run = run + 1 if _STARTS_WITH_NUMBER.match(line) else 0
        if run == max(rows, 3):
            return lines[:position]
    return lines


def find_separator(lines: Sequence[str]) -> str:
    """Let lines from all over the file vote, so that titles and footers do not decide."""
    votes = dict.fromkeys(";\t|, ", 0)
    filled = [line for line in lines if line.strip() and comment_in(line) is None]
    for line in filled[:: len(filled) // 100 + 1]:
        if separator := _vote(line[:2000]):
            numerals = sum(map(is_numeral, cells := split(line[:2000], separator)))
            votes[separator] += 3 if 2 * numerals > sum(map(bool, cells)) else 1
    if not any(votes.values()):
        line = next(iter(filled), None) or next((line for line in reversed(lines) if line.strip()), "")
        return next((separator for separator in votes if separator in line), WHITESPACE)
    separator = max(votes, key=votes.__getitem__)
    if separator == "\t":
        # Tabs that only align columns come in runs of any length; tabs that separate them come in a fixed number.
        tabs = {line.count("\t") for line in filled if "\t" in line}
        ends = {line.rstrip().count("\t") for line in filled if "\t" in line}
        if len(tabs) > 1 and len(ends) > 1 and len({len(line.split()) for line in filled}) == 1:
            return WHITESPACE
    return separator


def declared_separator(line: str) -> str | None:
    """The separator in Excel's `sep=;` line."""
    match = _DECLARATION.fullmatch(line)
    return match[1] if match else None


def _end_of_quote(lines: Sequence[str], start: int, separator: str) -> int:
    """The line that closes a quoted cell. A stray quote never swallows lines that could be rows."""
    if re.search(rf'(?:^|{re.escape(separator)}) *"(?:[^"]|"")*$', lines[start]):
        for end in range(start + 1, min(start + _MOST_LINES_IN_CELL, len(lines))):
            inside = split(lines[end].split('"')[0], separator)
            has_width = len(inside) > max(1, lines[start].split('"')[0].count(separator))
            if is_numeral(inside[0] if inside else "") or (has_width and any(map(is_numeral, inside))):
                break
            if lines[end].count('"') % 2:
                return end
    return start


def _has_row_names(header: str, line: str, separator: str) -> bool:
    """R's write.table quotes the name of each row, and gives that column no header."""
    quoted = header.startswith('"') and header.endswith('"') and re.match(r'"\d+"', line)
    return bool(quoted) and len(split(line, separator)) == len(split(header, separator)) + 1


def text_rows(lines: Sequence[str], skip: int, separator: str, origin: str) -> Iterator[Row]:
    if middle := lines[skip:][(len(lines) - skip) // 2 :][:1]:
        width = len(middle[0].split()) if separator == WHITESPACE else middle[0].count(separator) + 1
        require_shape(origin, len(lines) - skip - 2, width)
    end = skip - 1
    for start in range(skip, len(lines)):
        text = lines[start]
        if start <= end or not text.strip() or is_rule(text):
            continue
        comment = comment_in(text)
        if comment is None and '"' not in text and ("#" in text or "!" in text):
            text = _REMARK.sub("", text)
        elif comment is None and text.count('"') % 2:
            end = _end_of_quote(lines, start, separator)
            text = " ".join(lines[start : end + 1])
        cells = split(text, separator)
        if start == skip and start + 1 < len(lines) and _has_row_names(text, lines[start + 1], separator):
            cells = ["", *cells]
        if any(cells):
            yield Row(start + 1, cells, comment, text)
