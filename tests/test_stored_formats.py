"""Files that earlier releases wrote open whole. tests/data/README.md says how they were made."""

import dataclasses
import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from exact import LIMIT
from stored_cases import CHECKPOINTS, EXPERIMENT, RESULTS, experiment, experiment_predictions, one, predictions, two

import torchkoh as koh
from torchkoh.numerics import Numerics
from torchkoh.parameters.families import FAMILIES
from torchkoh.storage.migrations import MIGRATIONS
from torchkoh.storage.schema import FORMAT, SCHEMA

FORMAT_1 = Path(__file__).parent / "data" / "format-1"
pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")


def assert_as_stored(result, expected):
    pd.testing.assert_frame_equal(result.summary(), pd.DataFrame(**expected["summary"]), rtol=1e-12)
    found, stored = predictions(result), pd.DataFrame(expected["predictions"])
    # The release approximated the Student-t noise of an observation by 50 quantiles of its variance.
    approximate = (stored["component"] == "observation") & ("Student-t" in result.report())
    for name in ("mean", "sd", "lower", "upper"):
        assert ((found[name] - stored[name]).abs() < np.where(approximate, 0.1, 1e-3) * stored["sd"]).all(), name
    assert (result.converged, result.warnings) == (expected["converged"], expected["warnings"])
    # The release did not check a known covariance. That of the stored case is far smoother than its noise.
    level = "problem" if result._fit.posterior.problem.observation.known else expected["verdict"]
    # Nor did it say how much a surrogate widens the posterior.
    if {finding.code for finding in result.verdict().findings if finding.level != "note"} == {"few_runs"}:
        level = "caution"
    assert (result.verdict().level, result.log_evidence) == (level, expected["log_evidence"])


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_opens_with_its_summary_and_predictions(name, tmp_path):
    path = FORMAT_1 / "results" / f"{name}.nc"
    function = {"A": two, "C-correlated": two}.get(name, one if name[0] in "AC" else None)
    result = koh.load(path, function)
    result.save(tmp_path / "again.nc")
    assert_as_stored(result, json.loads(path.with_suffix(".json").read_text()))
    pd.testing.assert_frame_equal(predictions(koh.load(tmp_path / "again.nc", function)), predictions(result))


def test_a_result_that_did_not_converge_is_still_a_problem():
    verdict = koh.load(FORMAT_1 / "results" / "unconverged.nc").verdict()
    assert verdict.level == "problem" and verdict.findings[0].text.startswith("NOT CONVERGED")


@pytest.mark.parametrize("stage", CHECKPOINTS)
def test_a_checkpoint_leads_to_the_same_posterior(stage, tmp_path):
    (make, method), folder = CHECKPOINTS[stage], shutil.copytree(FORMAT_1 / "checkpoints" / stage, tmp_path / "run")
    result = make().run(method, ess=400, directory=folder, progress=False)
    expected = json.loads((folder / "finished.json").read_text())
    found, stored = result.summary(), pd.DataFrame(**expected["summary"])
    share = np.sqrt(1 / found["ess_bulk"] + 1 / stored["ess_bulk"])
    assert result.converged and result.settings["seed"] == 3
    assert ((found["mean"] - stored["mean"]).abs() < LIMIT * share * stored["sd"]).all()
    found, stored = predictions(result), pd.DataFrame(expected["predictions"])
    assert ((found["mean"] - stored["mean"]).abs() < LIMIT * np.sqrt(2 / 50) * stored["sd"]).all()


def test_the_schema_has_every_field_and_every_family():
    assert all(len(names.split()) == len(dataclasses.fields(kind)) for kind, names in SCHEMA.values())
    assert set(FAMILIES.values()) <= {kind for kind, _ in SCHEMA.values()}
    assert set(MIGRATIONS) == set(range(1, FORMAT))


def test_a_result_keeps_the_constants_with_which_it_was_made(monkeypatch, tmp_path):
    other = partial(Numerics, basis_share=0.9, basis_directions=2, noise_floor=0.1)
    with monkeypatch.context() as patch:
        patch.setattr("torchkoh.posterior.problem.Numerics", other)
        result = RESULTS["B-basis"]().run(ess=400, seed=0, progress=False)
    result.save(tmp_path / "result.nc")
    assert "error has 2 direction(s)" in " ".join(result.report().split())
    pd.testing.assert_frame_equal(predictions(koh.load(tmp_path / "result.nc")), predictions(result))


def test_a_surrogate_that_comes_back_changed_is_a_problem(monkeypatch):
    monkeypatch.setattr("torchkoh.gp.inducing.maximin_subset", lambda points, count, first: np.arange(count))
    with pytest.warns(koh.CalibrationWarning, match="another likelihood"):
        result = koh.load(FORMAT_1 / "results" / "B-inducing.nc")
    assert not result.verdict().trustworthy


def test_a_run_resumes_under_the_default_priors_with_which_it_began(monkeypatch, tmp_path):
    folder, make = shutil.copytree(FORMAT_1 / "checkpoints" / "autoregressive", tmp_path / "run"), RESULTS["C"]
    began = make().priors
    monkeypatch.setattr("torchkoh.parameters.defaults.noise_sd", lambda spread: koh.Gamma(100, 100))
    result = make().run(ess=400, directory=folder, progress=False)
    assert result._fit.posterior.space.priors == began != make().priors and result.samples["noise.sd"].mean() < 0.1
    with pytest.raises(koh.InputError, match="default priors"):
        koh.merge([result, make().run(ess=400, seed=0, progress=False)])


FORMAT_2 = FORMAT_1.with_name("format-2")


def test_a_result_of_format_2_opens_with_its_summary_and_predictions():
    result, expected = (
        koh.load(FORMAT_2 / "experiment.nc", EXPERIMENT),
        json.loads((FORMAT_2 / "experiment.json").read_text()),
    )
    pd.testing.assert_frame_equal(result.summary(), pd.DataFrame(**expected["summary"]), rtol=1e-12)
    np.testing.assert_allclose(experiment_predictions(result), expected["predictions"], rtol=1e-4)


def test_a_checkpoint_of_format_2_leads_to_the_same_posterior(tmp_path):
    result = experiment().run(
        ess=400, directory=shutil.copytree(FORMAT_2 / "checkpoint", tmp_path / "run"), progress=False
    )
    found, stored = result.summary(), koh.load(FORMAT_2 / "experiment.nc").summary()
    share = np.sqrt(1 / found["ess_bulk"] + 1 / stored["ess_bulk"])
    assert (
        result.settings["seed"] == 3 and ((found["mean"] - stored["mean"]).abs() < LIMIT * share * stored["sd"]).all()
    )
