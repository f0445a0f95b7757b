"""Predictions against the dense calculation, at draws that are given and not sampled."""

import itertools
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from twins import SPECIAL, SURROGATE_ONLY, members, twins

import torchkoh as koh
from torchkoh.gp.algebra import sample_gaussian
from torchkoh.posterior import prediction

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
NEW = pd.DataFrame({"x": [0.3, 0.7, 0.3], "z": [18.0, 33, 18], "s": [0.2, 0.6, 0.4], "r": [1.0, 2, 3]})


def result_at(calibration, draws):
    """A result whose posterior is these draws."""
    values = np.column_stack([draws[name] for name in calibration.names])
    fit = SimpleNamespace(posterior=calibration._posterior, names=calibration.names, thinned=lambda most: values[:most])
    return koh.Result(fit)


def components(kind):
    return [name for name in prediction.COMPONENTS if kind in "CD" or name != "discrepancy"]


def mixture(pair, draws, new, component):
    """The members' means and sds, and the covariance of their mixture."""
    gaussians = [pair.dense.predict(member, new, component) for member in members(draws)]
    means, covariances = map(np.array, zip(*gaussians, strict=True))
    sds = np.sqrt(covariances.diagonal(axis1=1, axis2=2).clip(0))
    return means, sds, covariances.mean(0) + np.cov(means.T, ddof=0)


def assert_equals_dense(pair, wanted, count=2):
    """Predict at new inputs, of which one is repeated, and at a measured one."""
    new = pd.concat([NEW, pair.dense.experiments[:1]], ignore_index=True)[[*pair.dense.inputs, "s", "r"]]
    draws = pair.draws(count)
    result = result_at(pair.calibration, draws)
    for component in wanted:
        means, sds, covariance = mixture(pair, draws, new, component)
        frame, spread = result.predict(new, component), np.sqrt(covariance.diagonal())
        np.testing.assert_allclose(frame["mean"], means.mean(0), rtol=1e-6, atol=1e-7)
        np.testing.assert_allclose(frame["sd"], spread, rtol=1e-5, atol=1e-9)
        error = np.abs(result.predict_covariance(new, component) - covariance)
        assert (error <= 1e-5 * np.outer(spread, spread) + 1e-18).all()
        for end, level in (("lower", 0.025), ("upper", 0.975)):
            if sds.any():
                np.testing.assert_allclose(stats.norm.cdf(frame[end], means, sds).mean(0), level, atol=2e-5)
            else:
                np.testing.assert_allclose(frame[end], np.quantile(means, level, axis=0))


@pytest.mark.parametrize("kind", "ABCD")
@pytest.mark.parametrize(
    "options",
    [{}, {"outputs": ["u"]}, {"sharing": "shared", "ard": False, "standardize": False, "noise": 0.3}],
    ids=str,
)
def test_every_component_equals_dense(kind, options):
    assert_equals_dense(twins(kind, **options), components(kind), 3)


@pytest.mark.parametrize("kind", "ABCD")
@pytest.mark.parametrize("name", SPECIAL)
def test_special_problems_equal_dense(kind, name):
    assert_equals_dense(twins(kind, **SPECIAL[name]), ["model", "observation"] if kind == "D" else ["observation"])


@pytest.mark.parametrize(("name", "kind"), list(zip(SURROGATE_ONLY, itertools.cycle("BD"))))
def test_nuggets_and_modular_fits_equal_dense(kind, name):
    assert_equals_dense(twins(kind, **SURROGATE_ONLY[name]), components(kind))


@pytest.mark.parametrize("kind", "ABCD")
def test_joint_draws_have_the_dense_moments(kind):
    pair, count = twins(kind, layout="apart", noise={"u": "s"}), 3000
    draws = pair.draws(3)
    result = result_at(pair.calibration, draws)
    for component in components(kind):
        means, _, covariance = mixture(pair, draws, NEW, component)
        drawn, spread = result.predict_draws(NEW, component, draws=count, seed=0), np.sqrt(covariance.diagonal())
        assert drawn.shape == (count, 6)
        assert (np.abs(drawn.mean(0) - means.mean(0)) < 4 * spread / count**0.5).all()
        assert (np.abs(np.cov(drawn.T) - covariance) < 0.12 * np.outer(spread, spread)).all()
    first, again, other = (result.predict_draws(NEW, "observation", draws=5, seed=seed) for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).all()


def test_an_entry_known_to_rounding_leaves_the_other_draws_alone():
    covariance = torch.eye(4, dtype=torch.float64)
    covariance[0], covariance[:, 0] = -1e-17, -1e-17
    mean = covariance.new_zeros((5000, 4))
    drawn = sample_gaussian(mean, covariance.expand(5000, 4, 4), np.random.default_rng(0))
    np.testing.assert_allclose(np.cov(drawn.T), covariance, atol=0.06)


@pytest.mark.parametrize("kind", "ABCD")
def test_chunks_change_nothing(kind, monkeypatch):
    pair, generator = twins(kind, layout="apart", noise={"u": "s"}), np.random.default_rng(0)
    new = pd.DataFrame(generator.uniform([0, 10, 0.1], [1, 40, 1], (1100, 3)), columns=["x", "z", "s"])
    draws = pair.draws(3)
    result = result_at(pair.calibration, draws)
    whole, joint = result.predict(new, "observation"), result.predict_covariance(new[:9], "observation")
    means, _, covariance = mixture(pair, draws, new[-2:], "observation")
    np.testing.assert_allclose(whole["mean"][[1098, 1099, 2198, 2199]], means.mean(0), rtol=1e-6)
    np.testing.assert_allclose(whole["sd"][[1098, 1099, 2198, 2199]] ** 2, covariance.diagonal(), rtol=1e-5)
    monkeypatch.setattr(prediction, "_HELD_NUMBERS", 6 * 300)
    monkeypatch.setattr(prediction, "_WORKING_NUMBERS", 1)
    pd.testing.assert_frame_equal(result.predict(new, "observation"), whole, rtol=1e-6)
    np.testing.assert_allclose(result.predict_covariance(new[:9], "observation"), joint, rtol=1e-6)


def one_parameter(function, draws, **options):
    model = koh.Model(function, parameters={"a": koh.Normal(1, 1)})
    return result_at(koh.Calibration(model, {"x": [1, 2, 3], "y": [1, 2, 3]}, noise=0.1, **options), {"a": draws})


def test_a_model_that_integrates_along_its_inputs_is_not_cut(monkeypatch):
    monkeypatch.setattr(prediction, "_HELD_NUMBERS", 8)
    frame = one_parameter(lambda x, a: a * x.cumsum(-1), [1.0, 3.0]).predict({"x": np.ones(10)})
    np.testing.assert_allclose(frame["mean"], 2 * np.arange(1, 11))


def test_huge_draws_do_not_widen_the_other_end_of_the_interval():
    draws, x = np.random.default_rng(0).normal(0, 1, 1999), np.array([1.0, 6, 15])
    frame = one_parameter(lambda x, a: np.exp(a * x), draws).predict({"x": x}, "observation")
    for end, level in (("lower", 0.025), ("upper", 0.975)):
        reached = stats.norm.cdf(frame[end], np.exp(np.outer(draws, x)), 0.1).mean(0)
        np.testing.assert_allclose(reached, level, atol=1e-4)


def test_the_layout_and_the_default_inputs():
    pair = twins("C", layout="apart", noise={"u": "s"})
    result, measured = result_at(pair.calibration, pair.draws(2)), pair.dense.experiments
    frame = result.predict()
    assert list(frame) == ["x", "z", "output", "mean", "sd", "lower", "upper"]
    assert frame["output"].tolist() == ["u"] * 8 + ["v"] * 8
    pd.testing.assert_frame_equal(frame, result.predict(measured[["x", "z"]].to_numpy()))
    noise = np.sqrt(result.predict(component="observation")["sd"] ** 2 - frame["sd"] ** 2)[:8]
    known = measured["s"].where(measured["u"].notna())
    np.testing.assert_allclose(noise, known.fillna(known.median()))


@pytest.mark.parametrize("kind", "ABCD")
def test_a_model_without_inputs_gives_a_row_for_each_output(kind):
    pair = twins(kind, inputs=[])
    draws = pair.draws(2)
    result = result_at(pair.calibration, draws)
    np.testing.assert_allclose(result.predict()["mean"], mixture(pair, draws, NEW[:1], "process")[0].mean(0))
    assert result.predict({}).equals(result.predict())
    assert result.predict_draws(draws=3, seed=0).shape == (3, 2)


@pytest.mark.parametrize("kind", "AD")
def test_no_tensor_takes_the_default_device(kind):
    pair = twins(kind, **SPECIAL["everything"])
    result = result_at(pair.calibration, pair.draws(2))

    def everything():
        frame, drawn = result.predict(NEW, "observation"), result.predict_draws(NEW, draws=2, seed=0)
        return np.vstack([frame["lower"], drawn, result.predict_covariance(NEW, "observation")])

    with torch.device("meta"):
        inside = everything()
    np.testing.assert_array_equal(inside, everything())


@pytest.mark.parametrize("method", ["predict", "predict_covariance", "predict_draws"])
def test_warnings(method):
    pair = twins("D")
    surrogate = getattr(result_at(pair.calibration, pair.draws(2)), method)
    with pytest.warns(koh.CalibrationWarning, match="1 of 2 predictions have 'z' outside") as caught:
        surrogate({"x": 0.5, "z": [20, 90]}, draws=2)
    assert caught[0].filename == __file__
    with pytest.warns(koh.CalibrationWarning, match="outside the measured range") as caught:
        surrogate({"x": 0.5, "z": [20, 90]}, "discrepancy", draws=2)
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        surrogate({"x": 0.5, "z": 20}, draws=2)
    for component in ("model", "observation"):
        root = getattr(one_parameter(lambda x, a: a * x**0.5, [1.0, 2.0]), method)
        with pytest.warns(koh.CalibrationWarning, match="1 of 2 predictions are NaN"):
            root({"x": [1, -1]}, component)


@pytest.mark.parametrize(
    ("options", "method", "arguments", "cause"),
    [
        ({}, "predict", {"inputs": {"x": [1]}}, "no column 'z'"),
        ({}, "predict", {"inputs": {"x": [1], "z": [np.nan]}}, "'z' is empty"),
        ({}, "predict", {"inputs": np.ones((2, 3))}, "3 column"),
        ({}, "predict", {"component": "proces"}, "Did you mean 'process'"),
        ({}, "predict", {"component": "discrepancy"}, "no discrepancy"),
        ({}, "predict", {"draws": 0}, "draws"),
        ({}, "predict_draws", {"seed": -1}, "seed"),
        ({}, "predict_covariance", {"inputs": np.ones((5001, 2))}, "too large"),
        ({"noise": "s"}, "predict", {"inputs": NEW[["x", "z"]], "component": "observation"}, "column.s. 's'"),
        ({"noise": "s"}, "predict", {"inputs": NEW.assign(s=0), "component": "observation"}, "above zero"),
        ({"noise": "s", "layout": "unmeasured"}, "predict", {"component": "observation"}, "never measured"),
    ],
)
def test_bad_requests(options, method, arguments, cause):
    pair = twins("A", **options)
    with pytest.raises(koh.InputError, match=cause):
        getattr(result_at(pair.calibration, pair.draws(2)), method)(**arguments)


@pytest.mark.parametrize("degrees", [2.1, 2.5, 4.0])
def test_student_noise_is_predicted_exactly(degrees):
    model, noise = (
        koh.Model(lambda x, a: a * x, parameters={"a": koh.Normal(0, 1)}),
        koh.Noise(0.5, distribution="student", degrees=degrees),
    )
    result = result_at(koh.Calibration(model, {"x": [1.0], "y": [1.0]}, noise=noise), {"a": np.ones(20)})
    row, exact = result.predict({"x": [2.0]}, "observation").iloc[0], stats.t(degrees, 2, 0.5)
    np.testing.assert_allclose([row["sd"], row["lower"], row["upper"]], [exact.std(), *exact.interval(0.95)], rtol=1e-4)
    assert result.predict_covariance({"x": [2.0]}, "observation").item() == pytest.approx(exact.var())


def test_an_unmeasured_output_under_a_known_covariance_gets_a_remedy_that_works():
    model = koh.Model(lambda x, a: (a * x, a + x), parameters={"a": koh.Normal(0, 1)}, outputs=["u", "v"])
    table, noise = {"x": [1, 2], "u": [1, 2], "v": [np.nan] * 2}, koh.Noise(covariance=np.eye(2))
    result = result_at(koh.Calibration(model, table, noise=noise), {"a": np.ones(3)})
    with pytest.raises(koh.InputError, match=r"'v' was never measured.*Leave it out of the model's outputs"):
        result.predict(component="observation")
