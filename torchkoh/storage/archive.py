"""Plain data as a zip of one JSON tree and its arrays. Nothing in it can run code.

In the tree, `{"array": name}` points to an array, and `{"tuple": ...}`, `{"dict": ...}` and
`{"class": name, "fields": ...}` are what they say. Only classes from a given table are ever built.
"""

import dataclasses
import io
import json
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
import torch

from torchkoh.arrays import Array, as_array

Classes = Mapping[str, type]


def _encode(value: Any, classes: Classes, arrays: dict[str, Array]) -> Any:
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
        items = [_encode(item, classes, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, Mapping):
        return {"dict": {str(key): _encode(item, classes, arrays) for key, item in value.items()}}
    if classes.get(type(value).__name__) is not type(value) or not dataclasses.is_dataclass(value):
        raise TypeError(f"a {type(value).__name__} cannot be stored")
    fields = {field.name: _encode(getattr(value, field.name), classes, arrays) for field in dataclasses.fields(value)}
    return {"class": type(value).__name__, "fields": fields}


def _decode(node: Any, classes: Classes, arrays: Mapping[str, Array]) -> Any:
    match node:
        case {"array": name}:
            return arrays[name]
        case {"tuple": items}:
            return tuple(_decode(items, classes, arrays))
        case {"dict": items}:
            return {key: _decode(item, classes, arrays) for key, item in items.items()}
        case {"class": name, "fields": fields}:
            return classes[name](**_decode({"dict": fields}, classes, arrays))
        case list():
            return [_decode(item, classes, arrays) for item in node]
    return node


def write_archive(file: IO[bytes], value: Any, classes: Classes) -> None:
    arrays: dict[str, Any] = {}
    tree = json.dumps(_encode(value, classes, arrays)).encode()
    np.savez(file, tree=np.frombuffer(tree, dtype=np.uint8), **arrays)


def read_archive(content: bytes, classes: Classes) -> Any:
    """The zip's checksums make any damage raise an exception."""
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return _decode(json.loads(arrays["tree"].tobytes()), classes, arrays)


def stated_format(content: bytes) -> int:
    """The "format" entry of an archived dict, which can be read whatever the rest holds."""
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return int(json.loads(arrays["tree"].tobytes())["dict"]["format"])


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
