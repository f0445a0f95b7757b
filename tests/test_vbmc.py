"""VBMC: its answer, its checks, its thrift with a slow model, and its manners."""

import copy
import logging
import math
import subprocess
import sys

import numpy as np
import pytest
from exact import LIMIT, errors
from scipy import stats

import torchkoh as koh
from torchkoh.inference.running import run_sampler
from torchkoh.inference.session import Session
from torchkoh.inference.variational import engine
from torchkoh.inference.variational.engine import VBMC

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
X, Y, NOISE = np.array([1.0, 2.0, 3.0]), np.array([1.1, 1.9, 3.2]), 0.3
SD = (1 + X @ X / NOISE**2) ** -0.5
MEAN = SD**2 * (X @ Y) / NOISE**2
QUICK = {"tol_stable_count": 15, "do_final_boost": False}


def calibration(function=lambda x, a: a * x):
    return koh.Calibration(koh.Model(function, parameters={"a": koh.Normal(0, 1)}), {"x": X, "y": Y}, noise=NOISE)


def slow(calls, limit=math.inf):
    def function(x, a):
        calls.append(float(a))
        return float(a) * x if a < limit else math.nan * x

    return calibration(function)


class Gaussian:
    """Stands in for a variational posterior that PyVBMC calls stable."""

    elbo_sd = 0.0

    def __init__(self, mean, sd, elbo):
        self.shape, self.elbo = stats.norm(mean, sd), elbo

    def sample(self, count, generator):
        return self.shape.rvs((count, 1), random_state=generator)

    def log_density(self, points):
        return self.shape.logpdf(points[:, 0])


def run_with(monkeypatch, problem, mean, sd):
    mean, edge = problem.density().to_points(np.array([[mean], [mean + sd]]))[:, 0]
    elbo = problem.density()(np.array([[mean]]))[0] - stats.norm.logpdf(0, 0, edge - mean)
    monkeypatch.setattr(engine, "fit", lambda *_: (Gaussian(mean, edge - mean, elbo), None))
    return problem.run(VBMC(), seed=0, progress=False)


def test_it_finds_a_known_posterior_and_evidence():
    result = calibration().run(VBMC(options=QUICK), ess=3000, seed=0, progress=False)
    assert result.converged, result.warnings
    assert result.samples["a"].mean() == pytest.approx(MEAN, abs=0.1 * SD)
    assert result.samples["a"].std() == pytest.approx(SD, rel=0.1)
    evidence = stats.multivariate_normal(cov=np.outer(X, X) + NOISE**2 * np.eye(3)).logpdf(Y)
    assert result.log_evidence == pytest.approx(evidence, abs=0.1)
    assert result.diagnostics["status"] == "converged"
    assert set(result._fit.history) == {"elbo", "elbo_sd", "symmetrised_kl", "reliability"}


@pytest.mark.parametrize("count", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_it_finds_a_correlated_posterior_in_several_dimensions(count):
    """A polynomial with normal priors has a Gaussian posterior, with correlations stronger than 0.8."""
    names, design = "abc"[:count], np.vander(X, count, increasing=True)
    covariance = np.linalg.inv(np.eye(count) + design.T @ design / NOISE**2)
    means, sds = covariance @ design.T @ Y / NOISE**2, np.sqrt(covariance.diagonal())
    parameters = {"c": 0.0} | dict.fromkeys(names, koh.Normal(0, 1))
    model = koh.Model(lambda x, a, b, c: a + b * x + c * x**2, parameters=parameters)
    result = koh.Calibration(model, {"x": X, "y": Y}, noise=NOISE).run("vbmc", ess=400, seed=0, progress=False)
    assert result.converged, result.warnings
    assert errors(result, dict(zip(names, zip(means, sds, strict=True), strict=True))) < LIMIT

    draws, pairs = np.array([result.samples[name].ravel() for name in names]), np.triu_indices(count, 1)
    gaps = np.arctanh(np.corrcoef(draws)[pairs]) - np.arctanh((covariance / np.outer(sds, sds))[pairs])
    assert np.abs(gaps).max() * math.sqrt(draws.shape[1] - 3) < LIMIT  # Fisher's z, for independent draws.
    evidence = stats.multivariate_normal(cov=design @ design.T + NOISE**2 * np.eye(3)).logpdf(Y)
    assert result.log_evidence == pytest.approx(evidence, abs=0.1)


def test_a_slow_model_is_spared_and_a_resumed_run_repeats_no_call():
    calls, saved, updates = [], [], []
    problem, sampler = slow(calls, limit=1.5), VBMC(options=QUICK)
    first = Session(problem._posterior, 2000, 1, observers=[updates.append])
    first._save = lambda session: saved.append((copy.deepcopy(session._states), len(calls)))
    calls.clear()
    whole, everything = run_sampler(first, sampler), calls[:]
    assert whole.converged, whole.warnings
    assert whole.values.mean() == pytest.approx(MEAN, abs=0.2 * SD)
    assert len(everything) < 350
    assert any("one mode only" in warning for warning in whole.warnings)
    assert sum("reliability" in update.figures for update in updates) == len(whole.history["elbo"])

    second = Session(problem._posterior, 2000, 1)
    second._states, spent = next(kept for kept in saved if kept[1] >= len(everything) - 160)
    calls.clear()
    np.testing.assert_array_equal(run_sampler(second, sampler).values, whole.values)
    assert calls == everything[spent:]


def test_an_interrupt_keeps_the_latest_posterior():
    def interrupt(update):
        if update.stage == "variational":
            raise KeyboardInterrupt

    fit = run_sampler(Session(calibration()._posterior, 2000, 0, observers=[interrupt]), VBMC())
    assert not fit.converged
    assert fit.statistics["status"] == "stopped"
    assert fit.values.mean() == pytest.approx(MEAN, abs=SD)


@pytest.mark.parametrize("problem", [calibration, lambda: slow([])])
@pytest.mark.parametrize(("shift", "stretch", "fault"), [(0, 1, None), (0.4, 1, "mean of"), (0, 0.6, "sd of")])
def test_a_stable_but_wrong_fit_is_caught(monkeypatch, problem, shift, stretch, fault):
    result = run_with(monkeypatch, problem(), MEAN + shift * SD, stretch * SD)
    assert result.converged == (fault is None)
    assert fault is None or fault in result.warnings[0]


def test_a_missed_mode_is_caught(monkeypatch):
    result = run_with(monkeypatch, calibration(lambda x, a: abs(a) * x), MEAN, SD)
    assert "misses a mode" in result.warnings[0]


def test_mass_where_the_model_fails_is_caught(monkeypatch):
    assert "cannot be computed" in run_with(monkeypatch, slow([], limit=MEAN), MEAN, SD).warnings[0]


def test_many_unknowns_give_a_warning(monkeypatch):
    monkeypatch.setattr(engine, "_MOST_UNKNOWNS", 0)
    assert any("made for" in warning for warning in run_with(monkeypatch, slow([]), MEAN, SD).warnings)


def test_an_unstable_fit_is_reported_and_nothing_global_changes():
    script = """
import logging, sys, warnings
import matplotlib, numpy as np, torchkoh as koh
from torchkoh.inference.variational.engine import VBMC
assert "pyvbmc" not in sys.modules
model = koh.Model(lambda x, a: float(a) * x, parameters={"a": koh.Normal(0, 1)})
problem = koh.Calibration(model, {"x": [1.0, 2.0], "y": [1.0, 2.1]}, noise=0.3)
def state():
    loggers = [(each.level, each.handlers[:], each.disabled) for each in map(logging.getLogger, (None, "VBMC"))]
    return loggers, warnings.filters[:], repr(np.random.get_state()), np.geterr(), matplotlib.rcParams._get("backend")
before = state()
result = problem.run(VBMC(20, {"do_final_boost": False}), seed=0, progress=False)
assert state() == before
assert not result.converged and "max_evaluations" in result.warnings[0]
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr


@pytest.mark.parametrize(
    "settings",
    [{"max_evaluations": 3}, {"options": 1}, {"options": {"display": "iter"}}, {"options": {"max_fun_evals": 50}}],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(koh.InputError):
        VBMC(**settings)


def test_an_unknown_option_is_refused_before_the_model_is_called():
    problem = slow(calls := [])
    calls.clear()
    with pytest.raises(koh.InputError, match="nonsense"):
        problem.run(VBMC(options={"nonsense": 1}), progress=False)
    assert not calls
    assert not logging.getLogger("VBMC").disabled
