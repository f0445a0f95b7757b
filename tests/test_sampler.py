"""The default sampler against exact answers, on easy and on hard posteriors."""

import io
import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from exact import LIMIT, errors, midpoints, quadrature
from problems import CASES, COBB, DATA, GRAVITY, REFERENCE, production, reference_case
from scipy import stats

import torchkoh as koh
from torchkoh.inference.adaptive import resampling, sampler, tuning

X = np.linspace(0.1, 1, 20)
NOISE = np.random.default_rng(0).standard_normal(len(X))
DROPS = DATA / "gravity" / "experiments.csv"


def slope_case(slope, priors, truth, sd):
    """y = slope(parameters) * x with known noise, and its log likelihood as a function of the slope."""
    y = truth * X + sd * NOISE
    model = koh.Model(lambda x, **parameters: slope(**parameters) * x, parameters=priors)
    fitted = X @ y / (X @ X)
    top = stats.norm.logpdf(y, fitted * X, sd).sum()
    return koh.Calibration(model, {"x": X, "y": y}, noise=sd), lambda s: top - (s - fitted) ** 2 * (X @ X) / (2 * sd**2)


@pytest.mark.parametrize("case", CASES)
def test_reference_posteriors(case):
    result = reference_case(case).run(ess=4000, seed=1)
    assert result.converged and not result.warnings
    assert result.summary()["ess_bulk"].min() >= 4000
    assert (
        errors(result, {name: (known["mean"], known["sd"]) for name, known in REFERENCE[case]["posterior"].items()})
        < LIMIT
    )
    error = LIMIT * result.diagnostics["log_evidence_error"] + 0.01
    assert result.log_evidence == pytest.approx(REFERENCE[case]["log_evidence"], abs=error)


def test_the_comparison_can_fail():
    result = reference_case("gravity-A").run(seed=1)
    known = REFERENCE["gravity-A"]["posterior"]["g"]
    assert errors(result, {"g": (known["mean"] + 0.25 * known["sd"], known["sd"])}) > LIMIT
    assert errors(result, {"g": (known["mean"], 1.2 * known["sd"])}) > LIMIT


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("steepness", "share"), [(1, 0.5), (9, 0.9)])
def test_separated_modes_get_their_share(seed, steepness, share):
    # The mode at a = -1/steepness is narrower than that at a = 1, by the steepness.
    calibration, _ = slope_case(lambda a: torch.where(a > 0, a, -steepness * a), {"a": koh.Uniform(-3, 3)}, 1, 0.002)
    result = calibration.run(seed=seed)
    assert result.converged
    assert np.mean(result.samples["a"] > 0) == pytest.approx(share, abs=LIMIT * np.sqrt(share * (1 - share) / 1500))


def test_both_ends_of_a_thin_curved_ridge_are_reached():
    """On some seeds the first mixture fits the middle so well that its weights give no hint of the ends."""
    priors = {"a": koh.Uniform(0.1, 5), "b": koh.Uniform(0.1, 5)}
    calibration, log_likelihood = slope_case(lambda a, b: a * b, priors, 2, 0.02)
    grid = midpoints(0.1, 5, 2500)
    log_integral, moments = quadrature(lambda a, b: log_likelihood(a * b), a=grid, b=grid)
    for seed in range(10):
        result = calibration.run(seed=seed)
        assert result.converged
        assert errors(result, moments) < LIMIT
        assert result.log_evidence == pytest.approx(log_integral - 2 * np.log(4.9), abs=0.06)


def test_one_frequency_among_many_false_modes():
    generator = np.random.default_rng(0)
    t = np.sort(generator.uniform(0, 20, 40))
    model = koh.Model(lambda t, w: np.sin(w * t), parameters={"w": koh.Uniform(0.1, 30)})
    result = koh.Calibration(model, {"t": t, "y": np.sin(17.3 * t) + 0.1 * generator.standard_normal(40)}).run(seed=0)
    assert result.converged
    assert np.abs(result.samples["w"] - 17.3).max() < 0.02


def test_the_mode_is_the_least_squares_fit_under_flat_priors():
    drops = pd.read_csv(DROPS)
    inverse_root = np.linalg.lstsq(np.sqrt(2 * drops[["h"]]), drops["t"])[0][0]
    summary = koh.Calibration(GRAVITY, drops).run(seed=0).summary()
    assert summary.loc["g", "map"] == pytest.approx(inverse_root**-2, rel=1e-6)
    assert list(summary) == ["mean", "sd", "median", "map", "lower", "upper", "ess_bulk", "ess_tail", "r_hat"]


def test_gravity_needs_a_discrepancy():
    plain, biased = (
        koh.Calibration(GRAVITY, DROPS, discrepancy=flag).run(seed=0).summary().loc["g"] for flag in (False, True)
    )
    assert plain["upper"] < 9.81
    assert biased["lower"] < 9.81 < biased["upper"]


@pytest.mark.parametrize("kind", "ABCD")
@pytest.mark.parametrize(("column", "factor"), [("L", 1e-6), ("alpha", 1e6), ("Y", 1e6), ("Y", 1e-6)])
def test_units_do_not_change_the_density(kind, column, factor):
    def density(units):
        unit = {name: units.get(name, 1) for name in ("L", "alpha", "Y")}
        tables = [pd.read_csv(DATA / "cobb" / f"{name}.csv") for name in ("experiments", "simulations")]
        measured, runs = (table * [unit.get(name, 1) for name in table] for table in tables)
        model = koh.Model(
            lambda T, L, K, alpha, gamma: unit["Y"] * production(T, L / unit["L"], K, alpha / unit["alpha"], gamma),
            parameters={**COBB.parameters, "alpha": koh.Uniform(0.3 * unit["alpha"], 1.6 * unit["alpha"])},
            outputs=["Y"],
        )
        surrogate = koh.Surrogate(fit="modular" if kind == "D" else "joint") if kind in "BD" else None
        calibration = koh.Calibration(
            model, measured, simulations=runs if surrogate else None, surrogate=surrogate, discrepancy=kind in "CD"
        )
        heights = calibration.density()(np.random.default_rng(0).normal(0, 0.5, (20, len(calibration.names))))
        return heights - heights[0]

    np.testing.assert_allclose(density({column: factor}), density({}), rtol=1e-4, atol=1e-3)


def test_a_seed_repeats_exactly_and_leaves_global_state_alone():
    calibration, before = reference_case("gravity-C"), torch.get_rng_state()
    first = calibration.run(ess=500)
    again, other = (calibration.run(ess=500, seed=first.settings["seed"] + shift) for shift in (0, 1))
    np.testing.assert_array_equal(first.samples["g"], again.samples["g"])
    assert first.samples["g"][0, 10] != other.samples["g"][0, 10]
    assert torch.equal(before, torch.get_rng_state())


def test_too_little_time_is_reported():
    with pytest.warns(koh.CalibrationWarning, match="NOT CONVERGED.*max_seconds"):
        result = reference_case("traction-D").run(seed=0, max_seconds=0.01)
    assert not result.converged and result.log_evidence is None
    assert "NOT CONVERGED" in repr(result)


@pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
def test_a_slow_model_is_stopped_within_a_batch_and_its_report_calls_it_no_more(tmp_path):
    calls = []

    def slow(x, a):
        calls.append(float(a))
        time.sleep(0.02)
        return float(a) * np.asarray(x)

    calibration = koh.Calibration(
        koh.Model(slow, parameters={"a": koh.Uniform(0, 2)}, workers=1), {"x": X, "y": X + NOISE}
    )
    calls.clear()
    result = calibration.run(seed=0, max_seconds=0.3)
    assert result.settings["stopped"] and len(calls) < 100  # The first population alone has 160.
    calls.clear()
    result.report(tmp_path / "report.html")
    assert "NOT CONVERGED" in repr(result) and not calls


def test_a_spent_budget_is_reported(monkeypatch):
    monkeypatch.setattr(sampler, "budget_of", lambda session: replace(tuning.budget_of(session), evaluations=1))
    with pytest.warns(koh.CalibrationWarning, match="NOT CONVERGED.*bulk ESS.*Try"):
        assert not reference_case("gravity-A").run(ess=50_000, seed=0).converged


def test_ctrl_c_keeps_the_draws(monkeypatch):
    extend, calls = resampling._extend, []

    def interrupted(*arguments):
        if len(calls) == 2:
            raise KeyboardInterrupt
        calls.append(extend(*arguments))

    monkeypatch.setattr(resampling, "_extend", interrupted)
    with pytest.warns(koh.CalibrationWarning, match="interrupted"):
        result = reference_case("gravity-A").run(ess=10**6, seed=0)
    known = REFERENCE["gravity-A"]["posterior"]["g"]
    assert not result.converged and result.samples["g"].size > 10_000
    assert errors(result, {"g": (known["mean"], known["sd"])}) < LIMIT


def test_failures_are_rejected_counted_and_reported():
    calibration, log_likelihood = slope_case(lambda a: a + 0 * (a - 1).sqrt(), {"a": koh.Uniform(0, 2)}, 1, 0.5)
    with pytest.warns(koh.CalibrationWarning, match="The model failed with NaN"):
        result = calibration.run(seed=0)
    assert result.diagnostics["model_failures"] > 0 and result.samples["a"].min() >= 1
    assert errors(result, quadrature(lambda a: log_likelihood(a), a=midpoints(1, 2))[1]) < LIMIT


def test_a_model_that_always_fails_is_refused():
    with pytest.raises(koh.InputError, match="NaN"):
        slope_case(lambda a: (a - 5).sqrt(), {"a": koh.Uniform(0, 2)}, 1, 0.5)[0].run(seed=0)


def test_measurements_without_noise_are_named():
    model = koh.Model(lambda x, a: a * x, parameters={"a": koh.Uniform(0, 5)})
    with pytest.warns(koh.CalibrationWarning, match="reproduces 'y' exactly"):
        result = koh.Calibration(model, {"x": X, "y": 2 * X}).run(seed=0)
    assert result.samples["a"].mean() == pytest.approx(2, abs=1e-6)


def test_a_prior_that_floating_point_cannot_hold_is_refused():
    with pytest.raises(koh.InputError, match="too near one value"):
        slope_case(lambda a: a, {"a": koh.Beta(1, 0.05)}, 1, 0.5)


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"), [(True, True, True), (True, False, False), (False, True, False)]
)
def test_a_bar_is_drawn_only_in_a_terminal(monkeypatch, terminal, progress, shown):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    reference_case("gravity-A").run(seed=0, progress=progress)
    assert ("\r" in stream.getvalue() and "100%" in stream.getvalue()) == shown


@pytest.mark.parametrize(
    "options", [{"method": "nutz"}, {"ess": 0}, {"seed": -1}, {"max_seconds": 0}, {"progress": "no"}]
)
def test_bad_run_options_are_named(options):
    with pytest.raises(koh.InputError, match=next(iter(options))):
        reference_case("gravity-A").run(**options)
