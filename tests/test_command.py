"""External programs as models."""

import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from kill_check_runs import alive

import torchkoh as koh
from torchkoh.runs.command import fill
from torchkoh.runs.outcomes import RunError
from torchkoh.runs.reading import read_outputs

PYTHON = [sys.executable, "-S"]


@pytest.mark.parametrize(
    "text",
    [
        "1.5 -2000",
        "# results\n1.5\r\n-2.0D+03\n",
        "1.5,-2e3",
        "[1.5, -2000]",
        '{\n"v": -2000, "u": [1.5], "note": "x"}',
        'starting\n{"u": 1.5, "v": -2000}\n',
        "step 1 of 2\nv = -2000 m/s\nu: 1.5 # final\nresidual = 3\n",
        "u = 1.5, v = -2000",
        "log\nv  w  u\n--------\n-2000 0 1.5\ndone",
        '"v";"u"\n-2000;1.5',
        "# v u\n-2000 1.5",
        "name,value\nu,1.5\nv,-2000",
    ],
)
def test_ordinary_outputs(text):
    assert read_outputs(text, ["u", "v"]) == {"u": 1.5, "v": -2000}


@pytest.mark.parametrize(
    "text",
    [
        *("", "1 2", "1,5", "1_0", "step 1\n2.5", "z = 1", "y = 1,5", "y = 1 2", "y = 1.5 e3", "y = 1\ny = 2"),
        *("y = ****", "y = 2 x 10^3", "t y\n0 1\n1 2", "t y\n1", '{"y": true}', '{"y": 1, "y": 2}', '{"y": [1, 2]}'),
        *('{"y": 1', "initial y = 3", "t;y\n1;2,5", "t y\n0 1\n1 *****"),
    ],
)
def test_doubtful_outputs_are_refused(text):
    with pytest.raises(RunError):
        read_outputs(text, ["y"])


def test_placeholders():
    text = '{"a": {a}, "n": {n:d}} {a:.2e} {{a}} ${HOME} block { x 1; } {my name}'
    filled = '{"a": 0.1, "n": 3} 1.00e-01 {a} ${HOME} block { x 1; } 2.0'
    assert fill(text, {"a": 0.1, "n": 3.0, "my name": 2.0}) == filled


def test_relative_paths_and_no_shell(tmp_path, monkeypatch):
    (tmp_path / "solve.py").write_text("import sys; assert sys.argv[2] == '$(x); *'; print(open(sys.argv[1]).read())")
    (tmp_path / "in.tpl").write_text("y = {a}")
    arguments = [*PYTHON, "solve.py", "in.tpl", "$(x); *"]
    elsewhere = koh.Command(arguments, template="in.tpl", base=tmp_path)
    monkeypatch.chdir(tmp_path)
    here = koh.Command(arguments, template="in.tpl")
    monkeypatch.chdir(tmp_path.parent)
    assert here(a=0.1) == elsewhere(a=0.1) == 0.1


def test_the_time_limit_kills_children(tmp_path):
    command = koh.Command(["sh", "-c", 'sleep 60 & echo $! > "$0"; wait', tmp_path / "child", "{a}"], timeout=0.5)
    with pytest.raises(RunError, match="time limit"):
        command(a=1)
    time.sleep(0.3)
    child = int((tmp_path / "child").read_text())
    assert not psutil.pid_exists(child) or not alive(psutil.Process(child))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ("solver {a}", {}, "must be a list"),
        (["echo", "{a}"], {"output": "../out"}, "inside the run's own folder"),
        (["echo", "{a}"], {"template": "absent"}, "Cannot read the template"),
        (["echo", "{a}", "{x}"], {}, r"placeholder \{x\}.*inputs="),
        (["echo", "1"], {}, "'a' would never reach"),
        (["./absent", "{a}"], {}, "Cannot start the program"),
        (["echo", "{a}"], {"output": "out"}, "did not write out"),
    ],
)
def test_bad_commands(arguments, options, message):
    with pytest.raises(koh.InputError, match=message):
        model = koh.Model(koh.Command(arguments, **options), parameters={"a": koh.Uniform(0, 1)})
        koh.Calibration(model, {"y": [1.0, 2.0]}, simulations=3)


def test_a_calibration_needs_runs():
    command = koh.Command(["awk", "BEGIN { print {a} * {x} }"])
    model = koh.Model(command, parameters={"a": koh.Uniform(1, 3)}, inputs=["x"])
    measured = {"x": [1, 2, 3], "y": [2.1, 3.9, 6]}
    with pytest.raises(koh.InputError, match="simulations=30"):
        koh.Calibration(model, measured)
    assert koh.Calibration(model, measured, simulations=30).type == "B"


def test_the_example_on_dask(tmp_path, monkeypatch):
    import runpy

    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "external_program.py"))
    design = koh.design(example["model"], {"time": [30, 360]}, 6)
    design.loc[0] = [360, 45, 0.95]
    with pytest.warns(koh.CalibrationWarning, match="exit code 1: error: the time step"):
        runs = example["simulate_on_dask"](design)
    assert np.isnan(runs.temperature[0])
    assert runs.temperature.between(293, 900).sum() >= 3
