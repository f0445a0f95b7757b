"""Telling the header and the rows of a table from the titles, units and footers around them."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from torchkoh.data.columns import convert
from torchkoh.data.delimited import WHITESPACE, Row, with_phrases
from torchkoh.data.headers import is_mistyped, is_units, is_words, names_in, units_in
from torchkoh.data.limits import require_shape
from torchkoh.data.numerals import is_missing, is_numeral, is_value
from torchkoh.data.table import Header, Table
from torchkoh.data.times import is_time, time_kind
from torchkoh.errors import InputError, warn

_SUMMARY = re.compile(
    r"(?:(?P<total>(?:grand |sub)?totals?|sum|summe|gesamt)|mean|average|avg|median|sd|st\.?d\.? ?(?:dev)?|stdev"
    r"|min|max|count)\s*:?",
    re.IGNORECASE,
)
_REMEDY = "Correct it, or pass over the lines above the table with skip= and name its columns= (see read_table)."
_NUMBERED_ID = re.compile(r"#(?:[^\s#].*|\s+\d+)")
_OF_IDS = re.compile(r"(?i)(?:.*[\W_])?(?:id|sample|specimen|label|name)")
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
        dated: The columns that mostly hold dates or times.
        headers: The lines that could name the columns, the likeliest first.
        units: Those under each of these lines.
        start: The position of the first row of data.
        lines: The line of each row that `body` has given.
    """

    def __init__(self, origin: str, head: list[Row], separator: str, renamed: bool) -> None:
        self.origin, self.separator, self.renamed = origin, separator, renamed
        self.lines: list[int] = []
        rows = [row for row in head if row.comment is None]
        sample = [row.cells for row in rows if any(map(is_numeral, row.cells))]
        sample = (
            sample or [row.cells for row in rows if any(map(is_time, row.cells))] or [row.cells for row in rows[1:]]
        )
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
        self.dated = [
            index
            for index, column in enumerate(zip(*sample[-20:], strict=True))
            if not is_numeral(column[-1]) and 2 * sum(bool(time_kind(cell)) for cell in column) > len(column)
        ]
        self.spare = self.width - max(_filled_width(cells) for cells in sample)
        self.headers: list[list[str]] = []
        self.units: list[tuple[str, ...]] = []
        self.start = self._read_top(head)
        self._check_top(head[: self.start], sample)

    def _refuse(self, row: Row, cause: str) -> InputError:
        return InputError(f"{self.origin}, line {row.line}: {cause}")

    def _first_clean_row(self, head: list[Row]) -> int:
        rows = [(position, row.cells) for position, row in enumerate(head) if row.comment is None]
        full = [(position, cells) for position, cells in rows if len(cells) >= self.width - self.spare]
        for accept in (is_numeral, is_value):
            for position, cells in full if self.numeric else ():
                if all(index < len(cells) and accept(cells[index]) for index in self.numeric):
                    return position
        labels_only = [position for position, cells in full if not self.numeric and len(cells) == self.width][1:]
        firsts = (position for position, cells in rows if self._is_dated(cells) or not is_words(cells))
        return next(chain(firsts if self.numeric or self.dated else (), labels_only), rows[-1][0])

    def _is_dated(self, cells: Sequence[str]) -> bool:
        return len(cells) == self.width and any(time_kind(cells[index]) for index in self.dated)

    def _is_words(self, cells: Sequence[str]) -> bool:
        """A row's label does not make it words if its numbers are mistyped or marked as missing."""
        numbers = [cells[index] for index in self.numeric] if len(cells) == self.width else []
        return is_words(cells) and (not any(numbers) or is_words(numbers)) and not self._is_dated(cells)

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
        below = [found.get(at, row.cells if row.comment is None else []) for at, row in enumerate(top)]
        for at in order:
            lines = [cells for cells in below[at + 1 : at + 3] if len(cells) == self.width and self._is_words(cells)]
            self.units.append(next(filter(None, (units_in(cells) for cells in lines if cells != found[at])), ()))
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
                    "Name every column, in the file or with columns= (see read_table). If the rows were split wrongly, "
                    "state separator=, and if the line is a title, pass over it with skip=.",
                )
            elif header >= 0 and (not is_words(row.cells) or self._is_failed_run(row.cells)):
                return position
        if self.width == 1 and len(plain) > 1 and not is_units(found[plain[-1]]):
            raise self._refuse(top[plain[-1]], f"{_quoted(top[plain[-1]])} is not a number. {_REMEDY}")
        return len(top)

    def _check_top(self, top: list[Row], sample: list[list[str]]) -> None:
        """Refuse a header whose names may have slid to the left, and rows that were taken for comments."""
        names = self.headers[0] if self.headers else []
        header = next((at for at, row in enumerate(top) if names and self._names(row) == names), -1)
        count, last = _filled_width(names), self.width - self.spare
        short = names and names[0] and top[header].text and not self.renamed and count < last
        if short and all(cells[count] for cells in sample if not self._is_words(cells)):
            raise self._refuse(
                top[header],
                f"the header has {count} name(s), but the rows have {last} cells, so it is not known which column "
                "lacks one. Name every column, in the file or with columns= (see read_table).",
            )
        for row in top[header + 1 :]:
            if row.comment is not None:
                self._require_comment(row)

    def _require_comment(self, row: Row) -> None:
        """Refuse a line that fits the table and whose # may be the start of a label."""
        cells = row.cells
        if len(cells) != self.width or not _NUMBERED_ID.fullmatch(cells[0]):
            return
        numbers, rest = [cells[index] for index in self.numeric if index], cells[0][1:].strip()
        of_ids = bool(self.headers and _OF_IDS.fullmatch(self.headers[0][0]))
        switched_off = (0 in self.numeric or 0 in self.dated) and not of_ids
        if not switched_off and (rest.isdigit() or (any(numbers) and not is_words(numbers))):
            raise self._refuse(
                row, f"{_quoted(row)} may be a row or a comment. Take the # off a row's label; start a comment with ##."
            )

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
        if self.separator == WHITESPACE and len(joined := with_phrases(row).cells) == width:
            return joined
        if any(cells[width:]) or len(cells) <= max(self.numeric, default=0):
            if _is_prose(row) and self.lines:
                remedy = f"If the table ends here, pass rows={len(self.lines)} (see read_table). Start a remark with #."
            elif len(cells) > width:
                remedy = "Quote a cell that holds the separator, and start a remark with #."
            else:
                remedy = "Give a cell for every column, with NA for what was not measured."
            raise self._refuse(row, f"{len(cells)} cells, where {width} were expected, in {_quoted(row)}. {remedy}")
        return cells[:width] + [""] * (width - len(cells))

    def _may_be_footer(self, row: Row) -> bool:
        first = next(filter(None, row.cells))
        if is_value(first) or is_mistyped(first) or self._is_dated(row.cells) or not (self.numeric or self.dated):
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
                self._require_comment(row)
            elif row.cells in self.headers:
                continue
            elif self.lines and len(held) < _LONGEST_FOOTER and self._may_be_footer(row):
                held.append(row)
            else:
                for each in (*held, row):
                    if each is not row and re.match("(?i)(?:grand |sub)?total", each.cells[0]):
                        raise self._refuse(each, f"{_quoted(each)} is a total among the rows. Remove it.")
                    cells = self._fitted(each)
                    self.lines.append(each.line)
                    yield cells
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


def _as_data(row: Row) -> Row:
    """In a table that has no other rows, a # starts a label."""
    rest = row.cells[1:]
    is_row = rest and _NUMBERED_ID.fullmatch(row.cells[0]) and (any(map(is_numeral, rest)) or all(map(is_value, rest)))
    return row._replace(comment=None) if is_row and (any(rest) or row.cells[0][-1].isdigit()) else row


def _has_phrases(head: list[Row], columns: int | None) -> bool:
    """Tell whether spaces split cells such as a date with its time, which they do unless each word has a name."""
    phrased = [with_phrases(row) for row in head]
    widths = Counter(len(row.cells) for row in phrased if row.comment is None and not row.cells[0].endswith(":"))
    for position, row in reversed(list(enumerate(head))):
        joined = phrased[position].cells
        if len(joined) < len(row.cells) and widths[len(joined)] == max(widths.values(), default=1):
            if columns is not None:
                return columns != len(row.cells)
            for above in reversed(head[:position]):
                if is_words(above.cells) and not any(map(is_time, above.cells)):
                    if names_in(above, len(row.cells), WHITESPACE):
                        return False
                    if names_in(above, len(joined), WHITESPACE):
                        break
            return True
    return False


def _first_rows(head: list[Row], count: int) -> list[Row]:
    """The head up to the end of the first run of so many rows, so that a block after them does not shape the table."""
    run, width = 0, 0
    for position, row in enumerate(head, 1):
        if row.comment is None:
            cells = row.cells
            is_row = is_numeral(cells[0]) or is_time(cells[0]) or 2 * sum(map(is_numeral, cells)) > len(cells)
            run, width = is_row * (1 + run * (len(cells) == width)), len(cells)
            if run == max(count, 3):
                return head[:position]
    return head


def arrange(
    rows: Iterator[Row], origin: str, separator: str, decimal: str | None, *, columns: int | None, count: int | None
) -> Table:
    """Make a table of the rows of a text file or a sheet, or of the first `count`. The user named so many `columns`."""
    head, renamed = _head(rows), columns is not None
    if not any(row.comment is None and any(map(is_numeral, row.cells)) for row in head):
        head = _head(rows := map(_as_data, chain(head, rows)))
    if separator == WHITESPACE and _has_phrases(head, columns):
        head = _head(rows := map(with_phrases, chain(head, rows)))
    if (numbered := _numbered_header(head)) == 1:
        rows = (row._replace(cells=row.cells[1:]) for row in chain(head[1:], rows) if any(row.cells[1:]))
        head = _head(rows)
    elif numbered == 0 and not renamed:
        raise InputError(
            f"{origin}, line {head[0].line}: 0, 1, 2, ... may label the columns or be a row. Pass skip={head[0].line} "
            "for labels, or columns=[...] for a row (see read_table)."
        )
    if count is not None:
        first = _first_rows(head, count)
        head, rows = first, chain(head[len(first) :], rows)
    layout = _Layout(origin, head, separator, renamed)
    body = layout.body(chain(islice(head, layout.start, None), rows))
    cells = convert(islice(body, count), layout.width, decimal, semicolons=separator == ";")
    if not layout.lines:
        raise InputError(f"{origin} has no rows. Give at least one.")
    # Separators at the ends of the lines, and the margins of a sheet, leave columns with neither names nor cells.
    written = {
        index for row in head[layout.start :] if row.comment is None for index, cell in enumerate(row.cells) if cell
    }
    written |= {index for index, name in enumerate(layout.headers[0] if layout.headers else ()) if name}
    inside = range(min(written), max(written) + 1)
    kept = [index for index in range(layout.width) if index in inside or cells[index].notna().any()]
    headers = [
        Header(*(tuple(line[index] for index in kept) if line else () for line in lines))
        for lines in zip(layout.headers, layout.units, strict=True)
    ]
    cells = cells[kept].set_axis(range(len(kept)), axis=1)
    names, units = headers[0] if headers else (None, ())
    return Table(origin, cells, names, layout.lines, tuple(headers[1:]), units)
