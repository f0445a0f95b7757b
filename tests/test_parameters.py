"""Vectors, joint priors and constraints, and the questions that are asked of a result."""

import math

import numpy as np
import pytest
import torch
from experiments import line, run, sloped, specimens, within_errors
from scipy import stats

import torchkoh as koh

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
X = np.linspace(0, 1, 6)
DATA, DESIGN = {"x": X, "y": 1 + 2 * X + np.array([0.1, -0.3, 0.2, 0, 0.4, -0.2])}, np.column_stack([1 + 0 * X, X])
MEAN, COVARIANCE = np.array([0.5, 1.0]), np.array([[1, -0.45], [-0.45, 0.25]])
SPREAD = np.linalg.inv(DESIGN.T @ DESIGN / 0.25 + np.linalg.inv(COVARIANCE))
CENTRE = SPREAD @ (DESIGN.T @ DATA["y"] / 0.25 + np.linalg.solve(COVARIANCE, MEAN))


def unpacked(x, k):
    a, b = k
    return a + b * x


@pytest.fixture(scope="module")
def joint():
    model = koh.Model(line, parameters={("a", "b"): koh.MultivariateNormal(MEAN, COVARIANCE)})
    return koh.Calibration(model, DATA, noise=0.5)


@pytest.fixture(scope="module")
def result(joint):
    return run(joint, ess=8000)


def test_a_joint_prior_gives_the_closed_form(result):
    assert all(within_errors(result, *own) for own in zip("ab", CENTRE, SPREAD.diagonal() ** 0.5, strict=True))
    evidence = stats.multivariate_normal(DESIGN @ MEAN, DESIGN @ COVARIANCE @ DESIGN.T + 0.25 * np.eye(6)).logpdf(
        DATA["y"]
    )
    assert result.log_evidence == pytest.approx(evidence, abs=0.05)


@pytest.mark.parametrize(
    "function",
    [
        unpacked,
        lambda x, k: k[0] + k[1] * np.asarray(x),
        lambda x, k: float(k[0]) + float(k[1]) * x,
        lambda x, k: sum(own * math.pow(x, power) for power, own in enumerate(k)),
    ],
)
def test_a_vector_has_its_elements_first(function, joint, tmp_path):
    model = koh.Model(function, parameters={"k": koh.MultivariateNormal(MEAN, COVARIANCE)}, workers=1)
    calibration = koh.Calibration(model, DATA, noise=0.5)
    assert float(calibration.log_posterior({"k[0]": 1, "k[1]": 2})) == pytest.approx(
        float(joint.log_posterior({"a": 1, "b": 2}))
    )
    if function is unpacked:
        (result := run(calibration, ess=400)).save(tmp_path / "result.nc")
        loaded = koh.load(tmp_path / "result.nc", model=function)
        assert loaded.predict().equals(result.predict()) and loaded.derive(s=lambda k: k[0] + k[1]).equals(
            result.derive(s=lambda k: k.sum(0))
        )
        values = {"k[0]": 1, "k[1]": 2}
        assert loaded._fit.posterior.space.log_prior(torch.tensor([[1.0, 2.0]]).double()) == calibration.log_posterior(
            values
        ) - calibration.log_likelihood(values)


def test_the_questions_have_their_closed_forms(joint, result):
    weights, ess = np.array([1, 2.0]), result._fit.diagnostics.ess_bulk.min()
    mean, sd = weights @ CENTRE, np.sqrt(weights @ SPREAD @ weights)
    table = result.derive(end=lambda a, b: a + 2 * b, again=lambda a, b: math.fsum([a, b, b]))
    assert list(table.columns) == list(result.summary().columns) and np.allclose(table.loc["end"], table.loc["again"])
    assert abs(table["mean"]["end"] - mean) < 4 * sd / ess**0.5 and table["map"]["end"] == pytest.approx(mean, abs=1e-4)
    for component, noise in (("process", 0), ("observation", 0.5)):
        row = result.exceedance({"x": [2.0]}, mean + 0.5, component).iloc[0]
        assert abs(row["probability"] - stats.norm.sf(0.5 / np.hypot(sd, noise))) < 4 * row["error"] < 0.03
    before = joint.prior_predict({"x": [2.0]}, "observation").iloc[0]
    assert before["mean"] == pytest.approx(weights @ MEAN, abs=0.05) and before["sd"] == pytest.approx(
        np.sqrt(weights @ COVARIANCE @ weights + 0.25), rel=0.05
    )
    with pytest.raises(koh.InputError, match="takes 'c'"):
        result.derive(wrong=lambda c: c)


def test_the_prior_expects_the_discrepancy_unconditioned():
    model = koh.Model(line, parameters={"a": koh.Normal(0, 0.3), "b": 0})
    table = koh.Calibration(model, DATA, discrepancy=koh.Discrepancy(priors={"sd": 0.4})).prior_predict()
    np.testing.assert_allclose(table[["mean", "sd"]], np.tile([0, 0.5], (6, 1)), atol=0.03)


def test_a_constraint_renormalises_the_prior_and_shields_the_model():
    def guarded(x, a, b):
        assert (a > b).all()
        return a + b * x

    model = koh.Model(
        guarded, parameters={"a": koh.Uniform(0, 3), "b": koh.Uniform(0, 3)}, constraint=lambda a, b: 0 < b < a
    )
    result = run(koh.Calibration(model, DATA, noise=0.5))
    a, b = np.meshgrid(*[(np.arange(600) + 0.5) / 200] * 2)
    weights = (
        np.exp(stats.norm(line(X, a[..., None], b[..., None]), 0.5).logpdf(DATA["y"]).sum(-1))
        * (np.sign(a - b) + 1)
        / a.size
    )
    evidence, weights = np.log(weights.sum()), weights / weights.sum()
    assert within_errors(result, "b", (weights * b).sum(), np.sqrt((weights * b**2).sum() - (weights * b).sum() ** 2))
    assert result.log_evidence == pytest.approx(evidence, abs=0.06) and not result.warnings
    assert result._fit.posterior.simulator.first_error is None and np.isfinite(result.summary()["map"]).all()
    assert (design := koh.design(model, DATA, 40)).eval("a > b").all() and len(design) == 40
    with pytest.raises(koh.InputError, match="draws from the priors meet the constraint"):
        koh.Model(line, parameters=model.parameters, constraint=lambda a, b: a == b)


def test_a_constraint_holds_in_every_group_and_in_a_new_one():
    result = run(koh.Calibration(sloped(constraint=lambda b: b > 9.8), specimens(3, 4), group="id", noise=0.3), ess=400)
    table = result.derive(slope=lambda b: b, ratio=lambda b_sd, b_mean: b_sd / b_mean)
    assert list(table.index) == ["slope[S0]", "slope[S1]", "slope[S2]", "slope[new]", "ratio"]
    assert result.converged and not result.warnings and (table["lower"][:4] > 9.8).all()


def test_half_the_data_as_a_prior_gives_the_posterior_of_all():
    x = np.tile(np.linspace(0.1, 1, 4), 2)
    y, priors = (
        2 * x / (1 + x) + np.random.default_rng(0).normal(0, 0.1, 8),
        {"v": koh.Uniform(0, 20), "k": koh.LogNormal(0, 1.5)},
    )

    def saturating(x, v, k):
        return v * x / (k + x)

    def calibrated(parameters, rows):
        return run(
            koh.Calibration(koh.Model(saturating, parameters=parameters), {"x": x[rows], "y": y[rows]}, noise=0.1),
            ess=8000,
        )

    first, whole = calibrated(priors, slice(4)), calibrated(priors, slice(8)).summary()
    assert stats.skew(first.samples["k"].ravel()) > 1
    second = calibrated({("k", "v"): first.as_prior(["v", "k"])}, slice(4, 8)).summary().loc[["v", "k"]]
    assert (
        (second[["mean", "sd", "median"]] - whole[["mean", "sd", "median"]]).abs().max(axis=1) < 0.15 * whole["sd"]
    ).all()
    assert first.as_prior("v").support == (0, 20)


def test_a_prior_that_fits_badly_says_so(recwarn):
    model = koh.Model(lambda a, b: torch.sin(12 * a) - b, parameters={"a": koh.Uniform(0, 6), "b": koh.Normal(0, 1)})
    result = run(koh.Calibration(model, {"y": [0.0]}, noise=0.05))
    with pytest.warns(koh.CalibrationWarning, match="badly"):
        result.as_prior(["a", "b"])


def test_a_constraint_on_many_separate_groups_is_renormalised():
    parameters = dict.fromkeys("ab", koh.PerGroup(koh.Uniform(0, 20)))
    model = koh.Model(line, parameters=parameters, constraint=lambda a, b: a < b)
    space = koh.Calibration(model, specimens(30, 3), group="id", noise=0.3)._posterior.space
    draws = space.sample(200, np.random.default_rng(0))
    assert math.log(space.constraint_share) == pytest.approx(-30 * math.log(2), abs=0.05)
    assert (draws[:, :30] < draws[:, 30:]).all() and abs(draws[:, :30].mean() - 20 / 3) < 4 * 20 / (18 * 6000) ** 0.5
