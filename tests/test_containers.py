"""Whatever has names is read by name."""

import csv
import dataclasses
import io
from collections import namedtuple

import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from torchkoh.data.reading import as_table, is_record, read_table
from torchkoh.errors import InputError

COLUMNS = {"y": [2.0, None], "x": [1, 3]}
FRAME = pd.DataFrame(COLUMNS)
TEXT = FRAME.to_csv(index=False)
RECORDS = FRAME.to_dict("records")
DATES = pd.date_range("2024-01-02", periods=2)
Point = namedtuple("Point", "y x")
Reading = dataclasses.make_dataclass("Reading", ["y", "x"])


def table(source, names=("x", "y")):
    return as_table(source, "experiments").named(names)


@pytest.mark.parametrize(
    "source",
    [
        pl.DataFrame(COLUMNS),
        pl.LazyFrame(COLUMNS),
        pa.table(COLUMNS),
        pa.record_batch(COLUMNS),
        FRAME.set_index("x"),
        FRAME.set_index("x", drop=False),
        FRAME.assign(well="A").set_index(["well", "x"]),
        FRAME.set_index("x")["y"],
        FRAME.set_index("x").to_xarray(),
        FRAME.set_index("x")["y"].to_xarray(),
        xr.DataArray(FRAME.to_numpy(), dims=["row", "name"], coords={"name": ["y", "x"]}),
        RECORDS,
        [{"y": 2, "x": 1}, {"x": 3}],
        [Point(**record) for record in RECORDS],
        [Reading(**record) for record in RECORDS],
        [row for _, row in FRAME.iterrows()],
        list(FRAME.to_records(index=False)),
        Point(**COLUMNS),
        csv.DictReader(io.StringIO(TEXT)),
        io.StringIO(TEXT),
        io.BytesIO(TEXT.encode("utf-16")),
        io.BytesIO(FRAME.set_index("x").to_parquet()),
    ],
    ids=lambda source: type(source).__name__,
)
def test_by_name(source):
    assert_array_equal(table(source).numbers(["x", "y"], gaps=True), [[1, 2], [3, np.nan]])


def test_one_row_or_one_column():
    assert_array_equal(table(FRAME.iloc[0]).numbers(["x", "y"]), [[1, 2]])
    for series in (FRAME["y"], pl.Series("y", [1]), xr.DataArray([1], name="y", dims="x")):
        with pytest.raises(InputError, match="no column 'x'"):
            table(series, ["x"]).index("x")


def test_kinds_survive_other_frames():
    frame = pd.DataFrame({"at": DATES.tz_localize("UTC").tz_convert("Asia/Tokyo"), "span": DATES - DATES[0]})
    frame = frame.assign(day=DATES.date, clock=DATES.time, well=pd.Categorical(["1", "B"]), y=["<1", None])
    for source in (pl.from_pandas(frame), pa.table(frame), io.BytesIO(frame.to_parquet())):
        each = table(source)
        assert_array_equal([each.typed("at").values, each.typed("day").values], [DATES, DATES])
        assert_array_equal([each.typed("span").values, each.typed("clock").values], [[0, 86400], [0, 0]])
        assert each.typed("well").kind == "text"
        assert_array_equal(each.measured("y").sides, [-1, 0])


def test_a_grid_becomes_rows():
    coordinates = {"t": DATES, "x": ("x", [1, 2], {"units": "m"}), "T": 300}
    grid = xr.DataArray([[1, 2], [3, 4]], dims=["t", "x"], coords=coordinates, name="y", attrs={"units": "V"})
    each = table(grid)
    assert_array_equal(each.numbers(["x", "T", "y"]).T, [[1, 2, 1, 2], [300] * 4, [1, 2, 3, 4]])
    assert_array_equal(each.typed("t").values, DATES.repeat(2))
    assert (each.unit("x"), each.unit("y"), each.unit("t")) == ("m", "V", None)
    assert table({"t": grid["t"]}).typed("t").kind == "date"
    with pytest.raises(InputError, match="without a name"):
        table(grid.rename(None))
    with pytest.raises(InputError, match="differ in their dimensions"):
        table(grid.to_dataset().assign(z=("x", [5, 6])))


def test_an_unnamed_index_of_times_serves_only_if_nothing_else_could():
    frame = pd.DataFrame({"y": [1, 2], "note": "dry"}, index=DATES)
    assert_array_equal(table(frame).typed("x").values, DATES)
    assert table(frame.assign(rain=0), ["t", "y"]).typed("t").kind == "date"
    for doubtful in (table(frame.assign(rain=0)), table(frame, ["x", "z", "y"])):
        with pytest.raises(InputError, match="rename_axis"):
            doubtful.index("x")


def test_units_are_kept_or_refused():
    metre = pint.UnitRegistry().metre
    for source in ({"x": [1, 2] * metre, "y": DATES}, np.array([[1, 0], [2, 0]]) * metre):
        assert table(source).unit("x") == "meter"
        assert_array_equal(table(source).numbers(["x"]), [[1], [2]])
    assert table({"y": DATES}).unit("y") is None
    for source in ({"x": [1 * metre, 2 * metre]}, [[1, 2] * metre, [3, 4] * metre]):
        with pytest.raises(InputError, match="unit"):
            table(source).numbers(["x"])


def test_records_are_told_from_tables():
    assert all(map(is_record, [RECORDS[0], {"well": "A", "x": np.float64(1)}, Point(1, 2), Reading(1, None)]))
    assert not any(map(is_record, [COLUMNS, {"x": np.ones(2), "T": 1}, FRAME, "a.csv", (1, 2), pl.DataFrame(COLUMNS)]))
    with pytest.raises(InputError, match="row 2: this is not a record"):
        table([RECORDS[0], [1, 2]])


def test_files_are_remembered(tmp_path):
    (path := tmp_path / "a.csv").write_text(TEXT)
    with path.open() as file:
        assert table(file).file == table(file).file == table(read_table(path)).file == str(path)
    assert table(FRAME).file is table(io.StringIO(TEXT)).file is None
    path.write_bytes(FRAME.to_parquet())
    assert_array_equal(read_table(path), FRAME)
    path.write_bytes(FRAME.to_parquet()[:-9])
    with pytest.raises(InputError, match="damaged Parquet"):
        table(path)
