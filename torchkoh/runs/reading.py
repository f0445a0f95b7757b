"""The outputs of one run, from the text that a program wrote. Whatever could mean two things is refused."""

import codecs
import json
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from torchkoh.errors import is_number, listing
from torchkoh.runs.outcomes import Outputs, RunError

_MOST_BYTES = 64 * 2**20
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|nan|inf(?:inity)?)", re.IGNORECASE | re.ASCII)
_UNIT = re.compile(r"(?![eEdDxX][-+]?\d|[ij]$)[\[(]?(?:[^\W\d]|[%°])\S*")
_PAIR = re.compile(r"([^=:]+?)\s*[=:]\s*(.*)")
_NEXT_PAIR = re.compile(r"(?<=[\d.])(?:\s*[,;]\s*|\s+)(?=[^\W\d][^\s=,;]*\s*=)")
Pairs = list[tuple[str, Any]]


def read_text(path: Path) -> str:
    if not path.is_file():
        raise RunError(f"The program did not write {path.name}.")
    if path.stat().st_size > _MOST_BYTES:
        raise RunError(f"{path.name} is over {_MOST_BYTES >> 20} MB. Write the outputs to a file of their own.")
    content = path.read_bytes()
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if wide else "utf-8-sig", errors="replace")


def _number(cell: str) -> float | None:
    return float(cell.lower().replace("d", "e")) if _NUMBER.fullmatch(cell) else None


def _cells(line: str) -> list[str]:
    separator = next((mark for mark in ";,|\t" if mark in line), None)
    cells = (line.strip("|") if separator == "|" else line.removesuffix(separator or "")).split(separator)
    return [cell.strip().strip('"') for cell in cells]


def _value(name: str, stated: Any) -> float:
    if isinstance(stated, list) and len(stated) == 1:
        stated = stated[0]
    if stated is None or is_number(stated):
        return math.nan if stated is None else float(stated)
    words = stated.partition("#")[0].strip().rstrip(",;").split() if isinstance(stated, str) else []
    plain = len(words) == 1 or (len(words) == 2 and _UNIT.fullmatch(words[1]))
    if not plain or (value := _number(words[0])) is None:
        raise RunError(f"The program gave {name!r} as {stated!r:.60}, which is not one number.")
    return value


def _from_pairs(pairs: Pairs, outputs: Sequence[str], rows: int | None) -> Outputs:
    found: dict[str, list[float]] = {}
    for name, stated in pairs:
        if name in outputs:
            several = stated if rows and isinstance(stated, list) else [stated]
            found.setdefault(name, []).extend(_value(name, own) for own in several)
    for name, values in found.items():
        if rows and len(values) != rows:
            raise RunError(f"The program gave {len(values)} value(s) of {name!r} for {rows} rows. Write one for each.")
        if not rows and (others := [own for own in values if repr(own) != repr(values[0])]):
            raise RunError(f"The program gave {name!r} more than once: {values[0]}, {others[0]}. Write it once.")
    if missing := [name for name in outputs if name not in found]:
        raise RunError(f"The program gave {listing(found)} but not {listing(missing)}.")
    return {name: values if rows else values[0] for name, values in found.items()}


def _json(text: str) -> Any:
    """An object as a tuple of its pairs, so that a repeated key is seen; None for what is not JSON."""
    try:
        return json.loads(text, object_pairs_hook=tuple) if text.startswith(("{", "[")) else None
    except (ValueError, RecursionError):
        return None


def _table(header: list[str], following: Iterable[str]) -> Pairs:
    """The pairs of every row under a header, so that several rows count as values given more than once."""
    pairs: Pairs = []
    for line in following:
        cells = _cells(line)
        if all(_number(cell) is None for cell in cells):
            break
        if len(cells) != len(header):
            raise RunError(f"The row {line!r:.60} does not match its header, {listing(header)}.")
        pairs += zip(header, cells, strict=True)
    return pairs


def _named(lines: list[str], outputs: Sequence[str]) -> Pairs:
    pairs: Pairs = []
    for index, line in enumerate(lines):
        cells = _cells(line.lstrip("# "))
        if set(outputs) <= set(cells) and all(_number(cell) is None or cell in outputs for cell in cells):
            pairs += _table(cells, (lines[row] for row in range(index + 1, len(lines)) if lines[row][0] != "#"))
        elif line.startswith("#"):
            continue
        elif isinstance(parsed := _json(line), tuple):
            pairs += parsed
        elif matches := [match for part in _NEXT_PAIR.split(line) if (match := _PAIR.fullmatch(part))]:
            pairs += [(match[1], match[2]) for match in matches]
        elif len(cells) == 2 and _number(cells[1]) is not None:
            pairs.append((cells[0], cells[1]))
    return [pair for pair in pairs if pair[0] in outputs]


def read_outputs(text: str, outputs: Sequence[str], rows: int | None = None) -> Outputs:
    """Read JSON, `name = value` lines, a table with a header, or nothing but numbers; for a curve, of so many rows."""
    parsed = _json(text.strip())
    if isinstance(parsed, tuple):
        return _from_pairs(list(parsed), outputs, rows)
    if parsed is None:
        lines = [line.strip() for line in text.splitlines() if line.strip(" \t-=+|:")]
        if pairs := _named(lines, outputs):
            return _from_pairs(pairs, outputs, rows)
        cells = [_cells(line) for line in lines if not line.startswith("#")]
        parsed = [_number(cell) for row in cells for cell in row]
        tabular = bool(rows) and all(len(row) == len(outputs) for row in cells)
        if None in parsed or (1 < len(cells) < len(parsed) and not tabular):
            raise RunError(
                f"Cannot find {listing(outputs)} in what the program wrote, which ends {text.strip()[-80:]!r}. Write "
                f"lines such as '{outputs[0]} = 1.5', or JSON, or only the numbers."
            )
    else:
        tabular = False
    if len(parsed) != len(outputs) * (rows or 1):
        each = f" at each of {rows} rows" if rows else ""
        raise RunError(
            f"The program gave {len(parsed)} number(s) for the {len(outputs)} output(s) {listing(outputs)}{each}."
        )
    if (rows or 1) > 1 and len(outputs) > 1 and not tabular:
        raise RunError("The program gave all its numbers in one list. Write a line for each row, or name the outputs.")
    return _from_pairs(list(zip([*outputs] * (rows or 1), parsed, strict=True)), outputs, rows)
