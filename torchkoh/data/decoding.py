"""From the bytes of a file to its lines of text."""

import codecs
import re

from torchkoh.data.limits import MOST_ROWS, require_within
from torchkoh.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_FORMATS = {
    (b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"): "compressed. Unpack it first",
    (b"\xd0\xcf\x11\xe0",): "an old or encrypted Excel file. Save it as plain .xlsx or as CSV",
    (b"\x89HDF", b"CDF\x01", b"CDF\x02"): "an HDF5 or netCDF file. Load it yourself and pass the columns",
    (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"): "a MATLAB file. Load it yourself and pass the columns",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which can run code. Save the table as CSV",
    (b"%PDF-", b"{\\rtf", b"<?xml", b"<!DOCTYPE", b"<html"): "a document. Save the table as CSV",
}


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def decode(content: bytes, origin: str, encoding: str | None) -> str:
    """Return the text, with plain line ends. Every code page agrees on digits, so an unknown one harms only names."""
    for starts, advice in _OTHER_FORMATS.items():
        if content.startswith(starts):
            raise InputError(f"{origin} is not a table of text: it is {advice}.")
    encoding = encoding or _evident_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Cannot read {origin}: encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{origin} is not valid {encoding}: {error}. Save it as UTF-8.") from None
        text = content.decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    control = re.search("[\x00-\x08\x0e-\x19]", text[:4096])
    if (position := control.start() if control else text.find("\0")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise InputError(f"{origin}, line {line}: binary bytes, so it is damaged or not text. Save the table as CSV.")
    return text


def split_lines(text: str, origin: str) -> list[str]:
    require_within(origin, text.count("\n") - 1, MOST_ROWS, "lines after the first")
    return text.split("\n")
