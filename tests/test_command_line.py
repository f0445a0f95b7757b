"""The torchkoh command, as its user meets it."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import torchkoh as koh
from torchkoh.app.command_line import main
from torchkoh.inference.session import Session

COMMANDS = (
    "init",
    "run",
    "report",
    "predict",
    "exceedance",
    "prior-predict",
    "sensitivity",
    "design",
    "simulate",
    "submit",
    "status",
)


def append(text):
    Path("study.toml").write_text(Path("study.toml").read_text() + text)


@pytest.fixture
def starter(tmp_path, monkeypatch, capsys):
    """The starter study in the working folder. Its page is left without figures, which are slow to draw."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchkoh.reporting.plots.available", lambda fit: [])
    assert main(["init"]) == 0
    capsys.readouterr()


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first") / "new study"
    assert main(["init", str(folder)]) == 0
    assert main(["run", str(folder), "--quiet"]) == 0
    return folder / "study.out"


@pytest.fixture
def finished(first_run, starter):
    shutil.copytree(first_run, "study.out")


def test_help_imports_nothing_heavy():
    script = f"""
import contextlib, runpy, sys
for words in [[], *([name] for name in {COMMANDS})]:
    sys.argv[1:] = [*words, "--help"]
    with contextlib.suppress(SystemExit):
        runpy.run_module("torchkoh", run_name="__main__")
assert not {{"torch", "numpy", "pandas"}} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.count("usage: torchkoh") == len(COMMANDS) + 1


def test_the_starter_recovers_gravity(first_run):
    summary = pd.read_csv(first_run / "summary.csv", index_col="name")
    assert summary.lower["g"] < 9.81 < summary.upper["g"]
    assert "<img" in (first_run / "report.html").read_text()
    assert "can be trusted" in (first_run / "report.txt").read_text()


def test_init_never_overwrites(starter):
    Path("study.toml").unlink()
    Path("drops.csv").write_text("mine")
    assert main(["init"]) == 2
    assert Path("drops.csv").read_text() == "mine"
    assert not Path("study.toml").exists()


def test_a_finished_result_is_reported_and_kept(finished, capsys):
    stored = Path("study.out/result.nc").read_bytes()
    assert [main(["report"]), main(["status"]), main(["run", "--seed", "1"])] == [0, 0, 2]
    said = capsys.readouterr()
    assert said.out.count("can be trusted") == 1
    assert "finished, and converged" in said.out
    assert "--overwrite" in said.err
    assert Path("study.out/result.nc").read_bytes() == stored


def test_predictions(finished):
    assert main(["predict", "--at", "h=10,50"]) == 0
    assert pd.read_csv("study.out/predictions.csv")["mean"].tolist() == pytest.approx([1.428, 3.193], rel=0.01)
    assert main(["predict", "--inputs", "drops.csv", "--component", "observation", "--output", "all.csv"]) == 0
    assert len(pd.read_csv("all.csv")) == 20
    assert main(["predict", "--at", "h=1", "--at", "g=9"]) == main(["predict", "--output", "drops.csv"]) == 2


def test_seeds_are_merged(finished, capsys):
    from torchkoh.app.study.study import read_study

    shutil.move("study.out", "seed-0")
    Path("study.out").mkdir()
    shutil.move("seed-0", "study.out")
    read_study(".").run(seed=1, directory="study.out/seed-1", progress=False)
    assert main(["report"]) == 0
    single = koh.load("study.out/seed-0").summary().ess_bulk["g"]
    assert pd.read_csv("study.out/summary.csv", index_col="name").ess_bulk["g"] > 1.3 * single


def test_sensitivity_design_and_simulate(starter, capsys):
    assert main(["sensitivity", "--samples", "256"]) == 0
    assert pd.read_csv("study.out/sensitivity.csv").total[0] == pytest.approx(1, abs=0.05)
    assert main(["simulate"]) == 2
    append("[simulations]\nruns = 5\nworkers = 1\n")
    assert [main(["design"]), main(["simulate", "--quiet"]), main(["status"])] == [0, 0, 0]
    runs = pd.read_csv("study.out/simulations.csv")
    pd.testing.assert_frame_equal(runs[["h", "g"]], pd.read_csv("study.out/design.csv"))
    assert "Runs of the model: 5" in capsys.readouterr().out


def test_a_run_that_does_not_converge_says_so_once(starter, capsys):
    append('method = "emcee"\n[emcee]\nsteps = 12\n')
    assert main(["run", "--quiet"]) == 3
    assert "".join(capsys.readouterr()).count("NOT CONVERGED") == 1
    assert main(["predict"]) == 3


def test_a_time_limit_and_a_signal_have_codes_of_their_own(starter, monkeypatch):
    assert main(["run", "--quiet", "--max-seconds", "0.001"]) == 4
    monkeypatch.setattr(Session, "_seconds_left", property(lambda session: signal.raise_signal(signal.SIGTERM)))
    assert main(["run", "--quiet", "--max-seconds", "100"]) == 130
    assert not Path("study.out/result.nc").exists()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("model.py", "def fall_time(h, g)\n", "model.py, line 1: SyntaxError"),
        ("model.py", "raise SystemExit(0)\n", "model.py, line 1: SystemExit"),
        ("model.py", "def fall_time(h, g):\n    return sqrt(h / g)\n", "model.py, line 2"),
        ("drops.csv", "h,t\n1,2\n3,x\n4,5\n", "line 3"),
        ("study.out", "a file", "study.out"),
        ("study.toml", "", "key version"),
    ],
)
def test_bad_input_gets_one_plain_message(starter, capsys, name, text, message):
    Path(name).write_text(text)
    assert main(["run"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_long_run_says_so_before_it_starts_and_without_python(starter, monkeypatch, capsys):
    monkeypatch.setattr("torchkoh.model.probing.LONG_SECONDS", -1e9)
    heard = []

    def run(*_, **__):
        heard.append(capsys.readouterr().err)
        raise KeyboardInterrupt

    monkeypatch.setattr(koh.Calibration, "run", run)
    assert main(["run", "--quiet"]) == 130
    assert 'as in simulations = 100, or method = "vbmc" under [run]' in heard[0]


def test_commands_that_lack_something_say_what_to_do(starter, capsys):
    assert main(["report"]) == main(["run", "absent.toml"]) == 2
    said = capsys.readouterr().err
    assert "`torchkoh run`" in said
    assert "`torchkoh init`" in said
