"""Leave-one-out checks of the measurements and of the runs, and the shares of the predictive variance."""

from dataclasses import replace

import numpy as np
import pytest
from problems import reference_case
from scipy import stats
from twins import members, twins

import torchkoh as koh
from torchkoh.analysis.leave_one_out import conditionals
from torchkoh.analysis.noise_checks import gross
from torchkoh.arrays import as_tensor
from torchkoh.inference.fit import Fit
from torchkoh.inference.pareto import smooth_rows, smoothed_log_weights
from torchkoh.observations.distributions import Gaussian, StudentT
from torchkoh.observations.mixtures import Mixtures

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
X = np.linspace(0.1, 1, 20)
NOISE = np.random.default_rng(0).standard_normal(len(X))
LINE = koh.Model(lambda x, a: a * x, parameters={"a": koh.Normal(2, 1)})
LAYOUTS = {
    "A-gaps": ("A", {"layout": "replicates apart", "noise": {"u": "s"}}),
    "B-shared": ("B", {"layout": "replicates", "sharing": "shared", "noise": 0.3}),
    "B-modular": ("B", {"fit": "modular", "layout": "random replicates apart gaps"}),
    "C-columns": ("C", {"layout": "replicates", "noise": {"u": "s", "v": "r"}, "sharing": "shared"}),
    "D-everything": ("D", {"layout": "replicates apart gaps", "noise": {"u": "s"}}),
    "D-unmeasured": ("D", {"layout": "unmeasured"}),
}


def with_draws(calibration, values):
    """A result made of given draws, (draws, unknowns)."""
    return koh.Result(Fit(calibration._posterior, values[None], None, None, True, [], None, {}, {}, {}))


def gathered(calibration, values):
    places, centres, scales = map(np.concatenate, zip(*conditionals(calibration._posterior, values), strict=True))
    return centres[places.argsort()], scales[places.argsort()]


def said(result, level):
    return " ".join(finding.text for finding in result.verdict().findings if finding.level == level)


@pytest.mark.parametrize("case", LAYOUTS)
def test_conditionals_and_variances_equal_the_dense_ones(case):
    pair = twins(LAYOUTS[case][0], **LAYOUTS[case][1])
    draws = pair.draws(2)
    values = np.column_stack(list(draws.values()))
    centres, scales = gathered(pair.calibration, values)
    for index, member in enumerate(members(draws)):
        points, covariance = pair.dense.joint(member)
        precision, kept = np.linalg.inv(covariance), (points["role"] == "observation").to_numpy()
        mean = points["value"] - precision @ (points["value"] - points["mean"]) / precision.diagonal()
        np.testing.assert_allclose(centres[:, index], mean[kept], rtol=1e-5)
        np.testing.assert_allclose(scales[:, index], precision.diagonal()[kept] ** -0.5, rtol=1e-5)
    result = with_draws(pair.calibration, values)
    shares = result.variance_shares()
    np.testing.assert_allclose(shares["variance"], result.predict(component="observation")["sd"] ** 2, rtol=1e-6)
    assert (shares.iloc[:, -4:] >= 0).all(axis=None) and np.allclose(shares.iloc[:, -4:].sum(axis=1), 1)


def test_each_share_is_the_variance_of_its_own_part_of_the_error():
    pair, new = twins("D", outputs=["u"], noise=0.2), {"x": [0.3], "z": [33.0]}
    member, table = members(pair.draws(1))[0], pair.dense.experiments.iloc[:1].assign(**new)
    points, whole = pair.dense.joint(member, table, "observation")
    surrogate = replace(pair.dense, discrepancy=None).joint(member, table, "observation")[1]
    noise, error = np.diag(points["noise"] ** 2), np.append(-np.linalg.solve(whole[:-1, :-1], whole[:-1, -1]), 1)
    expected = [0, *(error @ part @ error for part in (surrogate - noise, whole - surrogate, noise))]
    found = with_draws(pair.calibration, np.array([list(member.values())])).variance_shares(new).iloc[0]
    np.testing.assert_allclose(found.iloc[-4:].astype(float) * found["variance"], expected, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"discrepancy": koh.Discrepancy(outputs="correlated")},
        {"noise": koh.Noise(covariance=0.05 * np.eye(7) + 0.02)},
        {"noise": koh.Noise(distribution="student", relative=True)},
    ],
)
def test_a_conditional_density_is_a_ratio_of_likelihoods(options):
    model = koh.Model(lambda x, a: (a * x, a + x), parameters={"a": koh.Normal(2, 1)}, outputs=["u", "v"])
    table = {"x": [0.2, 0.5, 0.5, 1], "u": [0.5, np.nan, 0.9, 2.2], "v": [2.1, 2.7, 2.4, 3.3]}
    whole = koh.Calibration(model, table, **options)
    values = {name: float(prior.quantile(0.6)) for name, prior in whole.priors.items()}
    if whole._posterior.problem.observation.covariance is not None:
        options = {"noise": koh.Noise(covariance=0.05 * np.eye(6) + 0.02)}
    rest = koh.Calibration(model, table | {"v": [2.1, np.nan, 2.4, 3.3]}, **options)
    rest._posterior = rest._posterior.with_problem(
        replace(rest._posterior.problem, scales=whole._posterior.problem.scales)
    )
    found = with_draws(whole, np.array([list(values.values())] * 50)).leave_one_out().set_index(["output", "row"])
    expected = float(whole.log_likelihood(values) - rest.log_likelihood(values))
    assert found.loc[("v", 1), "log_density"] == pytest.approx(expected)


@pytest.mark.parametrize("biased", [False, True])
def test_leave_one_out_equals_the_conjugate_answer(biased):
    x, y = X[::4].repeat(2), 2 * X[::4].repeat(2) + 0.2 * NOISE[:10]
    discrepancy = biased and koh.Discrepancy(kernel="sqexp", priors={"length": 0.3, "sd": 0.25})
    table = koh.Calibration(LINE, {"x": x, "y": y}, noise=0.2, discrepancy=discrepancy).run(seed=0).leave_one_out()
    covariance = np.outer(x, x) + 0.04 * np.eye(10) + biased * 0.25**2 * np.exp(-0.5 * ((x - x[:, None]) / 0.3) ** 2)
    precision = np.linalg.inv(covariance)
    exact = stats.norm(y - precision @ (y - 2 * x) / precision.diagonal(), precision.diagonal() ** -0.5)
    expected = np.column_stack([exact.mean(), exact.std(), *exact.interval(0.95)])
    np.testing.assert_allclose(table[["mean", "sd", "lower", "upper"]], expected, atol=0.025)
    np.testing.assert_allclose(table["log_density"], exact.logpdf(y), atol=0.08)
    assert table["covered"].equals(table["measured"].between(table["lower"], table["upper"]))
    assert table["pareto_k"].max() < 0.7


@pytest.mark.parametrize("biased", [False, True])
def test_a_basis_gives_what_its_dense_form_does(biased):
    a, x = (part.ravel() for part in np.meshgrid(np.linspace(1, 3, 7), X, indexing="ij"))
    runs = {"x": x, "a": a, "u": np.sin(a * x), "v": np.exp(-a * x)}
    table = {"x": X[::2], "u": np.sin(2 * X[::2]) + 0.02 * NOISE[:10], "v": np.exp(-2 * X[::2]) + 0.02 * NOISE[10:]}
    model = koh.Model(parameters={"a": koh.Uniform(1, 3)}, outputs=["u", "v"])
    options = {"simulations": runs, "surrogate": koh.Surrogate(outputs="basis", components=1), "discrepancy": biased}
    low_rank, dense = (
        koh.Calibration(model, table, noise=noise, **options)
        for noise in (0.02, koh.Noise(covariance=4e-4 * np.eye(20)))
    )
    values = np.column_stack([prior.quantile(np.linspace(0.48, 0.52, 30)) for prior in low_rank.priors.values()])
    np.testing.assert_allclose(gathered(low_rank, values), gathered(dense, values), rtol=1e-4)
    results = [with_draws(calibration, values) for calibration in (low_rank, dense)]
    np.testing.assert_allclose(*(result.variance_shares().iloc[:, -4:] for result in results), atol=0.002)
    assert results[0].validate_surrogate()["coverage"].min() > 0.8 and results[0].verdict().trustworthy


def test_a_hundred_thousand_rows():
    generator = np.random.default_rng(0)
    x = generator.random(100_000)
    y = 2 * x + generator.standard_normal(len(x))
    draws = generator.normal(x @ y / (x @ x), (x @ x) ** -0.5, (1000, 1))
    table = with_draws(koh.Calibration(LINE, {"x": x, "y": y}, noise=1), draws).leave_one_out()
    assert table["covered"].mean() == pytest.approx(0.95, abs=0.003) and table["pareto_k"].notna().all()
    np.testing.assert_allclose(table["log_density"], stats.norm.logpdf(y, draws.mean() * x), atol=0.01)


def test_smoothing_many_rows_equals_smoothing_each():
    log_weights = np.random.default_rng(0).standard_t(5, (40, 500))
    log_weights[0], log_weights[1] = 0, log_weights[1].round()
    log_weights[2, 0], log_weights[3, 0], log_weights[4, 20:], log_weights[5] = np.nan, np.inf, -np.inf, -np.inf
    smoothed, shapes = smooth_rows(log_weights)
    for row, own, shape in zip(log_weights, smoothed, shapes, strict=True):
        expected = smoothed_log_weights(row)
        assert np.allclose(own, expected[0], equal_nan=True) and shape == pytest.approx(expected[1])


@pytest.mark.parametrize("degrees", [None, 4.0])
def test_quantiles_of_mixtures(degrees):
    weights, centres, scales = np.array([[[0.9, 0.1]] * 2, [[0, 30], [1, 1.01]], [[1, 0.1], [2, 2.02]]])
    points = (
        Mixtures(
            *map(as_tensor, (centres.T, scales.T)), StudentT(degrees) if degrees else Gaussian(), as_tensor(weights.T)
        )
        .quantile(0.975)
        .numpy()
    )
    levels = (stats.t(degrees) if degrees else stats.norm).cdf((points[:, None] - centres) / scales)
    np.testing.assert_allclose((weights * levels).sum(1), 0.975, atol=3e-5)


def test_outliers_are_named_until_the_noise_allows_for_them():
    table = {"x": X, "y": 2 * X + 0.05 * NOISE + 1.5 * np.isin(np.arange(20), [4, 13])}
    plain, robust = (
        koh.Calibration(LINE, table, noise=noise).run(seed=0, ess=400)
        for noise in (None, koh.Noise(distribution="student"))
    )
    assert "row(s) 5, 14" in said(plain, "caution") and 'Noise(distribution="student")' in said(plain, "caution")
    assert robust.verdict().level == "good"


@pytest.mark.parametrize("count", [8, 20, 200])
def test_noise_seldom_looks_like_an_outlier(count):
    assert sum(gross(row, 0.002).any() for row in np.random.default_rng(0).standard_normal((500, count))) <= 4


def emulated(function, count, **settings):
    x, a = stats.qmc.LatinHypercube(2, seed=0).random(count).T
    model = koh.Model(parameters={"a": koh.Uniform(0, 1)})
    return koh.Calibration(
        model,
        {"x": X[::2], "y": function(X[::2], 0.5) + 0.01 * NOISE[::2]},
        simulations={"x": x, "a": a, "y": function(x, a)},
        surrogate=koh.Surrogate(fit="modular", **settings),
        noise=0.01,
    ).run(seed=0, ess=400)


def test_a_surrogate_is_faulted_only_for_errors_where_the_posterior_lies():
    def rippled(centre):
        return lambda x, a: x + 3 * a + 0.15 * np.sin(40 * x) * np.exp(-(((a - centre) / 0.08) ** 2))

    settings = {"nugget": 1e-4, "priors": {"length_x": 2.0, "length_theta": 1.0, "sd": 1.0}}
    near, far = (emulated(rippled(centre), 100, **settings) for centre in (0.5, 1.0))
    assert "overconfident" in near.warnings[0] and "overconfident" in said(near, "problem")
    overall, local = far.validate_surrogate()["standardized_error"]
    assert not far.warnings and overall > 1.5 > local


def test_a_rough_surrogate_is_warned_of():
    result = emulated(lambda x, a: np.sin(9 * x) + 3 * a, 10)
    assert any("too rough" in text and "Add runs" in text for text in result.warnings)


def test_a_surrogate_that_adds_half_the_variance_earns_a_caution_and_loading_keeps_its_checks(tmp_path):
    result = reference_case("cobb-B").run(seed=0, ess=400)
    assert not result.warnings and result.verdict().level == "caution" and "more runs" in said(result, "caution")
    result.save(tmp_path / "result.nc")
    assert koh.load(tmp_path / "result.nc").validate_surrogate().equals(result.validate_surrogate())
    assert {"Surrogate", "Leave-one-out predictions", "Sources of uncertainty"} <= set(result.report().splitlines())


def test_what_cannot_be_checked_says_why(tmp_path):
    result = koh.Calibration(LINE, {"x": X, "y": 2 * X + NOISE}).run(seed=0, ess=400)
    with pytest.raises(koh.InputError, match="no surrogate"):
        result.validate_surrogate()
    result.save(tmp_path / "result.nc")
    bare = koh.load(tmp_path / "result.nc")
    assert "not checked" in bare.report()
    for check in (bare.leave_one_out, bare.variance_shares, lambda: koh.compare([result, bare])):
        with pytest.raises(koh.InputError, match="need"):
            check()
