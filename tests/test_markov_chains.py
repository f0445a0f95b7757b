"""The default sampler where importance sampling alone fails: many unknowns, thin ridges and minor modes."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from exact import LIMIT, errors, midpoints, quadrature
from hard_cases import CASES
from hard_check import judge
from scipy import stats
from test_checkpoints import run_with_kills
from test_sampler import slope_case

import torchkoh as koh
from torchkoh.inference.adaptive import markov, sampler, tuning


@pytest.mark.parametrize(("library", "moves"), [(torch, "Hamiltonian"), (np, "Hamiltonian"), (np, "Crank-Nicolson")])
def test_local_moves_alone_are_right(monkeypatch, library, moves):
    hamiltonian = moves == "Hamiltonian"
    monkeypatch.setattr(sampler, "budget_of", lambda run: replace(tuning.budget_of(run), hamiltonian=hamiltonian))
    monkeypatch.setattr(sampler, "sample_by_resampling", lambda *_: None)
    monkeypatch.setattr(markov, "_jump", lambda *_: 0.0)
    priors = {"a": koh.Normal(0, 1), "b": koh.Normal(0, 1)}
    calibration, log_likelihood = slope_case(lambda a, b: a + 0.5 * library.square(b), priors, 1, 0.8)
    log_evidence, moments = quadrature(
        lambda a, b: log_likelihood(a + 0.5 * b**2) + stats.norm.logpdf(a) + stats.norm.logpdf(b),
        a=midpoints(-7, 7),
        b=midpoints(-7, 7),
    )
    result = calibration.run(ess=1500, seed=0)
    assert result.converged and moves in result.diagnostics["moves"]
    assert errors(result, moments) < LIMIT
    assert result.log_evidence == pytest.approx(log_evidence, abs=0.05)


def linear(count):
    """A regression with many correlated coefficients, its exact moments and its log evidence."""
    generator, names = np.random.default_rng(0), [f"c{index}" for index in range(count)]
    design = generator.normal(size=(2 * count, count)).cumsum(1)
    y = design @ generator.normal(size=count) + 0.3 * generator.normal(size=len(design))

    def function(row, **coefficients):
        columns = torch.as_tensor(design)[row.long()].unbind(-1)
        return sum(coefficients[name] * column for name, column in zip(names, columns, strict=True))

    model = koh.Model(function, parameters=dict.fromkeys(names, koh.Normal(0, 1)))
    covariance = np.linalg.inv(np.eye(count) + design.T @ design / 0.09)
    moments = dict(
        zip(names, zip(covariance @ design.T @ y / 0.09, covariance.diagonal() ** 0.5, strict=True), strict=True)
    )
    log_evidence = stats.multivariate_normal.logpdf(y, cov=design @ design.T + 0.09 * np.eye(len(y)))
    return koh.Calibration(model, {"row": np.arange(len(y)), "y": y}, noise=0.3), moments, log_evidence


def test_many_unknowns_go_to_chains_and_resume(monkeypatch, tmp_path):
    calibration, moments, log_evidence = linear(24)
    result = calibration.run(seed=0)
    assert result.converged and "Hamiltonian" in result.diagnostics["moves"] and result.diagnostics["divergences"] == 0
    assert errors(result, moments) < LIMIT
    assert result.log_evidence == pytest.approx(log_evidence, abs=0.1)
    resumed, deaths = run_with_kills(monkeypatch, tmp_path, calibration, 17, seed=0)
    assert deaths > 3
    np.testing.assert_array_equal(resumed.samples["c0"], result.samples["c0"])


@pytest.mark.parametrize(
    "name",
    [
        "unix_time",
        "ridge",
        "bananas",
        "numpy_curve",
        pytest.param("rosenbrock", marks=[pytest.mark.slow, pytest.mark.ci]),
    ],
)
def test_hard_posteriors_are_right(name):
    case = CASES[name]()
    result = case.calibration.run(seed=0)
    assert result.converged and not judge(case, result.samples, 2000)["wrong"]
    assert case.log_evidence is None or result.log_evidence == pytest.approx(case.log_evidence, abs=0.2)


def test_a_run_resumes_in_the_coordinates_that_it_changed_to(monkeypatch, tmp_path):
    calibration = CASES["ridge"]().calibration
    resumed, deaths = run_with_kills(monkeypatch, tmp_path, calibration, 4, seed=0)
    assert deaths > 3
    np.testing.assert_array_equal(resumed._fit.values, calibration.run(seed=0)._fit.values)


def test_divergences_are_reported(monkeypatch):
    monkeypatch.setattr(sampler, "sample_by_resampling", lambda *_: None)
    # A cliff, of which the gradient gives no warning.
    calibration, _ = slope_case(lambda a: a + 100 * (a > 1), {"a": koh.Normal(0, 1)}, 1, 0.8)
    with pytest.warns(koh.CalibrationWarning, match="small steps diverged"):
        assert calibration.run(ess=400, seed=0).diagnostics["divergences"] > 0


def test_a_failed_run_on_an_input_far_from_zero_is_told_to_centre_it():
    with pytest.warns(koh.CalibrationWarning, match=r"Centre it: subtract 17000000"):
        CASES["unix_time"]().calibration.run(seed=0, max_seconds=1e-3)
