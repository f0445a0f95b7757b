"""Basis surrogates for curves and fields, against a dense Gaussian and through the rest of the library."""

import math
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.interpolate import CubicSpline

import torchkoh as koh
from torchkoh.arrays import as_array, as_tensor
from torchkoh.gp.basis.field import Interpolator
from torchkoh.posterior.posterior import replicate
from torchkoh.posterior.prediction import Predictor

PRIORS = {"a": koh.Uniform(0.5, 2), "b": koh.Uniform(2, 5)}
FIXED = {"length_theta": 2.5, "sd": 1.3}
BASIS = koh.Surrogate(outputs="basis", components=3, nugget=1e-6, priors=FIXED)
GRID = np.linspace(0, 2, 30)
SETS = stats.qmc.scale(stats.qmc.LatinHypercube(2, rng=0).random(25), [0.5, 2], [2, 5])
BIAS = {"length": 0.6, "sd": 0.1}


def swing(t, a, b):
    return np.exp(-a * t) * np.cos(b * t), 100 * np.sin(b * t) / (1 + a * t)


def runs_on(grid=GRID):
    table = pd.DataFrame({"t": np.tile(grid, len(SETS)), "a": SETS[:, 0].repeat(len(grid))})
    table["b"] = SETS[:, 1].repeat(len(grid))
    table["u"], table["v"] = swing(table["t"], table["a"], table["b"])
    return table


def measured_at(t):
    (u, v), noise = swing(t, 1.1, 3.4), np.random.default_rng(0).normal(size=(2, len(t)))
    return pd.DataFrame({"t": t, "u": u + 0.02 * noise[0], "v": v + 2 * noise[1], "error": 2 + t})


def calibrate(measurements, runs=None, outputs=("u", "v"), **settings):
    model = koh.Model(parameters=PRIORS, inputs=["t"], outputs=outputs)
    runs = runs_on() if runs is None else runs
    return koh.Calibration(model, measurements, simulations=runs, **{"surrogate": BASIS, **settings})


def matern(first, second, length):
    distance = math.sqrt(5) * np.linalg.norm(first[:, None] - second[None], axis=-1) / length
    return (1 + distance + distance**2 / 3) * np.exp(-distance)


def dense_model(basis, t, theta):
    """The mean, the covariance without its white part, and that part, by output and then input."""
    mean = CubicSpline(GRID, basis.mean, axis=1)(t).reshape(-1)
    functions = CubicSpline(GRID, basis.functions, axis=1)(t).reshape(len(mean), -1)
    near = matern(SETS, np.array([theta]), 2.5)[:, 0]
    solved = np.linalg.solve(matern(SETS, SETS, 2.5) + 1e-6 * np.eye(len(SETS)), near)
    variances = np.ones(functions.shape[1])
    variances[:3] = 1.3**2 * (1 - near @ solved)
    mean = mean + functions[:, :3] @ (solved @ basis.weights)
    return mean, functions * variances @ functions.T, basis.white.repeat(len(t))


@pytest.mark.parametrize("biased", [False, True])
@pytest.mark.parametrize("t", [GRID, np.r_[np.linspace(0.03, 1.9, 17), 0.03], np.linspace(0, 2, 110)])
def test_equals_a_dense_gaussian(t, biased):
    table, new = measured_at(t), np.array([0.11, 0.7, 1.93])
    table.loc[[2, 5], "u"] = np.nan
    calibration = calibrate(table, noise={"v": "error"}, discrepancy=biased and koh.Discrepancy(priors=BIAS))
    posterior, point = calibration._posterior, {"a": 1.15, "b": 3.3, "noise.sd[u]": 0.03}
    every = np.r_[t, new]
    mean, model, white = dense_model(posterior.emulator.basis, every, (1.15, 3.3))
    bias = biased * np.kron(np.eye(2), 0.01 * matern(every[:, None], every[:, None], 0.6))
    values = np.r_[table["u"], np.full(3, np.nan), table["v"], np.full(3, np.nan)]
    noise = np.r_[np.full(len(every), 0.03), 2 + every] ** 2
    known, wanted = ~np.isnan(values), np.tile(np.arange(len(every)) >= len(t), 2)
    covariance, residuals = (model + bias + np.diag(white + noise))[np.ix_(known, known)], (values - mean)[known]
    expected = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(np.linalg.cholesky(covariance)))
    assert float(calibration.log_likelihood(point)) == pytest.approx(expected.logpdf(residuals), rel=1e-8)

    draw, precision = np.array([[point[name] for name in calibration.names]]), np.linalg.inv(covariance)
    (solution,) = posterior.likelihood.state(as_tensor(draw)).solutions
    centres, scales = (as_array(part)[0, 0] for part in solution.leave_one_out())
    np.testing.assert_allclose(scales**-2, precision.diagonal(), rtol=1e-6)
    np.testing.assert_allclose((values[known] - centres) / scales**2, precision @ residuals, rtol=1e-5, atol=1e-6)

    parts = {"model": (mean, model, white), "process": (mean, model + bias, white)}
    for component, (centre, prior, extra) in (
        parts | ({"discrepancy": (0 * mean, bias, 0 * white)} if biased else {})
    ).items():
        cross = prior[np.ix_(wanted, known)]
        spread = (prior + np.diag(extra))[np.ix_(wanted, wanted)] - cross @ precision @ cross.T
        predictor, sd = Predictor(posterior, draw, new[:, None], component), np.sqrt(spread.diagonal())
        figures = predictor.summary().reshape(4, -1)
        np.testing.assert_allclose(figures[0], centre[wanted] + cross @ precision @ residuals, rtol=1e-6, atol=1e-8)
        np.testing.assert_allclose(figures[1], sd, rtol=1e-5)
        np.testing.assert_allclose((predictor.covariance() - spread) / np.outer(sd, sd), 0, atol=1e-4)
    errors = solution.condition(["model", "discrepancy"], as_tensor(new[:, None])).field_errors()
    gains = np.zeros((6, len(values)))
    gains[:, wanted], gains[:, known] = np.eye(6), -(model + bias)[np.ix_(wanted, known)] @ precision
    for name, part in errors.items():
        own = (gains @ (model if name == "model" else bias) * gains).sum(1) + (name == "model") * white[wanted]
        np.testing.assert_allclose(as_array(part).reshape(-1), own, rtol=1e-4)
    if t is GRID:
        drawn = Predictor(posterior, draw.repeat(2000, 0), new[:, None], component).draws(np.random.default_rng(0))
        np.testing.assert_allclose((np.cov(drawn.T) - spread) / np.outer(sd, sd), 0, atol=0.12)
        generator = np.random.default_rng(0)
        made = np.vstack(
            [replicate(posterior, draw[0], generator).problem.dataset.values - mean[known] for _ in range(200)]
        )
        assert np.mean(made @ precision * made) == pytest.approx(1, abs=0.05)


def test_a_long_curve_interpolates_its_discrepancy_and_says_when_that_is_too_coarse():
    table, point = measured_at(np.linspace(0, 2, 300)), {"a": 1.1, "b": 3.4}
    settings = {"outputs": ["u"], "discrepancy": koh.Discrepancy(priors=BIAS)}
    low_rank = calibrate(table, noise=0.02, **settings)
    dense = calibrate(table, noise=koh.Noise(covariance=0.02**2 * np.eye(300)), **settings)
    assert float(low_rank.log_likelihood(point)) == pytest.approx(float(dense.log_likelihood(point)), abs=0.01)
    assert "50 knots" in low_rank._posterior.approximations[0]
    assert not low_rank._posterior.check(np.array([[1.1, 3.4]]))
    rough = calibrate(table, outputs=["u"], noise=0.02, discrepancy=koh.Discrepancy(priors={**BIAS, "length": 0.03}))
    assert "finer detail" in rough._posterior.check(np.array([[1.1, 3.4]]))[0].text
    coarse = calibrate(table, runs_on(np.linspace(0, 2, 6)), outputs=["u"], noise=0.02)
    assert "too coarse" in coarse._posterior.check(np.array([[1.1, 3.4]]))[0].text


def test_the_truncation_error_covers_new_curves():
    basis = calibrate(measured_at(GRID))._posterior.emulator.basis
    sets = np.random.default_rng(1).uniform([0.5, 2], [2, 5], (300, 2))
    size = np.sqrt(np.square(basis.functions).sum(-1).mean(1))[:, None]
    curves = ((np.stack(swing(GRID, sets[:, :1], sets[:, 1:]), 1) - basis.mean) / size).reshape(300, -1)
    components, directions = np.split((basis.functions / size[..., None]).reshape(60, -1), [3], axis=1)
    left = curves.T - components @ np.linalg.lstsq(components, curves.T, rcond=None)[0]
    assert 0.4 < np.square(left).sum(0).mean() / np.square(directions).sum() < 1.2


def test_gradients_and_failures_are_by_member():
    calibration = calibrate(measured_at(GRID), outputs=["u"], discrepancy=True)
    values = as_tensor([[1.1, 3.4, 0.5, 0.05, 0.02]]).requires_grad_()
    assert torch.autograd.gradcheck(calibration._posterior.log_likelihood, values, atol=1e-3)
    both = calibration._posterior.log_likelihood(
        as_tensor([[1.1, 3.4, 0.5, 0.05, 0.02], [1.1, 3.4, 0.5, np.nan, 0.02]])
    )
    assert both[0].isfinite() and both[1] == -math.inf


@pytest.mark.parametrize("scattered", [False, True])
def test_fields_are_interpolated(scattered):
    generator, axis = np.random.default_rng(0), np.linspace(0, 1, 15)
    grid = np.stack(np.meshgrid(axis, 1000 * axis), -1).reshape(-1, 2)
    grid = generator.permutation(grid + scattered * generator.normal(0, [0.01, 10], grid.shape))
    points = generator.uniform([0.1, 100], [0.9, 900], (40, 2))
    values, expected = (np.sin(3 * some[:, :1] + some[:, 1:] / 500) for some in (grid, points))
    np.testing.assert_allclose(Interpolator(grid, values)(points), expected, atol=1e-3)


def test_named_outputs_without_inputs_equal_a_dense_gaussian():
    names, table = [f"y{index}" for index in range(30)], measured_at(GRID)
    runs = pd.DataFrame(np.c_[SETS, swing(GRID + 0.1, SETS[:, :1], SETS[:, 1:])[0]], columns=["a", "b", *names])
    model, measured = koh.Model(parameters=PRIORS, inputs=[], outputs=names), table["u"].to_numpy()[None]
    calibration = koh.Calibration(model, measured, simulations=runs, surrogate=BASIS, noise=0.02)
    basis = calibration._posterior.emulator.basis
    mean, functions, white = basis.mean[:, 0], basis.functions[:, 0], basis.white
    field = calibration._posterior.emulator.field(as_tensor([[1.1, 3.4]]))
    root, mean = functions * as_array(field.sds), mean + functions[:, :3] @ as_array(field.weights[0])
    expected = stats.multivariate_normal(mean, root @ root.T + np.diag(white + 0.02**2)).logpdf(measured[0])
    assert float(calibration.log_likelihood({"a": 1.1, "b": 3.4})) == pytest.approx(expected, rel=1e-8)
    np.testing.assert_allclose(mean, swing(GRID + 0.1, 1.1, 3.4)[0], atol=0.05)


@pytest.mark.parametrize("library", [np, torch, math])
def test_the_function_is_called_once_for_each_curve(library):
    calls = []

    def decay(t, a, b):
        value = b * library.exp(-a * t)
        calls.append(np.size(np.asarray(t)))
        return value

    model = koh.Model(decay, parameters=PRIORS)
    koh.Calibration(model, {"t": GRID, "y": 3 * np.exp(-GRID)}, simulations=12, surrogate=BASIS)
    assert calls == ([1] * 360 if library is math else [30] * 12)


def test_what_is_not_supported_is_refused_or_warned_of():
    table, runs = measured_at(GRID), runs_on()
    for settings in ({"fit": "joint"}, {"components": 1.0}, {"components": 0}, {"outputs": "shared", "components": 2}):
        with pytest.raises(koh.InputError, match=r"joint|components"):
            koh.Surrogate(**{"outputs": "basis", **settings})
    with pytest.raises(koh.InputError, match="same grid"):
        calibrate(table, runs.assign(t=runs["t"] * runs["a"]))
    with pytest.raises(koh.InputError, match="repeat"):
        calibrate(table, pd.concat([runs, runs[:30]]))
    with pytest.warns(UserWarning, match="30 of 750 rows"):
        calibrate(table, runs.assign(u=runs["u"].mask(runs.index == 7)))
    with pytest.warns(UserWarning, match="edge of the grid"):
        calibrate(measured_at(GRID * 1.01))


@cache
def calibrated():
    surrogate = koh.Surrogate(outputs="basis", components=5)
    return calibrate(measured_at(np.linspace(0, 2, 150)), outputs=["u"], surrogate=surrogate, noise=0.02)


def test_a_result_is_reported_stored_and_resumed(tmp_path):
    result = calibrated().run(ess=400, seed=0, progress=False, directory=tmp_path / "run")
    summary = result.summary()
    assert result.converged and (np.abs(summary["mean"] - [1.1, 3.4]) < 3.5 * summary["sd"]).all()
    assert "5 principal component" in result.report()
    assert result.figure("fit").axes
    result.save(tmp_path / "curve.nc")
    again = calibrated().run(ess=400, seed=0, progress=False, directory=tmp_path / "run")
    for other in (again, koh.load(tmp_path / "curve.nc")):
        pd.testing.assert_frame_equal(other.predict({"t": [0.5]}, draws=50), result.predict({"t": [0.5]}, draws=50))


def test_sobol_indices_are_those_of_the_function():
    model = koh.Model(lambda t, a, b: swing(t, a, b)[0], parameters=PRIORS, outputs=["u"])
    exact, found = (koh.sobol(one, {"t": [0.5, 1.0]}, samples=1024) for one in (model, calibrated()))
    np.testing.assert_allclose(found["total"], exact["total"], atol=0.03)
