"""A table from what is in memory: frames, mappings, records and arrays."""

import dataclasses
import math
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchkoh.data.limits import require_shape
from torchkoh.data.quantities import magnitude, unit_of
from torchkoh.data.table import Table
from torchkoh.errors import InputError, listing

_TIME_INDEXES = (pd.DatetimeIndex, pd.TimedeltaIndex, pd.PeriodIndex)


def _is_a(value: Any, module: str, name: str) -> bool:
    """Test for a class without paying for the import of its library."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def _array(values: Any) -> np.ndarray:
    """The cells without their unit. Those of a list stay as they are, and an array keeps its type."""
    values = magnitude(values)
    if _is_a(values, "torch", "Tensor"):
        return np.asarray(values.detach().cpu().resolve_conj().numpy())
    if isinstance(values, np.ma.MaskedArray):
        if values.dtype.kind in "mM":
            return np.asarray(values.filled(values.dtype.type("NaT")))
        return np.ma.filled(values.astype(float if values.dtype.kind in "fiub" else object), np.nan)
    return np.asarray(values, dtype=None if hasattr(values, "__array__") else object)


def from_mapping(source: Mapping[Any, Any], origin: str) -> Table:
    columns: dict[str, Any] = {}
    for name, values in source.items():
        column = values.array if isinstance(values, pd.Series | pd.Index) else values
        column = column if isinstance(column, pd.api.extensions.ExtensionArray) else _array(values)
        if column.ndim > 1 and column.shape[1:] != (1,):
            raise InputError(f"{origin}: column {name!r} has shape {column.shape}. Give one value for each row.")
        if str(name) in columns:
            raise InputError(f"{origin} has two columns {str(name)!r}. Rename one.")
        columns[str(name)] = column
    lengths = {name: len(column) for name, column in columns.items() if column.ndim}
    if len(set(lengths.values())) > 1:
        raise InputError(f"{origin}: the columns differ in length ({lengths}). Mark what was not measured with NaN.")
    rows = max(lengths.values(), default=1)
    flat = (each if each.ndim == 1 else np.broadcast_to(each.reshape(-1), rows) for each in columns.values())
    cells = pd.DataFrame(dict(enumerate(flat))).infer_objects()
    return Table(origin, cells, tuple(columns), units=tuple(map(unit_of, source.values())))


def _fields(item: Any) -> Mapping[Any, Any] | None:
    """The members of anything that has them by name, other than a frame."""
    if isinstance(item, Mapping):
        return item
    if isinstance(item, tuple) and hasattr(item, "_fields"):
        return dict(zip(item._fields, item, strict=True))
    if dataclasses.is_dataclass(item) and not isinstance(item, type):
        return {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
    if isinstance(item, pd.Series):
        is_row = item.index.name is None and item.index.inferred_type == "string" and item.index.is_unique
        return item.to_dict() if is_row else None
    names = getattr(item, "colnames", None) or (item.dtype.names if isinstance(item, np.ndarray | np.void) else None)
    names = item.keys() if _is_a(item, "sqlite3", "Row") else names
    return {name: item[name] for name in names} if names else None


def is_record(item: Any) -> bool:
    """Tell one row by name, such as a dict, a named tuple or a dataclass of single values, from a table."""
    fields = _fields(item)
    return fields is not None and not any(
        getattr(value, "ndim", isinstance(value, Iterable) and not isinstance(value, str | bytes))
        for value in fields.values()
    )


def record_columns(records: Sequence[Mapping[Any, Any]], origin: str) -> dict[Any, list[Any]]:
    names = dict.fromkeys(name for record in records for name in record)
    require_shape(origin, len(records), len(names))
    return {name: [record.get(name) for record in records] for name in names}


def _from_rows(rows: Sequence[Any], origin: str) -> Table:
    for row, item in enumerate(rows, 1):
        if not is_record(item):
            raise InputError(f"{origin}, row {row}: this is not a record of single values. Give one for each row.")
    return from_mapping(record_columns([_fields(item) or {} for item in rows], origin), origin)


def from_pandas(frame: pd.DataFrame, origin: str) -> Table:
    """The named levels of the index are columns too. What `read_table` noted about the file is kept."""
    noted, index = frame.attrs.get("torchkoh", {}), frame.index
    table = Table(origin, frame, None, file=noted.get("file"), sheet=noted.get("sheet"))
    if frame.shape[1] and frame.columns.equals(pd.RangeIndex(frame.shape[1])):
        return table
    names = [str(name) for name in frame.columns]
    levels = {str(name): level for level, name in enumerate(index.names) if name is not None and str(name) not in names}
    if levels:
        frame = frame.set_axis(range(len(names)), axis=1)
        for position, level in enumerate(levels.values(), len(names)):
            frame[position] = index.get_level_values(level)
    names += levels
    units = tuple(noted.get("units", {}).get(name, "") for name in names)
    times = index if isinstance(index, _TIME_INDEXES) and index.name is None else None
    return replace(table, cells=frame, names=tuple(names), units=units, time_index=times)


def _from_xarray(source: Any, origin: str) -> Table:
    """One row for each point of the grid, with the coordinates as columns."""
    if _is_a(source, "xarray", "DataArray"):
        labelled = [name for name in source.dims if name in source.coords and source[name].dtype.kind in "OU"]
        if source.name is not None:
            source = source.to_dataset()
        elif len(labelled) == 1:
            source = source.to_dataset(dim=labelled[0])
        elif source.coords:
            raise InputError(f"{origin} is a DataArray without a name. Name its values with .rename(name).")
        else:
            return from_array(source, origin)
    if len({frozenset(variable.dims) for variable in source.data_vars.values() if variable.ndim}) > 1:
        raise InputError(
            f"{origin}: the variables {listing(source.data_vars)} differ in their dimensions, so some would be "
            "repeated. Make the inputs coordinates with .set_coords([...]), and select the outputs with [[...]]."
        )
    sizes = dict(source.sizes)
    require_shape(origin, math.prod(sizes.values()), len(source.variables))
    grids = {name: variable.set_dims(sizes).transpose(*sizes) for name, variable in source.variables.items()}
    table = from_mapping({name: _array(grid).reshape(-1) for name, grid in grids.items()}, origin)
    return replace(table, units=tuple(map(unit_of, source.variables.values())))


def _foreign_columns(source: Any) -> dict[str, Any] | None:
    """The columns of a frame or a series of polars, Arrow or any other library that narwhals knows."""
    import narwhals.stable.v2 as narwhals

    if _is_a(source, "pyarrow", "RecordBatch") or _is_a(source, "pyarrow", "RecordBatchReader"):
        source = sys.modules["pyarrow"].table(source)
    frame = narwhals.from_native(source, pass_through=True, allow_series=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, narwhals.Series) and frame.name:
        frame = frame.to_frame()
    if not isinstance(frame, narwhals.DataFrame):
        return None
    columns: dict[str, Any] = {}
    for series in frame.iter_columns():
        if series.dtype in (narwhals.Categorical, narwhals.Enum):
            columns[series.name] = pd.Categorical(series.to_list())
        elif series.dtype.is_numeric() or series.dtype in (narwhals.Datetime, narwhals.Duration):
            columns[series.name] = series.to_numpy()
        else:
            columns[series.name] = pd.Series(series.to_list(), dtype=object)
    return columns


def from_array(source: Any, origin: str) -> Table:
    if fields := _fields(source):
        return from_mapping(fields, origin)
    cells = _array(source)
    if cells.ndim not in (1, 2):
        raise InputError(
            f"{origin} must be a path, a DataFrame, a mapping of columns or a 2-D array; got "
            f"{type(source).__name__} with shape {cells.shape}."
        )
    if cells.ndim == 1 and cells.dtype == object and any(isinstance(row, list | tuple) for row in cells):
        raise InputError(f"{origin}: the rows differ in length. Mark what was not measured with NaN.")
    frame = pd.DataFrame(cells).infer_objects()
    if cells.dtype.kind == "c":  # One complex column makes the whole array complex.
        frame = frame.apply(lambda column: column if column.to_numpy().imag.any() else column.to_numpy().real)
    return Table(origin, frame, None, units=(unit_of(source),) * frame.shape[1])


def from_container(source: Any, origin: str) -> Table:
    """Read by name whatever has names, and only the rest by position."""
    if isinstance(source, pd.Series) and isinstance(source.name, str):
        source = source.to_frame()
    if isinstance(source, pd.DataFrame):
        return from_pandas(source, origin)
    if isinstance(source, pd.Index) and source.names[0] is not None:
        return from_pandas(source.to_frame(index=False), origin)
    if _is_a(source, "xarray", "Dataset") or _is_a(source, "xarray", "DataArray"):
        return _from_xarray(source, origin)
    fields = _fields(source)
    if fields is None and not isinstance(source, list | tuple | np.ndarray | pd.Series):
        fields = _foreign_columns(source)
    if fields is not None:
        return from_mapping(fields, origin)
    if hasattr(source, "columns"):
        raise InputError(f"{origin} is a {type(source).__name__}, which is not read. Convert it to a DataFrame.")
    if isinstance(source, Iterator):
        source = list(source)
    if isinstance(source, list | tuple):
        if any(_fields(item) is not None for item in source if type(item) not in (list, tuple, float, int)):
            return _from_rows(source, origin)
        if any(map(unit_of, source)):
            raise InputError(f"{origin} is a list of values with units. Give a mapping of an array for each column.")
    return from_array(source, origin)
