"""Correlated outputs, and noise that is heavy-tailed, relative or correlated, against dense calculations."""

import numpy as np
import pandas as pd
import pytest
import torch
from dense import PROFILES
from related_check import outliers, sparse_output
from scipy import stats
from scipy.spatial.distance import cdist

import torchkoh as koh
from torchkoh.posterior.posterior import replicate
from torchkoh.posterior.prediction import Predictor

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
OUTPUTS, X, NEW = ["u", "v", "w"], np.array([0.1, 0.3, 0.3, 0.6, 0.8, 1.0]), np.array([0.2, 0.9])
GENERATOR = np.random.default_rng(0)
RUNS = GENERATOR.random((9, 2)) * [1, 2]


def response(x, a):
    return a * x + 1, a + x * x, 2 - a * x


MODEL = koh.Model(response, parameters={"a": koh.Uniform(0, 2)}, outputs=OUTPUTS)
Y = np.array(response(X, 1.2)) + GENERATOR.normal(0, 0.1, (3, len(X)))
Y[1, [0, 3]] = Y[2, 1] = np.nan
TABLE, SEEN = np.vstack([X, Y]).T, ~np.isnan(Y).reshape(-1)
ROOT = GENERATOR.normal(0, 0.03, (Y.size, Y.size + 5))
COVARIANCE = ROOT @ ROOT.T


def kernel(first, second, length):
    return PROFILES["matern52"](cdist(first[:, None], second[:, None]) / length)


def between_outputs(values, owner):
    """The covariance, from the textbook formula for a partial correlation."""
    uv, uw = (values.get(f"{owner}.correlation[u,{name}]", 0) for name in "vw")
    vw = values.get(f"{owner}.partial_correlation[v,w]", 0) * np.sqrt((1 - uv**2) * (1 - uw**2)) + uv * uw
    sd = np.array([values[f"{owner}.sd[{name}]"] for name in OUTPUTS])
    return np.array([[1, uv, uw], [uv, 1, vw], [uw, vw, 1]]) * np.outer(sd, sd)


def dense(kind, values, noise):
    """The log likelihood, and the mean and covariance of the process at the new inputs."""
    x, runs = np.r_[X, NEW], len(RUNS) * (kind in "BD")
    every, real = np.r_[RUNS[:runs, 0], x], np.r_[np.zeros(runs), np.ones(len(x))]
    covariance, mean = 0, np.array(response(every, values["a"])).reshape(-1) * (not runs)
    if runs:
        theta = np.r_[RUNS[:, 1], np.full(len(x), values["a"])]
        own = kernel(every, every, values["surrogate.length_x"]) * kernel(
            theta, theta, values["surrogate.length_theta"]
        )
        covariance = np.kron(between_outputs(values, "surrogate"), own + 1e-4 * np.diag(1 - real))
    if kind in "CD":
        own = kernel(every, every, values["discrepancy.length"]) * np.outer(real, real)
        covariance = covariance + np.kron(between_outputs(values, "discrepancy"), own)
    covariance = covariance + np.zeros((len(mean),) * 2)
    places = np.arange(len(mean)).reshape(3, -1)
    simulated, measured, new = places[:, :runs].ravel(), places[:, runs:-2].ravel()[SEEN], places[:, -2:].ravel()
    covariance[np.ix_(measured, measured)] += noise[np.ix_(SEEN, SEEN)]
    known, data = np.r_[simulated, measured], np.r_[np.ravel(response(*RUNS[:runs].T)), Y.ravel()[SEEN]]
    inner, cross = covariance[np.ix_(known, known)], covariance[np.ix_(new, known)]
    log_density = stats.multivariate_normal.logpdf(
        data, mean[known], stats.Covariance.from_cholesky(np.linalg.cholesky(inner))
    )
    gain = np.linalg.solve(inner, cross.T).T
    return log_density, mean[new] + gain @ (data - mean[known]), covariance[np.ix_(new, new)] - gain @ cross.T


def related(kind, noise, fit="joint"):
    options = {"discrepancy": kind in "CD" and koh.Discrepancy(outputs="correlated"), "standardize": False}
    if kind in "BD":
        options["surrogate"] = koh.Surrogate(outputs="correlated", nugget=1e-4, fit=fit)
        options["simulations"] = np.column_stack([RUNS, *response(*RUNS.T)])
    return koh.Calibration(MODEL, TABLE, noise=noise, **options)


def some_values(calibration, count):
    generator = np.random.default_rng(1)
    return np.column_stack(
        [prior.quantile(generator.uniform(0.1, 0.9, count)) for prior in calibration.priors.values()]
    )


@pytest.mark.parametrize("kind", "ABCD")
@pytest.mark.parametrize("known", [False, True])
def test_correlated_outputs_and_noise_equal_dense(kind, known):
    calibration = related(kind, koh.Noise(covariance=COVARIANCE) if known else None)
    values = some_values(calibration, 3)
    densities = calibration.log_likelihood(dict(zip(calibration.names, values.T, strict=True)))
    predictor = Predictor(calibration._posterior, values, NEW[:, None], "process")
    (means, variances), (_, covariances) = next(predictor.moments()), next(predictor.gaussians())
    for index, row in enumerate(values):
        named = dict(zip(calibration.names, row, strict=True))
        noise = (
            COVARIANCE if known else np.diag(np.repeat([named[f"noise.sd[{name}]"] ** 2 for name in OUTPUTS], len(X)))
        )
        log_density, mean, covariance = dense(kind, named, noise)
        assert densities[index].item() == pytest.approx(log_density, abs=1e-6)
        np.testing.assert_allclose(means[index].ravel(), mean, atol=1e-7)
        np.testing.assert_allclose(covariances[index], covariance, atol=1e-8)
        np.testing.assert_allclose(variances[index].ravel(), covariance.diagonal(), atol=1e-8)
    assert torch.autograd.gradcheck(
        calibration._posterior.log_likelihood, torch.tensor(values[:1], requires_grad=True), atol=1e-3
    )


def test_every_correlation_has_the_same_prior_and_a_modular_fit_finds_them():
    calibration, generator = related("C", 0.1), np.random.default_rng(0)
    draws = {name: prior.sample(4000, generator) for name, prior in calibration.priors.items()}
    matrices = np.array(
        [
            between_outputs(dict(zip(draws, row, strict=True)), "discrepancy")
            for row in zip(*draws.values(), strict=True)
        ]
    )
    last = matrices[:, 1, 2] / np.sqrt(matrices[:, 1, 1] * matrices[:, 2, 2])
    assert stats.kstest(last, stats.beta(1.5, 1.5, -1, 2).cdf).pvalue > 1e-4
    assert related("B", 0.1, "modular")._posterior.emulator.fitted["surrogate.correlation[u,w]"] < -0.5


@pytest.mark.parametrize(
    "noise",
    [
        koh.Noise(distribution="student", degrees=5),
        koh.Noise(relative=True),
        koh.Noise(distribution="student", relative=True),
    ],
)
def test_student_and_relative_noise_equal_scipy(noise, tmp_path):
    calibration = related("A", noise)
    values = some_values(calibration, 1)
    mean = np.array(response(X, values[0, 0]))
    shape = stats.norm if noise.distribution == "normal" else stats.t(noise.degrees).dist
    arguments = () if noise.distribution == "normal" else (noise.degrees,)
    expected = shape(*arguments, mean, values[0, 1:, None] * (np.abs(mean) if noise.relative else 1))
    assert calibration._posterior.log_likelihood(torch.tensor(values)).item() == pytest.approx(
        np.nansum(expected.logpdf(Y))
    )
    result = calibration.run(seed=0, max_seconds=1e-6)
    result._fit.values = np.tile(values, (4, 500, 1))
    np.testing.assert_allclose(
        result.predict(component="observation")["upper"] - mean.ravel(), (expected.ppf(0.975) - mean).ravel(), rtol=0.01
    )
    np.testing.assert_allclose(result.predict_covariance(component="observation").diagonal(), expected.var().ravel())
    levels = expected.cdf(result.predict_draws(component="observation", seed=0).reshape(-1, *Y.shape))
    assert stats.kstest(levels.ravel(), "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    ("kind", "noise"),
    [("A", koh.Noise(distribution="student", relative=True)), ("C", koh.Noise(covariance=COVARIANCE)), ("B", 0.1)],
)
def test_made_up_data_follow_these_likelihoods(kind, noise):
    calibration, generator, scores = related(kind, noise), np.random.default_rng(0), []
    truth = some_values(calibration, 1)
    for _ in range(100):
        values = torch.tensor(truth, requires_grad=True)
        replicate(calibration._posterior, truth[0], generator).log_likelihood(values).backward()
        scores.append(values.grad[0].numpy())
    assert np.abs(np.mean(scores, 0) / np.std(scores, 0) * np.sqrt(len(scores))).max() < 4.5


def test_they_are_stored_predicted_and_reported(tmp_path):
    result = related("C", koh.Noise(covariance=COVARIANCE)).run(seed=0, max_seconds=0.5)
    result.save(tmp_path / "result.nc")
    loaded = koh.load(tmp_path / "result.nc", response)
    pd.testing.assert_frame_equal(loaded.predict(component="observation"), result.predict(component="observation"))
    added = loaded.predict_covariance(component="observation") - loaded.predict_covariance()
    np.testing.assert_allclose(added[np.ix_(SEEN, SEEN)], COVARIANCE[np.ix_(SEEN, SEEN)], atol=1e-10)
    assert "a known covariance of 15 values" in loaded.report() and loaded.figure("fit").axes
    with pytest.raises(koh.InputError, match="only at the measured rows"):
        loaded.predict({"x": NEW}, "observation")


@pytest.mark.parametrize(
    ("kind", "noise", "message"),
    [
        ("B", {"relative": True}, "only in type A"),
        ("A", {"covariance": np.eye(4)}, r"need \(15, 15\)"),
        ("A", {"covariance": np.ones((15, 15))}, "positive definite"),
        ("A", {"covariance": np.eye(15), "sd": 1}, "alone"),
        ("A", {"distribution": "student", "degrees": 2}, "above 2"),
        ("A", {"degrees": 7}, "only for Student"),
    ],
)
def test_what_is_not_supported_is_refused(kind, noise, message):
    with pytest.raises(koh.InputError, match=message):
        related(kind, koh.Noise(**noise))


@pytest.mark.parametrize("trial", [outliers, sparse_output])
def test_the_richer_model_has_less_than_half_the_error(trial):
    plain, richer = np.mean([[error for error, _ in trial(seed)] for seed in range(2)], axis=0)
    assert richer < 0.5 * plain
