"""A table from an .npy file."""

import os

import numpy as np

from torchkoh.data.limits import require_shape
from torchkoh.data.table import Table, from_array
from torchkoh.errors import InputError


def read_array(path: str | os.PathLike[str], origin: str) -> Table:
    """Read a column, a matrix or a structured array. Nothing is unpickled."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # A damaged header fails in numpy, the tokenizer or the parser.
        raise InputError(f"{origin} is damaged or holds Python objects ({error}). Save an array of floats.") from None
    fields = array.dtype.names or ()
    if array.ndim not in ((1,) if fields else (1, 2)) or not array.size:
        raise InputError(f"{origin} has shape {array.shape}. Save an array of rows and columns, with at least one.")
    require_shape(origin, len(array), len(fields) or array.size // len(array))
    try:
        return from_array(np.array(array), origin)
    except ValueError as error:
        raise InputError(f"Cannot read {origin}: {error}") from None
