"""Telling the header and the rows of a table from the titles, units and footers around them."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from torchkoh.data.columns import convert
from torchkoh.data.delimited import WHITESPACE, Row
from torchkoh.data.headers import is_mistyped, is_units, is_words, names_in
from torchkoh.data.limits import require_shape
from torchkoh.data.numerals import is_missing, is_numeral, is_value
from torchkoh.data.table import Table
from torchkoh.errors import InputError, warn

_SUMMARY = re.compile(
    r"(?:(?P<total>(?:grand |sub)?totals?|sum|summe|gesamt)|mean|average|avg|median|sd|st\.?d\.? ?(?:dev)?|stdev"
    r"|min|max|count)\s*:?",
    re.IGNORECASE,
)
_REMEDY = "Correct it, or pass over the lines above the table with skip= and name its columns= (see read_table)."
_LONGEST_FOOTER = 50


def _filled_width(cells: Sequence[str]) -> int:
    return next((index + 1 for index in reversed(range(len(cells))) if cells[index]), 0)


def _quoted(row: Row) -> str:
    return repr((row.text or " ".join(row.cells)).strip()[:60])


def _is_prose(row: Row) -> bool:
    """Tell a title or a footer, which may mention a number, from a row with a mistake in it."""
    filled = [cell for cell in row.cells if cell]
    numerals = sum(map(is_value, filled))
    return 2 * numerals < len(filled) and not all(is_value(cell) or is_mistyped(cell) for cell in filled)


class _Layout:
    """The shape of a table, as its first rows show it.

    Attributes:
        width: The number of columns.
        numeric: The columns that mostly hold numbers.
        headers: The lines that could name the columns, the likeliest first.
        start: The position of the first row of data.
        lines: The line of each row that `body` has given.
    """

    def __init__(self, origin: str, head: list[Row], separator: str, renamed: bool) -> None:
        self.origin, self.separator, self.renamed = origin, separator, renamed
        self.lines: list[int] = []
        rows = [row for row in head if row.comment is None]
        sample = [row.cells for row in rows if any(map(is_numeral, row.cells))] or [row.cells for row in rows[1:]]
        if not sample:
            raise InputError(f"{origin} has no rows of numbers. Give at least one.")
        votes = Counter[int]()
        for cells in sample:
            votes[len(cells)] += 3 if is_value(cells[0]) else 1
        self.width = votes.most_common(1)[0][0]
        for row in rows:
            if (
                is_words(row.cells)
                and votes[len(row.cells)]
                and len(row.cells) > self.width
                and separator != WHITESPACE
            ):
                self.width = len(row.cells)
        sample = [cells for cells in sample if len(cells) == self.width]
        self.numeric = [
            index
            for index, column in enumerate(zip(*sample, strict=True))
            if 2 * sum(map(is_numeral, column)) >= max(1, sum(not is_missing(cell) for cell in column))
        ]
        self.spare = self.width - max(_filled_width(cells) for cells in sample)
        self.headers: list[list[str]] = []
        self.start = self._read_top(head)

    def _refuse(self, row: Row, cause: str) -> InputError:
        return InputError(f"{self.origin}, line {row.line}: {cause}")

    def _first_clean_row(self, head: list[Row]) -> int:
        rows = [(position, row.cells) for position, row in enumerate(head) if row.comment is None]
        full = [(position, cells) for position, cells in rows if len(cells) >= self.width - self.spare]
        for accept in (is_numeral, is_value):
            for position, cells in full if self.numeric else ():
                if all(index < len(cells) and accept(cells[index]) for index in self.numeric):
                    return position
        return next((position for position, cells in rows if not is_words(cells)), rows[-1][0])

    def _is_words(self, cells: Sequence[str]) -> bool:
        """A row's label does not make it words if its numbers are mistyped or marked as missing."""
        numbers = [cells[index] for index in self.numeric] if len(cells) == self.width else []
        return is_words(cells) and (not any(numbers) or is_words(numbers))

    def _names(self, row: Row) -> list[str] | None:
        for width in range(self.width, self.width - self.spare - 1, -1):
            names = names_in(row, width, self.separator)
            if names and 2 * sum(index < width and bool(names[index]) for index in self.numeric) >= len(self.numeric):
                return names + [""] * (self.width - width)
        return None

    def _read_top(self, head: list[Row]) -> int:
        top = head[: self._first_clean_row(head)]
        found = {
            position: names for position, row in enumerate(top) if (names := self._names(row)) and self._is_words(names)
        }
        plain = [position for position in found if top[position].comment is None]
        if not found and not self.renamed:
            # Names such as "h,g,400,500", as above the points of a curve.
            for position, row in enumerate(top):
                names = self._names(row) if row.comment is None else None
                words = [names[index] for index in self.numeric if not is_value(names[index])] if names else []
                if names and words and not is_numeral(names[0]) and not any(map(is_mistyped, words)):
                    found, plain = {position: names}, [position]
        order = sorted(found, key=lambda at: (is_units(found[at]) and at - 1 in found, at not in plain, -at))
        order = order if any(not is_units(found[at]) for at in plain) or len(plain) < 2 else sorted(plain)
        self.headers = [found[position] for position in order]
        header = min((at for at in order if found[at] == self.headers[0]), default=-1)
        for position, row in enumerate(top):
            if row.comment is not None or position in found:
                continue
            if position < header:
                if not _is_prose(row) and is_value(next(filter(None, row.cells))):
                    raise self._refuse(row, f"{_quoted(row)} has numbers, but stands above the header. {_REMEDY}")
            elif not self._is_words(row.cells) and (len(row.cells) == self.width or not _is_prose(row)):
                return position
            elif header < 0 and not self.renamed and not self._is_title(row):
                raise self._refuse(
                    row,
                    f"{_quoted(row)} has {_filled_width(row.cells)} name(s), but the rows have {self.width} cells. "
                    f"If the rows were split wrongly, state separator=. {_REMEDY}",
                )
            elif header >= 0 and (not is_words(row.cells) or self._is_failed_run(row.cells)):
                return position
        if self.width == 1 and len(plain) > 1 and not is_units(found[plain[-1]]):
            raise self._refuse(top[plain[-1]], f"{_quoted(top[plain[-1]])} is not a number. {_REMEDY}")
        return len(top)

    def _is_failed_run(self, cells: Sequence[str]) -> bool:
        """A label, and nothing in the columns of numbers."""
        return len(cells) == self.width and 0 not in self.numeric and not any(cells[index] for index in self.numeric)

    def _is_title(self, row: Row) -> bool:
        """One cell of several words that cannot be one name for each column."""
        return (
            self.separator != WHITESPACE
            and _filled_width(row.cells) == 1
            and 1 < len(row.cells[0].split()) != self.width
        )

    def _fitted(self, row: Row) -> list[str]:
        cells, width = row.cells, self.width
        if len(cells) == width:
            return cells
        if any(cells[width:]) or len(cells) <= max(self.numeric, default=0):
            raise self._refuse(
                row,
                f"{len(cells)} cells, where {width} were expected, in {_quoted(row)}. Write NA for a missing value, "
                "quote a cell that holds the separator, and start a remark with #.",
            )
        return cells[:width] + [""] * (width - len(cells))

    def _may_be_footer(self, row: Row) -> bool:
        first = next(filter(None, row.cells))
        if is_value(first) or is_mistyped(first):
            return False
        if _SUMMARY.fullmatch(first):
            return True
        if len(row.cells) != self.width:
            return _is_prose(row) or first.endswith(":")
        if self._is_failed_run(row.cells) and " " not in first:
            return False
        return self._is_words(row.cells) and (
            _filled_width(row.cells) == 1 < self.width or self.separator == WHITESPACE
        )

    def _leave_out(self, footer: list[Row]) -> None:
        for row in footer:
            index, first = next((index, cell) for index, cell in enumerate(row.cells) if cell)
            summary = _SUMMARY.fullmatch(first)
            if summary and not summary["total"] and index not in self.numeric and len(row.cells) == self.width:
                raise self._refuse(row, f"the row {first!r} may be a summary. Remove it, or rename it if it is data.")
        if footer:
            place = f"{self.origin}, line {footer[0].line}"
            warn([f"{place}: left out a footer of {len(footer)} line(s), {_quoted(footer[0])}."])

    def body(self, rows: Iterable[Row]) -> Iterator[list[str]]:
        """Give the cells of each row. What looks like a footer is held back, and is a row if another one follows."""
        held: list[Row] = []
        for row in rows:
            if row.comment is not None:
                if 0 not in self.numeric and len(row.cells) == self.width and re.fullmatch(r"#\d+", row.cells[0]):
                    raise self._refuse(row, f"{_quoted(row)} may be a row or a comment. Remove the # or the line.")
            elif row.cells in self.headers:
                continue
            elif self.lines and len(held) < _LONGEST_FOOTER and self._may_be_footer(row):
                held.append(row)
            else:
                for each in (*held, row):
                    if each is not row and re.match("(?i)(?:grand |sub)?total", each.cells[0]):
                        raise self._refuse(each, f"{_quoted(each)} is a total among the rows. Remove it.")
                    self.lines.append(each.line)
                    yield self._fitted(each)
                held.clear()
                require_shape(self.origin, len(self.lines), self.width)
        self._leave_out(held)


def _head(rows: Iterator[Row]) -> list[Row]:
    """Enough rows to see past the titles: 300 that are not comments, or fewer if they are very wide."""
    head, count, cells = [], 0, 0
    for row in rows:
        head.append(row)
        if row.comment is None:
            count, cells = count + 1, cells + len(row.cells)
        if count >= 300 or (count >= 12 and cells > 50_000):
            break
    return head


def _numbered_header(head: list[Row]) -> int:
    """The cells before the labels 0, 1, 2, ... that pandas writes above unnamed columns, or -1 for other rows."""
    cells = head[0].cells if len(head) > 1 else []
    if len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))] and head[1].cells[0] == "0":
        return 1
    is_counting = len(cells) > 2 and cells == list(map(str, range(len(cells))))
    return 0 if is_counting and not any(cell.isdigit() for cell in head[1].cells) else -1


def arrange(rows: Iterator[Row], origin: str, separator: str, decimal: str | None, *, renamed: bool) -> Table:
    """Make a table of the rows of a text file or a sheet. `renamed` says that the user names the columns."""
    head = _head(rows)
    if (numbered := _numbered_header(head)) == 1:
        rows = (row._replace(cells=row.cells[1:]) for row in chain(head[1:], rows) if any(row.cells[1:]))
        head = _head(rows)
    elif numbered == 0 and not renamed:
        raise InputError(
            f"{origin}, line {head[0].line}: 0, 1, 2, ... may label the columns or be a row. Pass skip={head[0].line} "
            "for labels, or columns=[...] for a row (see read_table)."
        )
    layout = _Layout(origin, head, separator, renamed)
    body = layout.body(chain(islice(head, layout.start, None), rows))
    cells = convert(body, layout.width, decimal, semicolons=separator == ";")
    if not layout.lines:
        raise InputError(f"{origin} has no rows. Give at least one.")
    headers = [tuple(names) for names in layout.headers]
    # Separators at the ends of the lines, and the margins of a sheet, leave columns with neither names nor cells.
    written = {
        index for row in head[layout.start :] if row.comment is None for index, cell in enumerate(row.cells) if cell
    }
    written |= {index for index, name in enumerate(headers[0] if headers else ()) if name}
    inside = range(min(written), max(written) + 1)
    kept = [index for index in range(layout.width) if index in inside or cells[index].notna().any()]
    headers = [tuple(names[index] for index in kept) for names in headers]
    cells = cells[kept].set_axis(range(len(kept)), axis=1)
    return Table(origin, cells, headers[0] if headers else None, layout.lines, tuple(headers[1:]))
