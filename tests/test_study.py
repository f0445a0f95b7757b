"""Study files: what they state, and how they are refused."""

import copy
import datetime
import pickle
import shutil
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchkoh as koh
from torchkoh.app.command_line import write_starter
from torchkoh.app.keys import StudyError
from torchkoh.app.prior_text import parse_prior
from torchkoh.app.study.study import parse_study, read_study
from torchkoh.data.spreadsheet import write_table
from torchkoh.parameters.families import FAMILIES

FIXTURE = Path(__file__).parent / "data" / "study-1"
FORMULA = {"formula": {"t": "sqrt(2 * h / g)"}}
FILE = {"file": "model.py", "function": "fall_time", "outputs": ["t"]}
BASE = {"version": 1, "model": FORMULA, "parameters": {"g": "Uniform(7, 12)"}, "experiments": "drops.csv"}
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)


@pytest.fixture
def folder(tmp_path):
    write_starter(str(tmp_path))
    return tmp_path


def test_a_study_of_version_1_is_read():
    study = read_study(FIXTURE)
    calibration = study.calibration()
    assert (study.directory, study.seed, study.slurm) == (FIXTURE / "kept", 7, {"time": "01:00:00"})
    assert study._run["method"] == koh.NUTS(chains=2)
    twin = koh.Calibration(
        koh.Model(lambda h, g: (2 * h / g) ** 0.5, parameters={"g": koh.Uniform(7, 12)}, outputs=["t"]),
        {"h": [10, 20, 40, 80], "t": [1.45, 2.01, 2.88, 4.02], "spread": [0.05, 0.05, 0.1, 0.1]},
        discrepancy=koh.Discrepancy(kernel="matern32", ard=False, priors={"length": 30}),
        noise="spread",
    )
    point = {"g": 9.5, "discrepancy.sd": 0.05}
    assert calibration.log_likelihood(point).item() == pytest.approx(twin.log_likelihood(point).item())


def test_a_file_and_a_formula_state_the_same_picklable_model(folder):
    for model in (FILE, FORMULA):
        restored = pickle.loads(pickle.dumps(parse_study(BASE | {"model": model}, folder).model()))
        density = koh.Calibration(restored, {"h": [2.0, 8.0], "t": [2.0, 4.0]}, noise=1).log_likelihood({"g": 1.0})
        assert density.item() == pytest.approx(-np.log(2 * np.pi))


@pytest.mark.parametrize("setting", [{"method": "sobol", "seed": 3}])
def test_a_basis_study_stores_a_run_for_each_curve(folder, setting):
    basis = BASE | {"surrogate": {"outputs": "basis"}, "noise": 0.1}
    study = parse_study(basis | {"simulations": {"runs": 6, "workers": 1} | setting}, folder)
    assert study.calibration(progress=False)._posterior.problem.runs.gridded
    assert len(list(study.runs_directory.glob("records/*.json"))) == 6


@pytest.mark.parametrize(
    ("noise", "names"),
    [(0.1, ["g"]), ("HalfNormal(1)", ["g", "noise.sd"]), ("sd (s)", ["g"]), ({"sd": {"t": 0.1}}, ["g"])],
)
def test_noise_takes_every_form(folder, noise, names):
    (folder / "drops.csv").write_text("h,t,sd (s)\n10,1.4,0.1\n20,2.0,0.1\n")
    assert parse_study(BASE | {"noise": noise}, folder).calibration().names == names


@pytest.mark.parametrize(
    ("change", "key", "message"),
    [
        ({"version": 2, "future": 1}, "version", "Upgrade"),
        ({"discrepency": True}, "discrepency", "Did you mean 'discrepancy'"),
        ({"run": {"discrepancy": True}}, "run.discrepancy", "top of the file"),
        ({"run": {"ess": "many"}}, "run.ess", "whole number"),
        ({"nuts": {"chains": 2}}, "run.method", "no effect"),
        ({"nuts": {"chains": 0}}, "nuts.chains", "chains"),
        ({"parameters": {"g": "uniform(7, 12)"}}, "parameters.g", "Did you mean 'Uniform'"),
        ({"parameters": {"g": "Uniform(7)"}}, "parameters.g", r"Uniform\(low, high\)"),
        ({"parameters": {"g": "Uniform(12, 7)"}}, "parameters.g", "low"),
        ({"parameters": {"g": "Uniform(7, len('a'))"}}, "parameters.g", "not a number"),
        ({"parameters": {"G": "Uniform(7, 12)"}}, "parameters.G", "No formula uses"),
        ({"model": {"formula": {"t": "2h"}}}, "model.formula.t", "arithmetic"),
        ({"model": FILE | FORMULA}, "model.formula", "Keep one"),
        ({"model": FILE | {"function": "fall"}}, "model.function", "fall_time"),
        ({"model": FILE | {"file": "absent.py"}}, "model.file", "Cannot read"),
        ({"model": {"command": "solver -g"}}, "model.command", "must be a list"),
        ({"model": {}}, "model", "formula or command"),
        ({"model": {"formula": {"time": "h / g"}}}, "experiments", "no column 'time'"),
        ({"experiments": "absent.csv"}, "experiments.file", "no file"),
        ({"simulations": {"file": "runs.csv", "runs": 9}}, "simulations.runs", "Keep one"),
        ({"surrogate": {"kernel": "matern"}}, "surrogate.kernel", "Did you mean"),
        ({"discrepancy": {"priors": {"size": 1}}}, "discrepancy", "size"),
        ({"noise": {"sd": -1}}, "noise.sd", "-1"),
        ({"noise": {"sd": {"tt": 1}}}, "noise.sd.tt", "Did you mean 't'"),
        ({"device": "abacus"}, "device", "abacus"),
    ],
)
def test_errors_name_the_key(folder, change, key, message):
    with pytest.raises(koh.InputError, match=message) as caught:
        parse_study(BASE | change, folder).calibration()
    assert pickle.loads(pickle.dumps(caught.value)).key == key
    assert key in str(caught.value)


def test_errors_name_the_file_and_reading_runs_no_code(folder):
    (folder / "model.py").write_text("import math\nmath.tau()\n")
    study = read_study(folder)
    with pytest.raises(StudyError, match=r"study.toml, key model.file: .*model.py, line 2: TypeError"):
        study.model()
    study.path.write_text("version = 1\ng = Uniform(7, 12)\n", encoding="utf-16")
    with pytest.raises(StudyError, match=r"study.toml: .*line 2.*quotes"):
        read_study(study.path)


@pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
def test_runs_of_a_command_are_made_once_and_can_stand_alone(folder):
    (folder / "solver.py").write_text(
        "import sys\nopen(__file__ + '.calls', 'a').write('.')\n"
        "print((2 * float(sys.argv[1]) / float(sys.argv[2])) ** 0.5)"
    )
    model = {"command": [sys.executable, "-S", "solver.py", "{h}", "{g}"], "inputs": ["h"], "outputs": ["t"]}
    study = parse_study(BASE | {"model": model, "simulations": {"runs": 6, "workers": 1}}, folder)
    runs = study.simulate(progress=False)
    np.testing.assert_allclose(runs.t, np.sqrt(2 * runs.h / runs.g))
    assert study.calibration(progress=False).type == "B"
    assert (folder / "solver.py.calls").read_text() == "." * 6
    write_table(runs, folder / "runs.csv")
    alone = parse_study(BASE | {"model": {"outputs": ["t"]}, "simulations": "runs.csv"}, folder)
    assert alone.calibration().model.inputs == ("h",)


def test_the_runs_of_another_formula_are_not_reused(folder):
    def simulate(text):
        with ThreadPoolExecutor(1) as executor:
            return parse_study(BASE | {"model": {"formula": text}, "simulations": 4}, folder).simulate(executor)

    pd.testing.assert_frame_equal(simulate({"t": "h / g"}), simulate({"t": "h/g"}))
    with pytest.raises(StudyError, match="another model"):
        simulate({"t": "h * g"})


def test_other_kinds_of_noise(folder):
    def noise(**table):
        return parse_study({**BASE, "noise": table}, folder).calibration()._posterior.problem.observation

    student = noise(distribution="student", degrees=5, sd=0.1, relative=True)
    assert (student.degrees, student.sds, student.relative) == (5, (0.1,), True)
    np.savetxt(folder / "covariance.txt", matrix := 0.01 * (np.eye(len(student.factors)) + 0.5))
    np.testing.assert_array_equal(noise(covariance="covariance.txt").covariance, matrix)
    with pytest.raises(StudyError, match=r"noise.*'student'"):
        noise(distribution="students")


def test_a_guarded_name_is_read_back(tmp_path):
    write_table(pd.DataFrame({"x": [1.0, 2.0], "=y": [2.1, 3.9]}), tmp_path / "table.csv")
    model = koh.Model(lambda x, a: a * x, parameters={"a": koh.Uniform(0, 5)}, outputs=["=y"])
    assert koh.Calibration(model, tmp_path / "table.csv")._posterior.problem.dataset.outputs[1, 0] == 3.9


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    write_table(pd.DataFrame({"name": ["=1+1", "@a", "g"], "-x": [-1.5, 2.0, 1 / 3]}), tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text() == f"name,'-x\n'=1+1,-1.5\n'@a,2.0\ng,{1 / 3!r}\n"


@seeded
@given(st.sampled_from(sorted(FAMILIES)), st.floats(0.1, 10), st.floats(11, 100))
def test_a_prior_is_read_from_its_own_text(name, low, high):
    counts = {"HalfNormal": (low,), "HalfCauchy": (low,), "TruncatedNormal": (low, high, low, np.inf)}
    arguments = counts.get(name, (low, high))
    parsed = parse_prior("g", f"{name}({', '.join(map(repr, arguments))})")
    assert repr(parsed) == repr(FAMILIES[name](*arguments))


def places(table, start=()):
    for key, value in table.items():
        yield (*start, key)
        if isinstance(value, dict):
            yield from places(value, (*start, key))


STATED = tomllib.loads((FIXTURE / "study.toml").read_text())
OTHERS = [("simulations",), ("surrogate",), ("emcee",), ("model", "outputs"), ("model", "command"), ("model", "file")]
words = st.text(max_size=8) | st.sampled_from(["h", "t", "g", "sd", "runs", "file", "priors", "Normal(0, 1)", "~x/y"])
values = st.recursive(
    words | st.integers(-3, 50) | st.floats() | st.booleans() | st.just(datetime.date(2000, 1, 1)),
    lambda part: st.lists(part, max_size=2) | st.dictionaries(words, part, max_size=2),
    max_leaves=3,
)


@settings(seeded, max_examples=400)
@given(st.sampled_from([*places(STATED), *OTHERS]), st.none() | values)
def test_any_change_is_accepted_or_refused_with_a_key(place, value):
    table = stated = copy.deepcopy(STATED)
    for key in place[:-1]:
        table = table[key]
    table.pop(place[-1], None)
    if value is not None:
        table[place[-1]] = value
    try:
        study = parse_study(stated, FIXTURE)
        study.model()
        study._experiments.read()
    except StudyError as error:
        assert error.key


def test_a_damaged_file_is_accepted_or_refused_by_name(tmp_path):
    path, generator = Path(shutil.copy(FIXTURE / "study.toml", tmp_path)), np.random.default_rng(0)
    whole = path.read_bytes()
    for place in generator.integers(len(whole), size=200):
        path.write_bytes(
            whole[:place] + generator.bytes(generator.integers(2)) + whole[place + generator.integers(9) :]
        )
        try:
            read_study(path)
        except StudyError as error:
            assert str(error).startswith(str(path))
