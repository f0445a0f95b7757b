"""From the page's entries to a study, without a browser."""

import io
import subprocess
import sys
import zipfile

import pytest

from torchkoh.app.command_line import main
from torchkoh.app.gui import launch
from torchkoh.app.gui.data_step import cooling_cup, falling_ball
from torchkoh.app.gui.entries import FIXED, PRIORS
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
    assert upload.path == tmp_path / "measurements.txt"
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
        assert set(archive.namelist()) == {"study.toml", "measurements.csv", "model/fall.py", "model/page_neighbour.py"}
        archive.extractall(tmp_path / "elsewhere")
    model.unlink()
    assert read_study(tmp_path / "elsewhere").calibration().names[0] == "g"


def test_a_missing_extra_names_the_command_that_installs_it(monkeypatch, capsys):
    monkeypatch.setattr(launch, "find_spec", lambda name: None)
    assert main(["gui"]) == 2
    assert 'pip install "torchkoh[gui]"' in capsys.readouterr().err


def test_help_imports_nothing_heavy():
    words = [sys.executable, "-X", "importtime", "-m", "torchkoh", "gui", "--help"]
    lines = subprocess.run(words, capture_output=True, text=True, check=True).stderr.splitlines()
    assert not {line.split()[-1] for line in lines} & {"torch", "nicegui", "pandas"}
