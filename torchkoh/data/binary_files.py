"""Tables from npy and Parquet files."""

import io
from pathlib import Path

import numpy as np

from torchkoh.data.containers import from_array, from_pandas
from torchkoh.data.limits import require_shape
from torchkoh.data.table import Table
from torchkoh.errors import InputError


def read_array(source: Path | bytes, origin: str) -> Table:
    """Read a column, a matrix or a structured array. Nothing is unpickled."""
    try:
        if isinstance(source, Path):
            array = np.load(source, mmap_mode="r", allow_pickle=False)
        else:
            array = np.load(io.BytesIO(source), allow_pickle=False)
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


def read_parquet(content: bytes, origin: str) -> Table:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError(f"{origin} is a Parquet file. To read it, pip install 'torchkoh[parquet]'.") from None
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        require_shape(origin, file.metadata.num_rows, file.metadata.num_columns)
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
    except InputError:
        raise
    except Exception as error:  # Arrow reports damage as several kinds of error.
        raise InputError(f"{origin} is a damaged Parquet file ({error}). Save it again.") from None
    return from_pandas(frame, origin)
