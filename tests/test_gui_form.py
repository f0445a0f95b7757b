"""From the page's entries to a study, without a browser."""

import io
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from torchkoh.app.command_line import main
from torchkoh.app.gui import launch
from torchkoh.app.gui.data_step import cooling_cup, falling_ball
from torchkoh.app.gui.entries import FIXED, PRIORS, StateEntry
from torchkoh.app.gui.form import Form
from torchkoh.app.gui.job import study_archive
from torchkoh.app.gui.model_file import ModelFile
from torchkoh.app.keys import StudyError
from torchkoh.app.study.study import parse_study, read_study
from torchkoh.parameters.families import FAMILIES


@pytest.fixture
def form(tmp_path):
    falling_ball(form := Form(tmp_path))
    return form


def test_the_example_with_runs_takes_its_priors_from_them(tmp_path):
    cooling_cup(form := Form(tmp_path))
    assert form.study()["parameters"] == {"rate": "Uniform(0.03, 0.09)", "room": "Uniform(14.0, 29.0)"}
    assert parse_study(form.study(), tmp_path).calibration().type == "B"


def test_every_family_of_priors_is_offered():
    assert set(PRIORS) == {*FAMILIES, FIXED}


@pytest.mark.parametrize(
    ("key", "spoil"),
    [
        ("experiments.columns.1", lambda form: vars(form.measurements.columns[1]).update(name="h")),
        ("experiments.columns", lambda form: vars(form.measurements.columns[1]).update(role="input")),
        ("simulations", lambda form: vars(form).update(source="runs")),
        ("model.formula.t", lambda form: form.formulas.update(t="2h")),
        ("model", lambda form: form.formulas.update(t="h")),
        ("parameters.g", lambda form: form.prior("g").typed.update(Lowest="7,5")),
        ("parameters.g", lambda form: form.prior("g").typed.update(Lowest="70")),
        ("noise.sd.t", lambda form: vars(form.noise("t")).update(choice="known")),
        ("simulations.runs", lambda form: vars(form).update(surrogate="made", run_count="1")),
        ("experiments.columns.1", lambda form: vars(form.measurements.columns[1]).update(role="real")),
        ("model.rates.0", lambda form: vars(form).update(source="rates", states=[StateEntry("x", "g", "2 * a")])),
        ("model.observe.t", lambda form: vars(form).update(source="rates", states=[StateEntry("x", "g", "0")])),
        ("discrepancy", lambda form: vars(form).update(discrepancy=True, envelope="g")),
        ("run.ess", lambda form: vars(form).update(ess="0")),
    ],
)
def test_a_fault_names_its_field(form, key, spoil):
    spoil(form)
    with pytest.raises(StudyError) as caught:
        form.study()
    assert caught.value.key == key


def test_a_file_name_is_never_a_path_and_roles_outlive_a_bad_file(form, tmp_path):
    upload = form.measurements
    upload.columns[0].name = "height"
    for content in (b"", b"h,t,t_sd\n1,2,0.1\n3,4,0.2\n"):
        upload.store("../model.py", content)
        upload.read(upload)
        assert (upload.problem is None) == bool(content)
    assert upload.files == {"measurements/model.txt": "../model.py"}
    assert [path.name for path in tmp_path.rglob("*.*")] == ["model.txt"]
    assert (form.inputs, form.outputs, form.noise_choice("t")) == (["height"], ["t"], "column:t_sd")


def test_the_download_holds_a_python_model_and_its_neighbours(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "page_neighbour.py").write_text("TWO = 2\n")
    (tmp_path / "private.py").write_text("")
    model = tmp_path / "fall.py"
    model.write_text("from page_neighbour import TWO\ndef fall(h, g, power=0.5):\n    return (TWO * h / g) ** power\n")
    falling_ball(form := Form(tmp_path, ModelFile(str(model))))
    form.source = "file"
    with zipfile.ZipFile(io.BytesIO(study_archive(form))) as archive:
        assert set(archive.namelist()) == {
            "study.toml",
            "measurements/starter_drops.csv",
            "model/fall.py",
            "model/page_neighbour.py",
        }
        archive.extractall(tmp_path / "elsewhere")
    model.unlink()
    assert read_study(tmp_path / "elsewhere").calibration().names[0] == "g"


def uploaded(folder, files, **options):
    form = Form(folder)
    form.measurements.options |= options
    for name, content in files.items():
        form.measurements.store(name, content.encode() if isinstance(content, str) else content, add=True)
    form.measurements.read(form.measurements)
    return form


def problem_of(form, **ranges):
    for name, (low, high) in ranges.items():
        form.prior(name).typed.update(Lowest=str(low), Highest=str(high))
    return parse_study(form.study(), form.folder).calibration()._posterior.problem


def test_files_are_specimens_whatever_the_order_of_their_columns(tmp_path):
    first = "when,c (mg/L),note\n2024-03-01 08:00,5,ok\n2024-03-01 14:00,<1,ok\n"
    form = uploaded(tmp_path, {"a b.csv": first, "a+b.csv": "c (mg/L),when\n6,2024-04-01 09:00\n2,2024-04-01 12:00\n"})
    assert "holds text" in form.measurements.columns[2].why_unused
    form.source, form.states, form.observed = "rates", [StateEntry("mass", "-k * mass", "m0")], {"c": "mass / 2"}
    vars(form).update(outliers=True, drifts=True, discrepancy=True, envelope="when", device="cpu")
    vars(form.prior("k")).update(family="LogUniform", differs=True)
    vars(form.prior("m0")).update(differs=True, related=False)
    form.noise("c").logged = True
    problem = problem_of(form, k=(0.1, 1), m0=(1, 20))
    assert (problem.dataset.labels, problem.source.units) == (("a_b", "a_b_2"), {"when": "hours", "c": "mg/L"})
    assert problem.dataset.inputs[:, 0].tolist() == [0, 6, 0, 3]
    assert problem.dataset.sides[:, 0].tolist() == [0, -1, 0, 0]
    np.testing.assert_allclose(problem.dataset.outputs[:, 0], np.log([5, 1, 6, 2]))
    assert (problem.observation.along, form.study()["noise"]["distribution"]) == ("when", "student")
    assert np.exp(problem.model.parameters["k"].mean.support) == pytest.approx([0.1, 1])
    assert (problem.model._varying, problem.discrepancy.envelope) == (["k", "m0"], "when")


def test_parts_make_a_complex_output(tmp_path):
    form = uploaded(tmp_path, {"z.txt": "freq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\n1\t5\t2\n2\t4\t3\n3\t3\t1\n"})
    form.measurements.columns[0].name, form.formulas["Z"] = "f", "R / (1 + 1j * f)"
    problem = problem_of(form, R=(1, 9))
    assert problem.dataset.outputs.tolist() == [[5, -2], [4, -3], [3, -1]]
    assert problem.source.units == {"f": "Hz", "Z.real": "Ohm", "Z.imag": "Ohm"}


def test_long_form_with_a_column_of_specimens(tmp_path):
    rows = "".join(f"{s},{t},{w},{t + len(w)}\n" for s in "AB" for t in (1, 2) for w in ("Nitrate N", "pH"))
    form = uploaded(tmp_path, {"long.csv": f"Sample,t,what,value\n{rows}"}, observable="what", value="value")
    vars(form.measurements.columns[2]).update(name="n", role="output")
    form.formulas = {"n": "a * t", "pH": "a"}
    dataset = problem_of(form, a=(0, 9)).dataset
    assert (dataset.labels, dataset.outputs.tolist()) == (("A", "B"), [[10, 3], [11, 4]] * 2)


def test_sheets_are_specimens(tmp_path):
    with pd.ExcelWriter(content := io.BytesIO()) as book:
        for name in ("left", "right"):
            pd.DataFrame({"x": [1, 2], "y": [2.1, 3.9]}).to_excel(book, sheet_name=name, index=False)
    assert "Pass sheet" in uploaded(tmp_path, {"book.xlsx": content.getvalue()}).measurements.problem
    form = uploaded(tmp_path, {"book.xlsx": content.getvalue()}, all_sheets=True)
    form.formulas["y"] = "a * x"
    assert problem_of(form, a=(0, 9)).dataset.labels == ("left", "right")


def test_a_missing_extra_names_the_command_that_installs_it(monkeypatch, capsys):
    monkeypatch.setattr(launch, "find_spec", lambda name: None)
    assert main(["gui"]) == 2
    assert 'pip install "torchkoh[gui]"' in capsys.readouterr().err


def test_help_imports_nothing_heavy():
    words = [sys.executable, "-X", "importtime", "-m", "torchkoh", "gui", "--help"]
    lines = subprocess.run(words, capture_output=True, text=True, check=True).stderr.splitlines()
    assert not {line.split()[-1] for line in lines} & {"torch", "nicegui", "pandas"}
