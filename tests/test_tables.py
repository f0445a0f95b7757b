"""Tables from every source, and their reading as measurements and runs."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from torchkoh.data.dataset import read_dataset
from torchkoh.data.experiments import Experiments
from torchkoh.data.reading import as_table
from torchkoh.data.runs import points_outside, posterior_outside, priors_outside, read_runs, with_shared_inputs
from torchkoh.data.scaling import extent, spread
from torchkoh.errors import InputError
from torchkoh.model.definition import Model
from torchkoh.parameters.families import Uniform

MODEL = Model(parameters={"g": Uniform(7, 12), "drag": 0.5}, inputs=["h"], outputs=["t"])
ROWS = np.array([[1, 0.5], [2, np.nan], [3, 1.5]])
RUNS = {"h": np.linspace(1, 3, 20), "g": np.linspace(12, 7, 20), "t": np.arange(20.0)}


def measured(source, model=MODEL):
    measurements = read_dataset(
        model, Experiments.of(source).named(names := [*model.inputs, *model.outputs]), None, names
    )[0]
    return np.hstack([measurements.inputs, measurements.outputs])


def runs_of(source):
    return read_runs(MODEL, as_table(source, "simulations"))


@pytest.mark.parametrize(
    "source",
    [
        ROWS,
        ROWS.tolist(),
        torch.tensor(ROWS, requires_grad=True),
        np.ma.masked_equal(np.nan_to_num(ROWS, nan=-9), -9),
        np.rec.fromarrays(ROWS.T[::-1], names="t,h"),
        pd.DataFrame(ROWS),
        pd.DataFrame({"note": list("abc"), "t": ROWS[:, 1], "h": [1, 2, 3]}, index=[9, 4, 4]),
        pd.DataFrame(ROWS, columns=["h", "t"]).convert_dtypes(),
        {"t": [0.5, None, 1.5], "h": range(1, 4)},
        {"T": ["0.5", " NA", "1.5"], " h": ROWS[:, :1]},
        {"t": pd.Series(ROWS[:, 1], index=[2, 1, 0]), "h": torch.tensor([1, 2, 3])},
    ],
    ids=lambda source: type(source).__name__,
)
def test_sources(source):
    assert_array_equal(measured(source), ROWS)


@pytest.mark.parametrize(
    "text",
    [
        "h,t\n1,0.5\n2,\n3,1.5\n",
        "1,0.5\n2,\n3,1.5",
        '"t", "h"\n0.5, 1\n, 2\n1.5, 3\n',
        "t,h\n0.5,1\n#N/A,2\n1.5,3\n",
        "# Drops, timed by hand\n\nh\tt\n1   5e-1\n2 nan\n  3 1.5\n",
    ],
)
def test_files(tmp_path, text):
    (path := tmp_path / "drops.csv").write_text(text)
    assert_array_equal(measured(path), ROWS)
    assert_array_equal(measured(str(path)), ROWS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "Cannot read"),
        ("", "no rows"),
        ("h,t\n", "no rows"),
        ("h,t\n1,2\n3\n", "line 3: 1 cells"),
        ("# note\nh,t\n\n1,2\n3,fast\n", "line 5: 't' is 'fast'"),
        ("h,t,t\n1,2,3\n", "2 columns that could be 't'"),
    ],
)
def test_wrong_files(tmp_path, text, message):
    path = tmp_path / "drops.csv"
    if text is not None:
        path.write_text(text)
    with pytest.raises(InputError, match=message):
        measured(path)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, "must be a path"),
        ({}, "no rows"),
        (np.zeros((2, 2, 2)), r"shape \(2, 2, 2\)"),
        (np.zeros((2, 3)), "3 column.* 2 were expected"),
        ([[1, 2], [3]], "rows differ in length"),
        ({"h": [1, 2], "t": [1]}, "differ in length"),
        ({"h": [1, 2], "t": np.zeros((2, 2))}, "one value for each row"),
        ({"h": [1], "tt": [1]}, "no column 't'.*Did you mean 'tt'"),
        ({"h": [1, np.nan], "t": [1, 2]}, "row 2: 'h' is empty"),
        ({"h": [1, 2], "t": [np.inf, 2]}, "row 1: 't' is infinite"),
        ({"h": [1], "t": [1j]}, "not a number"),
        ({"h": [1], "t": ["1_0"]}, "not a number"),
        ({"h": pd.Series(pd.to_datetime(["2020-01-01"])), "t": [1]}, "not a number"),
        ({"h": [1], "t": [None]}, "at least one measurement"),
    ],
)
def test_wrong_tables(source, message):
    with pytest.raises(InputError, match=message):
        measured(source)


def test_names_that_differ_by_case_are_kept_apart():
    model = Model(parameters={"g": 1}, inputs=["T"], outputs=["t"])
    assert_array_equal(measured({"t": [1, 2], "T": 300}, model), [[300, 1], [300, 2]])
    with pytest.raises(InputError, match="no column 'T'"):
        measured({"t": [1, 2]}, model)


@pytest.mark.parametrize(
    "source",
    [
        RUNS,
        {**RUNS, "drag": 0.5},
        np.column_stack(list(RUNS.values())),
        np.column_stack([RUNS["h"], RUNS["g"], np.full(20, 0.5), RUNS["t"]]),
    ],
)
def test_runs_may_leave_out_a_fixed_parameter(source):
    runs, notes = runs_of(source)
    assert (runs.varied, notes) == (("g",), [])
    assert_array_equal(np.hstack([runs.inputs, runs.parameters, runs.outputs]).T, list(RUNS.values()))


def test_failed_runs_are_dropped_and_counted():
    runs, (note,) = runs_of({**RUNS, "t": [np.nan, None, *range(18)]})
    assert_array_equal(runs.parameters[:, 0], RUNS["g"][2:])
    assert note.text.startswith("2 of 20 runs")


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"g": 9}, "'g' is 9 in every run"), ({"drag": 2}, "'drag' is 2"), ({"t": [1, 2] + [None] * 18}, "at least 3")],
)
def test_useless_runs(changes, message):
    with pytest.raises(InputError, match=message):
        runs_of({**RUNS, **changes})


def test_inputs_are_the_columns_that_both_tables_share():
    model, runs = Model(parameters={"g": Uniform(7, 12)}, outputs=["t"]), as_table({**RUNS, "job": 1}, "simulations")
    assert with_shared_inputs(model, as_table({"h": 1, "t": 1, "sd": 1}, "experiments"), runs, ["sd"]).inputs == ("h",)
    assert model.inputs == ()
    with pytest.raises(InputError, match="Cannot tell the inputs"):
        with_shared_inputs(model, as_table({"height": 1, "t": 1}, "experiments"), runs, [])


def test_warnings_outside_the_runs():
    runs, _ = runs_of(RUNS)
    assert points_outside(MODEL.inputs, runs, ROWS[:, :1], "measurements") == priors_outside(MODEL, runs) == []
    assert posterior_outside(runs, {"g": np.array([8.0, 9.0])}) == []
    assert "1 of 2 measurements" in points_outside(MODEL.inputs, runs, np.array([[2], [30]]), "measurements")[0].text
    assert "70% of the prior" in priors_outside(Model(parameters={"g": Uniform(0, 20)}), runs)[0].text
    assert "100% of the prior" in priors_outside(Model(parameters={"g": 20}), runs)[0].text
    assert "50% of the posterior" in posterior_outside(runs, {"g": np.array([8.0, 20.0])})[0].text


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_scales_follow_the_units(unit):
    values = unit * np.array([[1, 0.1, 0], [5, 0.1, 0]])
    assert_allclose(extent(values), [4 * unit, 0.1 * unit, 1])
    assert_allclose(spread(np.vstack([values, [np.nan] * 3])), [2 * unit, 0.1 * unit, 1])


def test_a_failed_run_may_lack_its_inputs_too():
    runs, (note,) = runs_of({name: [None, *values[1:]] for name, values in RUNS.items()})
    assert len(runs.inputs) == 19
    assert note.text.startswith("1 of 20 runs")
