"""The rows of a sheet of an Excel workbook."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchkoh.data.columns import EXACT
from torchkoh.data.delimited import Row, comment_in, is_rule
from torchkoh.data.limits import MOST_WORKBOOK_BYTES, require_shape, require_within
from torchkoh.data.times import as_text
from torchkoh.errors import InputError, is_number, listing


def _cells(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # Some programs state too small a size, which would cut rows off.
    return (cell for row in sheet.iter_rows() for cell in row if cell.value is not None or cell.data_type == "str")


def _choose(book: Any, sheet: str | int | None, origin: str) -> str:
    titles = [each.title for each in book.worksheets]
    if sheet is None:
        shown = [each for each in book.worksheets if each.sheet_state == "visible"]
        filled = [each.title for each in shown if any(is_number(cell.value) for cell in _cells(each))]
        if len(filled) > 1:
            raise InputError(f"{origin} has numbers on the sheets {listing(filled)}. Pass sheet= (see read_table).")
        return str((filled or [each.title for each in shown if any(_cells(each))] or titles)[0])
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        return str(titles[sheet])
    if sheet not in titles:
        raise InputError(f"{origin} has no sheet {sheet!r}. Choose one of {listing(titles)}.")
    return str(sheet)


@contextmanager
def _opened(content: bytes, origin: str) -> Iterator[Any]:
    """Give the workbook with the stored values of its formulas. Whatever then fails in it is reported as damage."""
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(f"{origin} is a zip archive but not an .xlsx workbook. Save it as .xlsx or CSV.")
            size = sum(part.file_size for part in archive.infolist() if part.filename.endswith(".xml"))
        require_within(origin, size, MOST_WORKBOOK_BYTES, "bytes when unpacked", "Save the sheet as CSV.")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            yield load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in the zip, the XML or openpyxl, each in its own way.
        raise InputError(f"{origin} is a damaged workbook ({error}). Save it again, or as CSV.") from None


def sheet_titles(content: bytes, origin: str) -> list[str]:
    with _opened(content, origin) as book:
        return [sheet.title for sheet in book.worksheets]


def _values(book: Any, content: bytes, title: str) -> dict[tuple[int, int], Any]:
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        texts = (archive.read(name) for name in archive.namelist() if name.endswith(".xml"))
        has_formulas = any(mark in text for text in texts for mark in (b"<f>", b"<f ", b":f>"))
    values = {(cell.row, cell.column): cell.value for cell in _cells(book[title])}
    if has_formulas:
        written = _cells(load_workbook(io.BytesIO(content), read_only=True)[title])
        formulas = {(cell.row, cell.column): cell.value for cell in written if cell.data_type == "f"}
        # Programs that write formulas without computing them store nothing, or zero for every one.
        all_zero = len(formulas) > 1 and all(values.get(place) == 0 for place in formulas)
        for place, formula in formulas.items():
            if all_zero or place not in values:
                values[place] = formula if isinstance(formula, str) else "=..."
    return values


def sheet_rows(content: bytes, origin: str, sheet: str | int | None, skip: int) -> tuple[str, Iterator[Row]]:
    """Return the sheet's name, and its rows. A date becomes text, so it is never taken for a number."""
    with _opened(content, origin) as book:
        title = _choose(book, sheet, origin)
        values = _values(book, content, title)
    texts = {
        place: f"{EXACT}{value!r}" if is_number(value) else as_text(value)
        for place, value in values.items()
        if value is not None and place[0] > skip
    }
    lines, columns = (sorted({place[axis] for place in texts}) for axis in (0, 1))
    require_shape(origin, len(lines), len(columns))
    rows = ((line, [texts.get((line, column), "") for column in columns]) for line in lines)
    return title, (
        Row(line, cells, comment_in("\t".join(cells)) if cells[0] else None)
        for line, cells in rows
        if any(cells) and not is_rule(" ".join(cells))
    )
