"""The verdict's checks against independent answers, and its remedies as users would follow them."""

import re
import warnings
from dataclasses import replace
from string import Formatter

import audit
import audit_kinds as kinds
import numpy as np
import pytest
from scipy import stats
from test_validation import with_draws

import torchkoh as koh
from torchkoh.analysis.patterns import chance_of_pattern, pattern_findings
from torchkoh.analysis.pooling import _by_part, pooling_finding
from torchkoh.analysis.scores import Scores, residual_scores
from torchkoh.analysis.separate_modes import _split
from torchkoh.findings import not_converged
from torchkoh.remedies import PHRASES, REMEDIES

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
LINE = koh.Model(lambda x, a, b: a + b * x, parameters={"a": koh.Normal(0, 10), "b": koh.Normal(0, 10)})
SPRING = koh.Model(lambda x, k: k * x, parameters={"k": koh.Uniform(0, 20)})


def scores_of(values, *directions):
    rows, zeros = np.arange(len(values)), np.zeros(len(values))
    return Scores(rows, rows, zeros.astype(int), values, np.column_stack(directions), zeros + 1, zeros, 0)


def problem_of(model, table, **options):
    return koh.Calibration(model, table, **options)._posterior.problem


def found(result):
    return {finding.code: finding for finding in result.verdict().findings}


def at_most(share, count):
    return share + 4 * np.sqrt(share / count)


def test_the_test_of_groups_is_the_analysis_of_covariance():
    random = np.random.default_rng(0)
    x, y, codes = random.random(40), random.normal(size=40), random.integers(0, 5, 40)
    shared, apart = np.column_stack([x**0, x]), np.column_stack([x**0, x[:, None] * (codes[:, None] == range(5))])
    before, after = (np.linalg.lstsq(columns, y)[1][0] for columns in (shared, apart))
    expected = stats.f.sf((before - after) / 4 / (after / 34), 4, 34)
    assert scores_of(y, x**0, x).test(_by_part(x, codes)).chance == pytest.approx(expected)


@pytest.mark.parametrize("count", [6, 20, 200])
def test_noise_seldom_looks_like_a_pattern(count):
    random, rows = np.random.default_rng(0), np.arange(count)
    chances = [
        chance_of_pattern(scores_of(random.normal(size=count), x**0, x), rows, x) for x in random.random((600, count))
    ]
    assert np.mean(np.array(chances) < 0.03) < at_most(0.03, 600)


@pytest.mark.parametrize("labelled", [True, False])
def test_specimens_that_differ_are_noticed_and_identical_ones_are_not(labelled):
    random, x, which = np.random.default_rng(0), np.linspace(0.8, 1, 20).repeat(6), np.tile(np.arange(6), 20)
    problem = problem_of(SPRING, {"x": x, "y": random.normal(size=120)} | ({"id": which} if labelled else {}))

    def findings(sd, count):
        sets = random.normal(10, sd, (count, 6))[:, which] * x + random.normal(0, 0.3, (count, 120))
        return [own for y in sets if (own := pooling_finding(problem, scores_of(y, x))[0])]

    assert len(findings(0, 300)) <= 9
    differing = findings(1, 50)
    assert sum(own.facts["names"] == ["k"] for own in differing) >= 45
    assert {own.facts["group"] for own in differing} == {"id" if labelled else "specimen"}


def test_a_bias_is_told_from_a_drift_by_a_second_sweep_or_a_long_record():
    random = np.random.default_rng(0)
    for x in (np.tile(np.linspace(0, 1, 60), 3), np.linspace(0, 1, 400)):
        problem = problem_of(LINE, {"x": x, "y": random.normal(size=len(x))})
        for cause, other in (("bias", "drift"), ("drift", "bias")):
            sets = [
                1.5 * np.sin(7 * x) + random.normal(size=len(x))
                if cause == "bias"
                else kinds.wander(random, len(x), 0.7)
                for _ in range(30)
            ]
            causes = [pattern_findings(problem, scores_of(y, x**0, x))[0].facts["cause"] for y in sets]
            assert causes.count(cause) >= 20 and causes.count(other) <= 2


@pytest.mark.parametrize("case", ["limits", "drift", "drift and limits", "covariance", "student"])
def test_scores_at_the_truth_are_independent_and_standard_normal(case):
    random, x = np.random.default_rng(1), np.linspace(0, 1, 800)
    errors = kinds.wander(random, 800, 0.8) if "drift" in case or case == "covariance" else random.normal(size=800)
    y = 1 + 2 * x + 0.5 * (random.standard_t(4, 800) if case == "student" else errors)
    lags = np.abs(np.arange(800)[:, None] - np.arange(800))
    noise = {
        "covariance": koh.Noise(covariance=0.25 * 0.8**lags),
        "student": koh.Noise(0.5, distribution="student"),
    }.get(case, koh.Noise(0.5, autocorrelated="x" if "drift" in case else None))
    calibration = koh.Calibration(LINE, {"x": x, "y": kinds.limited(y, 1.6) if "limits" in case else y}, noise=noise)
    truth = np.array([1, 2, -x[1] / np.log(0.8)])[: len(calibration.priors)]
    values = residual_scores(with_draws(calibration, truth * random.normal(1, 1e-4, (10, len(truth))))._fit).values
    assert len(values) > 450 and stats.kstest(values, "norm").pvalue > 1e-4
    assert abs(np.mean(values[1:] * values[:-1])) < 4 / np.sqrt(len(values))


def test_errors_are_in_the_users_units_and_leave_limits_out():
    case, y = kinds.assay(np.random.default_rng(0))
    result = case.with_columns(y=kinds.limited(y, 0.7)).run(0)
    errors = (y - result.predict()["mean"].to_numpy())[y >= 0.7]
    expected = [len(errors), np.abs(errors).mean(), np.abs(errors).max()]
    np.testing.assert_allclose(result.errors()[["count", "mean", "maximum"]].iloc[0], expected, rtol=0.05)
    assert np.array_equal(result.leave_one_out()["side"], np.where(y < 0.7, -1, 0))


def test_outliers_are_not_blamed_on_a_noise_that_is_stated_rightly():
    x, y = kinds.noisy_line(np.random.default_rng(0))
    findings = found(kinds.line(x, y + 5 * np.isin(np.arange(30), [3, 20])).but(noise=0.1).run(0))
    assert findings["outliers"].facts["rows"] == [3, 20] and "excess_error" not in findings


def test_a_run_of_one_sign_is_a_bias_and_no_outliers():
    t = np.linspace(0, 9, 19)
    y = 10 * np.exp(-t) + 0.25 * np.exp(-0.1 * t) + np.r_[0.4, -0.6, 0.1, 0.5, 0.1, -0.3, np.zeros(13)]
    findings = found(kinds.decay(t, y + np.random.default_rng(0).normal(0, 0.01, 19)).run(0))
    assert findings["pattern"].level == "problem" and "outliers" not in findings


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("specimens_in_an_unused_column", "pooled"),
        ("emptied_non_detects", "hidden_limits"),
        ("labels_that_swap", "modes"),
        ("input_in_other_units", "held_back"),
    ],
)
def test_a_remedy_runs_as_it_is_written_and_removes_its_finding(name, code):
    case = getattr(kinds, name)(np.random.default_rng(0))
    offered, _, mended = audit.choices(case, case.run(0))[0]
    again = mended.run(0)
    assert offered == code and again.converged and code not in found(again)


@pytest.mark.parametrize("shares", [[1.0], [0.5, 0.5], [0.6, 0.3, 0.1]])
def test_modes_have_their_shares_and_a_skewed_or_heavy_tail_is_none(shares):
    random = np.random.default_rng(0)
    first = 20 * random.choice(len(shares), 2000, p=shares) + random.normal(size=2000)
    draws = np.column_stack([first, random.lognormal(0, 2, 2000), random.standard_cauchy(2000), random.random(2000)])
    modes = _split(draws, draws, 0.01)
    np.testing.assert_allclose([len(rows) / 2000 for rows in modes], shares, atol=4 * 0.5 / np.sqrt(2000))


def test_a_mean_between_modes_is_marked():
    x = np.linspace(0, 1, 20)
    model = koh.Model(lambda x, k: k**2 * x, parameters={"k": koh.Uniform(-3, 3)})
    table = {"x": x, "y": 4 * x + np.random.default_rng(0).normal(0, 0.1, 20)}
    findings = found(koh.Calibration(model, table).run(ess=400, seed=0))
    assert findings["modes"].facts["between"] == ["k"] and findings["modes"].facts["remedies"] == ["choose_mode"]
    assert "uninformed" not in findings


def test_a_map_at_a_noise_of_zero_is_marked():
    result = koh.Calibration(LINE, {"x": [0, 1], "y": [1, 3.0]}).run(ess=400, seed=0)
    assert found(result)["map_at_zero_noise"].facts["names"] == ["noise.sd"]


def test_the_interval_for_a_larger_bias_holds_what_the_plain_one_misses():
    result = kinds.machine_with_friction(np.random.default_rng(0)).run(0)
    facts, bias = found(result)["confounded"].facts, result.predict(component="discrepancy")
    assert result.summary().loc["k", "upper"] < 0.65 < facts["intervals"]["k"][1]
    assert facts["bias"]["y"] == pytest.approx(np.sqrt(np.mean(bias["mean"] ** 2 + bias["sd"] ** 2)), rel=0.25)


def test_each_group_is_predicted_as_a_new_one():
    random, x, which = np.random.default_rng(0), np.tile([0.5, 1, 1.5], 4), np.arange(4).repeat(3)
    y = random.normal(2, 0.5, 4)[which] * x + random.normal(0, 0.2, 12)
    model = koh.Model(lambda x, k: k * x, parameters={"k": koh.Hierarchical(koh.Normal(0, 3), 0.5)})
    result = koh.Calibration(model, {"x": x, "y": y, "id": which}, group="id", noise=0.2).run(ess=400, seed=0)
    table = result.leave_one_out(by="group")
    assert list(table.columns) == list(result.leave_one_out().columns)
    covariance = np.outer(x, x) * (9 + 0.25 * (which[:, None] == which)) + 0.04 * np.eye(12)
    for own in which == np.arange(4)[:, None]:
        gain = np.linalg.solve(covariance[np.ix_(~own, ~own)], covariance[np.ix_(~own, own)]).T
        mean, sd = (
            gain @ y[~own],
            np.sqrt((covariance[np.ix_(own, own)] - gain @ covariance[np.ix_(~own, own)]).diagonal()),
        )
        assert (np.abs(table["mean"][own] - mean) < 4 * sd / np.sqrt(400)).all()
        np.testing.assert_allclose(table["sd"][own], sd, rtol=4 / np.sqrt(800))
        np.testing.assert_allclose(table["log_density"][own], stats.norm.logpdf(y[own], mean, sd), atol=0.4)


def test_leaving_out_a_group_needs_groups_and_predictions_know_their_range():
    result = with_draws(koh.Calibration(SPRING, {"x": [1, 2, 3], "y": [1, 2, 3.1]}, noise=0.1), np.ones((5, 1)))
    with pytest.raises(koh.InputError, match="at least two"):
        result.leave_one_out(by="group")
    with pytest.warns(koh.CalibrationWarning, match=r"1 of 2 predictions have 'x' outside the measured range \(1 to 3"):
        result.predict({"x": [2, 5]})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result.predict({"x": [1, 3]})


def test_the_study_and_the_page_never_see_python():
    python = re.compile(r"\w=|\b[A-Z]\w+\(|True|None|lambda")
    for wordings in (*REMEDIES.values(), *PHRASES):
        for text in (wordings.study, wordings.page):
            assert not python.search("".join(part for part, *_ in Formatter().parse(text)))
    [finding] = not_converged(["Take more steps, or use method='auto'."])
    assert "“Automatic”" in finding.wordings["page"] and "[run]" in finding.wordings["study"]
    assert "“Automatic”" in replace(finding, wordings={}).worded_for("page").text


@pytest.mark.slow
@pytest.mark.parametrize("name", ["machine_with_friction", "spring_that_yields"])
def test_the_interval_for_a_larger_bias_holds_the_truth_nine_times_in_ten(name):
    cases = [getattr(kinds, name)(np.random.default_rng(seed)) for seed in range(40)]
    assert sum(audit.is_wrong(case, case.run(0)) for case in cases) <= 4
