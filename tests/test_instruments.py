"""Limits, logarithms, heavy tails, complex values and dates, against quadrature and against doing it by hand."""

import numpy as np
import pandas as pd
import pytest
import torch
from experiments import MATERN, line, run, typical_values, within_errors
from scipy import stats

import torchkoh as koh

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
X = np.linspace(0, 4, 10)
Y = 3 - 0.6 * X + np.random.default_rng(3).normal(0, 0.4, 10)
LIMITS = np.where(X < 3, 1.6, 1.2)
SIDES = (Y > 2.9).astype(int) - (Y < LIMITS)
CELLS = [{-1: f"ND<{limit}", 0: value, 1: ">2.9"}[side] for value, limit, side in zip(Y, LIMITS, SIDES, strict=True)]
SHOWN = np.select([SIDES < 0, SIDES > 0], [LIMITS, 2.9], Y)
SLOPE = koh.Model(line, parameters={"a": 3.0, "b": koh.Uniform(-2.5, 1)})
GRID = np.linspace(-2.5, 1, 71)


def moments(log_densities):
    weights = np.exp(log_densities - log_densities.max())
    mean = np.average(GRID, weights=weights)
    return mean, np.sqrt(np.average((GRID - mean) ** 2, weights=weights))


def censored_gaussian(mean, covariance):
    seen, hidden = SIDES == 0, SIDES != 0
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, hidden)]).T
    rest = covariance[np.ix_(hidden, hidden)] - gain @ covariance[np.ix_(seen, hidden)]
    gaps = SIDES[hidden] * (mean[hidden] + gain @ (Y - mean)[seen] - SHOWN[hidden])
    chance = stats.multivariate_normal(
        cov=rest * np.outer(SIDES[hidden], SIDES[hidden]), seed=0, abseps=1e-9, releps=1e-3, maxpts=20_000
    ).cdf(gaps)
    return stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(Y[seen]) + np.log(
        max(chance, 1e-300)
    )


@pytest.mark.parametrize(("name", "distribution"), [("normal", stats.norm), ("student", stats.t(4))])
def test_limits_are_exact_under_type_a(name, distribution):
    assert (SIDES < 0).sum() > 2 and (SIDES > 0).any()
    calibration = koh.Calibration(SLOPE, {"x": X, "y": CELLS}, noise=koh.Noise(0.4, distribution=name))
    scores = (SHOWN - line(X, 3, GRID[:, None])) / 0.4
    exact = np.where(SIDES == 0, distribution.logpdf(scores) - np.log(0.4), distribution.logcdf(-SIDES * scores)).sum(1)
    np.testing.assert_allclose(calibration.log_likelihood({"b": GRID}), exact)
    density, point = calibration.density(), np.array([[0.3]])
    np.testing.assert_allclose(density.gradient(point)[1], density._differences(point, True)[1], rtol=1e-5)
    result = run(calibration)
    assert within_errors(result, "b", *moments(exact)) and result.leave_one_out()["covered"][SIDES != 0].all()


@pytest.mark.parametrize("drifts", [False, True])
def test_limits_equal_quadrature_beside_a_covariance(drifts):
    gaps = np.abs(X[:, None] - X)
    if drifts:
        options, others, covariance = (
            {"noise": koh.Noise(0.4, autocorrelated="x")},
            {"noise.length": 1.0},
            0.16 * np.exp(-gaps),
        )
    else:
        options, others = {"noise": 0.4, "discrepancy": koh.Discrepancy(priors={"length": 1.5, "sd": 0.6})}, {}
        covariance = 0.16 * np.eye(10) + 0.36 * MATERN["matern52"](gaps / 1.5)
    calibration = koh.Calibration(SLOPE, {"x": X, "y": CELLS}, **options)
    exact = np.array([censored_gaussian(line(X, 3, slope), covariance) for slope in GRID])
    ours = calibration.log_likelihood({"b": GRID, **others}).numpy()
    assert np.abs(ours - exact)[exact > exact.max() - 10].max() < 0.02
    assert float(calibration.log_likelihood({"b": GRID[40], **others})) == pytest.approx(ours[40], abs=1e-12)
    density = calibration.density()
    point = np.full((1, density.dimension), 0.2)
    np.testing.assert_allclose(density.gradient(point)[1], density._differences(point, True)[1], rtol=0.01, atol=0.01)
    if not drifts:
        assert within_errors(result := run(calibration), "b", *moments(exact)) and result.verdict().trustworthy


def decay(x, a, b):
    return torch.exp(torch.as_tensor(a + b * x))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"simulations": 20},
        {"discrepancy": True},
        {"simulations": 20, "surrogate": koh.Surrogate(outputs="basis"), "discrepancy": True},
    ],
    ids="ABCD",
)
def test_the_transform_equals_taking_logarithms_by_hand(options):
    priors = {"a": koh.Uniform(2, 4), "b": koh.Uniform(-1, 0)}
    cells = [
        f"{'<>'[int(side > 0)]}{np.exp(own)}" if side else np.exp(own) for own, side in zip(SHOWN, SIDES, strict=True)
    ]
    ours = koh.Calibration(koh.Model(decay, parameters=priors), {"x": X, "y": cells}, transform="log", **options)
    by_hand = koh.Calibration(koh.Model(line, parameters=priors), {"x": X, "y": CELLS}, **options)
    values = typical_values(by_hand._posterior)
    first, second = (own._posterior.log_likelihood(values) for own in (ours, by_hand))
    np.testing.assert_allclose(first, second - Y[SIDES == 0].sum(), rtol=1e-4)


def test_predictions_and_comparisons_are_in_the_users_units():
    priors, data = {"a": koh.Uniform(2, 4), "b": koh.Uniform(-1, 0)}, {"x": X, "y": np.exp(Y)}
    ours = run(koh.Calibration(koh.Model(decay, parameters=priors), data, transform={"y": "log"}, noise=0.4))
    by_hand = run(koh.Calibration(koh.Model(line, parameters=priors), {"x": X, "y": Y}, noise=0.4))
    assert ours.log_evidence == pytest.approx(by_hand.log_evidence - Y.sum(), abs=0.05)
    first, second = (own.predict({"x": [1.0]}, "observation").iloc[0] for own in (ours, by_hand))
    exact = stats.lognorm(second["sd"], scale=np.exp(second["mean"]))
    np.testing.assert_allclose(
        first[["mean", "sd", "lower", "upper"]].astype(float),
        [exact.mean(), exact.std(), *exact.interval(0.95)],
        rtol=0.02,
    )
    assert ours.predict_covariance({"x": [1.0]}, "observation")[0, 0] == pytest.approx(first["sd"] ** 2)
    assert (
        abs(ours.predict_draws({"x": [1.0]}, "observation", seed=0).mean() - first["mean"])
        < 4 * first["sd"] / 1000**0.5
    )
    assert ours.exceedance({"x": [1.0]}, first["upper"], "observation")["probability"][0] == pytest.approx(
        0.025, abs=0.002
    )
    left_out = ours.leave_one_out()
    np.testing.assert_allclose(left_out["measured"], data["y"])
    np.testing.assert_allclose(left_out["log_density"], by_hand.leave_one_out()["log_density"] - Y, atol=0.1)
    plain = run(koh.Calibration(koh.Model(decay, parameters=priors), data))
    table = koh.compare({"log": ours, "plain": plain}).table
    assert table["log_evidence"]["log"] == ours.log_evidence > table["log_evidence"]["plain"]
    with pytest.raises(koh.InputError, match=r"row 2: 'y' is 0, which has no logarithm.*<0.05"):
        koh.Calibration(SLOPE, {"x": [1, 2], "y": [1, 0]}, transform="log")


@pytest.mark.parametrize("function", [line, lambda x, a, b: a + b * np.asarray(x)], ids=["torch", "numpy"])
def test_heavy_tails_beside_a_discrepancy_equal_quadrature(function):
    """With a huge length the bias is one offset, which quadrature can integrate."""
    x, y = np.linspace(0, 4, 24), 3 - 0.6 * np.linspace(0, 4, 24) + 0.5 * np.random.default_rng(0).standard_t(4, 24)
    y[20] += 12
    bias, model = koh.Discrepancy(priors={"length": 1e6, "sd": 0.5}), koh.Model(function, parameters=SLOPE.parameters)
    result = run(
        koh.Calibration(model, {"x": x, "y": y}, noise=koh.Noise(0.5, distribution="student"), discrepancy=bias),
        ess=1000,
    )
    offsets = np.linspace(-2.5, 2.5, 201)
    each = stats.t(4, scale=0.5).logpdf(y - line(x, 3 + offsets[:, None], GRID[:, None, None]))
    joint = np.exp(each.sum(2) + stats.norm(0, 0.5).logpdf(offsets))
    assert result.converged and within_errors(result, "b", *moments(np.log(joint.sum(1))))
    left_out = np.log(joint.sum() / (joint[..., None] / np.exp(each)).sum((0, 1)))
    np.testing.assert_allclose(result.leave_one_out()["log_density"], left_out, atol=0.1)


def impedance(w, r, c):
    return r / (1 + 1j * w * r * c)


W = np.geomspace(0.1, 10, 8)
Z = impedance(W, 2, 0.5) + 0.01


@pytest.mark.parametrize(
    ("outputs", "columns"),
    [
        (["Z"], {"Z": Z}),
        (["Z"], {"Re(Z)": Z.real, "-Im(Z)": -Z.imag}),
        (["Zre", "Zim"], {"Zre": Z.real, "Zim": Z.imag}),
    ],
)
@pytest.mark.parametrize(
    "function", [impedance, lambda w, r, c: impedance(np.asarray(w), r, c)], ids=["torch", "numpy"]
)
def test_complex_values_are_two_outputs(outputs, columns, function):
    model = koh.Model(function, parameters={"r": koh.Uniform(0, 5), "c": koh.Uniform(0, 2)}, outputs=outputs)
    values, exact = {"r": 2.1, "c": 0.5}, impedance(W, 2.1, 0.5)
    for relative in [False, True][: 3 - len(outputs)]:
        calibration = koh.Calibration(model, {"w": W, **columns}, noise=koh.Noise(0.1, relative=relative))
        normal = stats.norm(0, 0.1 * np.abs(exact) ** relative)
        assert float(calibration.log_likelihood(values)) == pytest.approx(
            normal.logpdf([(Z - exact).real, (Z - exact).imag]).sum()
        )


def test_dates_are_seconds_since_the_first_also_after_loading(tmp_path):
    model = koh.Model(line, parameters={"a": koh.Normal(0, 10), "b": koh.Normal(0, 1e-2)})
    (tmp_path / "log.csv").write_text("x,y\n2020-01-01 02:00,3\n2020-01-01 00:00,1\n2020-01-01 01:00,2\n")
    run(koh.Calibration(model, tmp_path / "log.csv", noise=0.001), ess=400).save(tmp_path / "result.nc")
    result = koh.load(tmp_path / "result.nc", model=line)
    for asked in (["2020-01-01 04:00"], pd.to_datetime(["2020-01-01 04:00"]), [4 * 3600]):
        table = result.predict({"x": asked})
        assert table["x"][0] == pd.Timestamp("2020-01-01 04:00") and table["mean"][0] == pytest.approx(5, abs=0.01)


def test_an_sd_beside_a_value_is_its_noise():
    calibration = koh.Calibration(SLOPE, {"x": [0, 1], "y": ["3.1 ± 0.1", "2.0 ± 0.3"]})
    assert float(calibration.log_likelihood({"b": -0.5})) == pytest.approx(
        stats.norm([3, 2.5], [0.1, 0.3]).logpdf([3.1, 2]).sum()
    )
    with pytest.raises(koh.InputError, match="row 2: 'y' has no sd"):
        koh.Calibration(SLOPE, {"x": [0, 1], "y": ["3.1 ± 0.1", "2.0"]})


def test_each_group_may_have_a_clock_of_its_own():
    model = koh.Model(line, parameters={"a": koh.Normal(0, 10), "b": koh.Normal(0, 1e-2)})
    tables = [{"x": [f"2020-01-{day} {hour}:00" for hour in (10, 11, 12)], "y": [1, 2, 3]} for day in (20, 25)]
    with pytest.warns(koh.CalibrationWarning, match="origin='group'"):
        koh.Calibration(model, tables)
    result = run(koh.Calibration(model, tables, origin="group", noise=0.001), ess=400)
    for asked in ({"x": ["2020-01-25 14:00"], "group": [1]}, {"x": [4 * 3600]}, {"x": pd.to_timedelta(["4h"])}):
        assert result.predict(asked)[["x", "mean"]].iloc[0].tolist() == pytest.approx([4 * 3600, 5], abs=0.01)
    with pytest.raises(koh.InputError, match="seconds since the start"):
        result.predict({"x": ["2020-01-25 14:00"]})
