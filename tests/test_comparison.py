"""Ranking calibrations of the same measurements."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from exact import most_by_chance
from problems import DATA, GRAVITY, fall_time
from scipy import stats

import torchkoh as koh

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
DROPS = pd.read_csv(DATA / "gravity" / "experiments.csv")


def calibrate(table, **options):
    return koh.Calibration(GRAVITY, table, **options).run(seed=0, ess=400, progress=False)


def both(table):
    return [calibrate(table), calibrate(table, discrepancy=True)]


def altered(result, **changes):
    return koh.Result(replace(result._fit, **changes))


@pytest.fixture(scope="module")
def gravity():
    return both(DROPS)


def test_the_gravity_data_need_a_discrepancy(gravity):
    comparison = koh.compare(gravity)
    table = comparison.table
    assert list(table.index) == ["C", "A"] and comparison.preferred == "C"
    assert "discrepancy is needed" in repr(comparison)
    gaps = gravity[0].leave_one_out()["log_density"] - gravity[1].leave_one_out()["log_density"]
    np.testing.assert_allclose(table.loc["A", "difference"], gaps.sum())
    np.testing.assert_allclose(table.loc["A", "difference_se"], gaps.std() * len(gaps) ** 0.5)
    assert list(table["log_evidence"]) == [result.log_evidence for result in gravity[::-1]]


def times_preferred(fall, count):
    """In how many of `count` noisy data sets the discrepancy is preferred."""
    heights = DROPS["h"].to_numpy()
    noises = [np.random.default_rng(seed).normal(0, 0.02, len(heights)) for seed in range(count)]
    return sum(koh.compare(both({"h": heights, "t": fall(heights) + noise})).preferred == "C" for noise in noises)


@pytest.mark.parametrize(
    "count", [pytest.param(12, marks=[pytest.mark.slow, pytest.mark.ci]), pytest.param(100, marks=pytest.mark.slow)]
)
def test_a_discrepancy_is_seldom_preferred_without_drag(count):
    """A rule of two standard errors may take noise for bias as often as a normal variable exceeds 2."""
    assert times_preferred(lambda h: fall_time(h, 9.81), count) <= most_by_chance(count, stats.norm.sf(2))


@pytest.mark.parametrize("count", [3, pytest.param(20, marks=pytest.mark.slow)])
def test_a_discrepancy_is_preferred_with_drag(count):
    """The lead is about four standard errors or more, which leaves no miss to chance."""
    assert times_preferred(lambda h: np.arccosh(np.exp(0.02 * h)) / np.sqrt(9.81 * 0.02), count) == count


def test_evidence_is_shown_only_where_it_is_comparable(gravity):
    heights, g = np.meshgrid(np.linspace(2, 60, 5), np.linspace(7, 12, 3))
    runs = {"h": heights.ravel(), "g": g.ravel(), "t": fall_time(heights, g).ravel()}
    priors = {"length_x": 60.0, "length_theta": 10.0, "sd": 2.0}
    results = {
        fit: calibrate(DROPS, simulations=runs, surrogate=koh.Surrogate(fit=fit, priors=priors))
        for fit in ("joint", "modular")
    }
    comparison = koh.compare(results | {"exact": gravity[0], "vbmc": altered(gravity[1], statistics={"elbo": 0.0})})
    assert set(comparison.table["log_evidence"].dropna().index) == {"modular", "exact"}
    assert "includes its runs" in comparison.conclusion and "lower bound" in comparison.conclusion


def test_doubts_are_warned_of(gravity):
    with pytest.warns(koh.CalibrationWarning, match="'C' did not converge"):
        assert koh.compare([gravity[0], altered(gravity[1], converged=False)]).conclusion.startswith("Do not rely")
    wrong = calibrate(DROPS.assign(t=DROPS["t"] + 9 * (DROPS.index == 19)))
    with pytest.warns(koh.CalibrationWarning, match="Pareto k"):
        assert list(koh.compare([wrong, wrong]).table.index) == ["1 (A)", "2 (A)"]


def test_other_measurements_are_refused(gravity):
    for table, cause in ((DROPS[1:], "20 rows"), (DROPS.assign(t=1.001 * DROPS["t"]), "'t' differ")):
        with pytest.raises(koh.InputError, match=cause):
            koh.compare([gravity[0], calibrate(table)])
    for results in (gravity[0], gravity[:1], {"a": 1, "b": 2}):
        with pytest.raises(koh.InputError, match="at least two"):
            koh.compare(results)
