"""Mistakes of a first calibration that would otherwise pass in silence."""

import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import torchkoh as koh
from torchkoh.posterior.prediction import Predictor

TIMES = np.linspace(0, 4, 9)
READINGS = {"t": TIMES, "y": np.exp(-TIMES) + np.random.default_rng(0).normal(0, 0.02, 9)}


def calibration(function, readings=READINGS, **options):
    return koh.Calibration(koh.Model(function, parameters={"k": koh.Uniform(0.5, 2)}, workers=1), readings, **options)


@pytest.mark.parametrize("method", ["predict", "predict_draws", "predict_covariance"])
def test_a_model_that_starts_at_its_first_input_is_warned_of(method):
    result = calibration(lambda t, k: np.exp(-k * (t - t[0]))).run(seed=0, ess=400)
    with pytest.warns(koh.CalibrationWarning, match="depends on which other inputs") as caught:
        getattr(result, method)({"t": [1, 2]}, draws=5)
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        getattr(result, method)({"t": [0, 1, 2]}, draws=5)


def test_runs_that_are_all_alike_are_warned_of():
    with pytest.warns(koh.CalibrationWarning, match="Every run gives the same 'y'"):
        calibration(lambda t, k: 1 + 0 * k * t, simulations=10)
    assert calibration(lambda t, k: np.exp(-k * (t - np.ravel(t)[0])), simulations=10).model.history


def test_a_solver_from_a_fixed_time_predicts_at_any_times_without_a_warning():
    def decay(t, k):
        return solve_ivp(lambda _, y: -k * y, (0, max(t.max(), 1e-9)), [1.0], dense_output=True).sol(t)[0]

    posterior = calibration(decay)._posterior
    predictor = Predictor(posterior, np.array([[1.0, 0.02]]), np.array([[2.2], [0.7], [2.2]]), "model")
    assert predictor.context_notes() == []


@pytest.mark.parametrize("noise", [None, 0.02])
def test_one_measurement_cannot_decide_the_noise(noise):
    result = calibration(lambda t, k: np.exp(-k * t), {"t": [1.0], "y": [0.37]}, noise=noise).run(seed=0, ess=400)
    assert any("cannot decide" in finding.text for finding in result.verdict().findings) == (noise is None)


def test_a_list_of_noise_sds_is_pointed_to_a_column():
    with pytest.raises(koh.InputError, match="add a column"):
        calibration(lambda t, k: k * t, noise=[0.1] * 9)
