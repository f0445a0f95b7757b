"""Plain data as a zip of one JSON tree and its arrays. Nothing in it can run code.

In the tree, `{"array": name}` points to an array, and `{"tuple": ...}`, `{"dict": ...}` and
`{"class": name, "fields": ...}` are what they say. A class is read as a `Record`, which `storage.schema` builds.
"""

import dataclasses
import io
import json
from collections.abc import Callable, Mapping
from typing import IO, Any

import numpy as np
import torch

from torchkoh.arrays import Array, as_array


@dataclasses.dataclass
class Record:
    """An object as it is stored: the tag of its kind, and its fields."""

    tag: str
    fields: dict[str, Any]


def _encode(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray | torch.Tensor):
        arrays[name := f"array{len(arrays)}"] = value if isinstance(value, np.ndarray) else as_array(value)
        if arrays[name].dtype.hasobject:
            raise TypeError("an array of Python objects cannot be stored")
        return {"array": name}
    if isinstance(value, list | tuple):
        items = [_encode(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, Mapping):
        return {"dict": {str(key): _encode(item, arrays) for key, item in value.items()}}
    if not isinstance(value, Record):
        raise TypeError(f"a {type(value).__name__} cannot be stored")
    return {"class": value.tag, "fields": _encode(value.fields, arrays)["dict"]}


def _decode(node: Any, arrays: Mapping[str, Array]) -> Any:
    match node:
        case {"array": name}:
            return arrays[name]
        case {"tuple": items}:
            return tuple(_decode(items, arrays))
        case {"dict": items}:
            return {key: _decode(item, arrays) for key, item in items.items()}
        case {"class": name, "fields": fields}:
            return Record(name, _decode({"dict": fields}, arrays))
        case list():
            return [_decode(item, arrays) for item in node]
    return node


def write_archive(file: IO[bytes], value: Any) -> None:
    arrays: dict[str, Any] = {}
    tree = json.dumps(_encode(value, arrays)).encode()
    np.savez(file, tree=np.frombuffer(tree, dtype=np.uint8), **arrays)


def read_archive(content: bytes) -> Any:
    """The zip's checksums make any damage raise an exception."""
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return _decode(json.loads(arrays["tree"].tobytes()), arrays)


def mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """A copy in which everything but lists, tuples and mappings is changed, and a record after its fields."""
    if isinstance(value, list | tuple):
        items = [mapped(item, change) for item in value]
        return items if isinstance(value, list) else tuple(items)
    if isinstance(value, Mapping):
        return {key: mapped(item, change) for key, item in value.items()}
    return change(Record(value.tag, mapped(value.fields, change)) if isinstance(value, Record) else value)


def alike(first: Any, second: Any, tolerance: float = 1e-12) -> bool:
    """Compare two values that could be stored, forgiving the rounding of another machine."""
    if dataclasses.is_dataclass(first):
        names = [field.name for field in dataclasses.fields(first)]
        return type(first) is type(second) and all(alike(getattr(first, name), getattr(second, name)) for name in names)
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(alike(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(alike, first, second))
    if isinstance(first, np.ndarray | float) and isinstance(second, np.ndarray | float):
        return np.shape(first) == np.shape(second) and np.allclose(first, second, tolerance, 0, equal_nan=True)
    return not isinstance(first, np.ndarray) and not isinstance(second, np.ndarray) and bool(first == second)
