"""A table from JSON: columns, records, rows, or one record a line."""

import json
import re
from collections import Counter
from dataclasses import replace
from typing import Any

from torchkoh.data.containers import from_mapping, record_columns
from torchkoh.data.limits import require_shape
from torchkoh.data.table import Table
from torchkoh.errors import InputError, listing, warn


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*(?:\{\s*["}]|\[\s*[\[{])', text))


def _load(text: str, origin: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{origin} has the key {key!r} twice in one object. Rename or remove one.")
        return found

    decoder, documents, space = json.JSONDecoder(object_pairs_hook=unique), [], re.compile(r"\s*")
    position = len(text) - len(text.lstrip())
    try:
        while position < len(text):
            document, position = decoder.raw_decode(text, position)
            documents.append(document)
            position = gap.end() if (gap := space.match(text, position)) else position
    except json.JSONDecodeError as error:
        raise InputError(f"{origin}, line {error.lineno}: not valid JSON ({error.msg}). Correct it.") from None
    except RecursionError:
        raise InputError(f"{origin} is nested too deeply to be a table. Give a list for each column.") from None
    return documents[0] if len(documents) == 1 else documents


def _table(columns: dict[str, list[Any]], origin: str) -> Table:
    require_shape(origin, max(map(len, columns.values()), default=0), len(columns))
    for name, cells in columns.items():
        if not {list, dict}.isdisjoint(map(type, cells)):
            columns[name] = [json.dumps(cell) if isinstance(cell, list | dict) else cell for cell in cells]
    return from_mapping(columns, origin)


def _from_rows(rows: list[Any], origin: str) -> Table:
    if all(isinstance(row, dict) for row in rows):
        return _table(record_columns(rows, origin), origin)
    rows = [row if isinstance(row, list) else [row] for row in rows]
    for position, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise InputError(
                f"{origin}, row {position}: {len(row)} cells, where {len(rows[0])} were expected. "
                "Write null for a missing value."
            )
    return replace(
        _table({str(index): list(cells) for index, cells in enumerate(zip(*rows, strict=True))}, origin), names=None
    )


def _from_object(document: dict[str, Any], origin: str) -> Table:
    lists = {name: value for name, value in document.items() if isinstance(value, list) and value}
    objects = {name: value for name, value in document.items() if isinstance(value, dict)}
    if "columns" in lists and "data" in lists and isinstance(lists["data"][0], list):
        table = _from_rows(lists["data"], origin)
        if table.width != len(lists["columns"]):
            raise InputError(f"{origin}: 'columns' does not have one name for each cell of 'data'. Correct it.")
        return replace(table, names=tuple(map(str, lists["columns"])))
    records = [value for value in lists.values() if isinstance(value[0], dict)]
    if len(records) == 1 == len(lists):
        return _from_rows(records[0], origin)
    if not lists and objects:
        if len(objects) == 1 and all(isinstance(value, list) for value in next(iter(objects.values())).values()):
            return _from_object(next(iter(objects.values())), origin)
        if all(name.isdigit() for name in objects):
            return _from_rows(list(objects.values()), origin)
        labels = dict.fromkeys(label for column in objects.values() for label in column)
        require_shape(origin, len(labels), len(objects))
        return _table({name: [column.get(label) for label in labels] for name, column in objects.items()}, origin)
    if not lists:
        return _from_rows([document], origin)
    rows = max(map(len, lists.values()))
    if short := [name for name, value in lists.items() if len(value) < rows]:
        warn([f"{origin}: left out {listing(short)}, with fewer than the {rows} values of the other columns."])
    columns: dict[str, list[Any]] = {}
    for name, value in lists.items():
        if name not in short and all(isinstance(row, list) and len(row) == len(value[0]) for row in value):
            columns |= {f"{name}_{index}": list(cells) for index, cells in enumerate(zip(*value, strict=True), 1)}
        elif name not in short:
            columns[name] = value
    return _table(columns, origin)


def read_json(text: str, origin: str) -> Table:
    """Scalars beside the columns, such as a count or a title, are passed over."""
    document = _load(text, origin)
    if isinstance(document, dict):
        return _from_object(document, origin)
    return _from_rows(document if isinstance(document, list) else [document], origin)
