"""Files that earlier releases wrote open whole. tests/data/README.md says how they were made."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from exact import LIMIT
from stored_cases import CHECKPOINTS, RESULTS, one, predictions, two

import torchkoh as koh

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
    assert (result.verdict().level, result.log_evidence) == (expected["verdict"], expected["log_evidence"])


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
