"""Convergence diagnostics and Pareto smoothing, against ArviZ and against theory."""

import warnings

import numpy as np
import pytest
from scipy import signal, special

from torchkoh.inference.diagnostics import autocorrelation, diagnose
from torchkoh.inference.pareto import pareto_k, smoothed_log_weights


@pytest.fixture(scope="module")
def arviz():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    return arviz


def autoregressive(correlation, chains, length, seed=0):
    noise = np.random.default_rng(seed).normal(size=(chains, length + 500))
    return signal.lfilter([1], [1, -correlation], noise)[:, 500:]


def with_rejections(column, acceptance):
    accepted = np.random.default_rng(1).random(column.shape) < acceptance
    return np.take_along_axis(column, np.maximum.accumulate(accepted * np.arange(column.shape[1]), axis=1), axis=1)


@pytest.mark.parametrize(("chains", "length"), [(4, 2000), (3, 501), (2, 100), (16, 250)])
def test_equals_arviz(arviz, chains, length):
    plain, index = autoregressive(0.3, chains, length), np.arange(chains)[:, None]
    columns = [autoregressive(correlation, chains, length, 2) for correlation in (-0.9, 0, 0.6, 0.9, 0.99)]
    columns += [with_rejections(plain, 0.7), with_rejections(plain, 0.3), plain.round(1), np.exp(5 * plain)]
    columns += [plain + index, plain * (1 + index), plain + np.linspace(0, 3, length)]
    found = diagnose(np.stack(columns, -1))
    np.testing.assert_allclose(found.r_hat, [arviz.rhat(column) for column in columns], rtol=1e-9)
    np.testing.assert_allclose(found.ess_bulk, [arviz.ess(column, method="bulk") for column in columns], rtol=1e-9)
    np.testing.assert_allclose(found.ess_tail, [arviz.ess(column, method="tail") for column in columns], rtol=1e-9)


@pytest.mark.parametrize("length", range(4, 14))
def test_short_chains_equal_arviz(arviz, length):
    column = autoregressive(0.5, 4, length)
    found = diagnose(column[..., None])
    assert found.r_hat[0] == pytest.approx(arviz.rhat(column))
    assert found.ess_bulk[0] == pytest.approx(arviz.ess(column))


@pytest.mark.parametrize("correlation", [-0.3, 0, 0.5, 0.9])
def test_autoregressive_theory(correlation):
    draws = autoregressive(correlation, 4, 40000)[..., None]
    found = diagnose(draws)
    assert found.autocorrelation_time[0] == pytest.approx((1 + correlation) / (1 - correlation), rel=0.1)
    assert found.r_hat[0] < 1.002
    np.testing.assert_allclose(autocorrelation(draws, 10), [correlation ** np.arange(10)], atol=0.02)


def test_units_do_not_matter_and_draws_are_untouched():
    draws = autoregressive(0.5, 1, 400)[..., None] * [1, 2.0**-600, 2.0**600]
    before = draws.copy()
    for values in vars(diagnose(draws)).values():
        np.testing.assert_allclose(values, values[0])
    np.testing.assert_allclose(autocorrelation(draws, 5), np.tile(autocorrelation(draws[..., :1], 5), (3, 1)))
    np.testing.assert_array_equal(draws, before)


@pytest.mark.parametrize(
    ("place", "value"),
    [(np.s_[:], 0.1), (np.s_[:], np.arange(4)[:, None]), (2, 0.0), ((1, 7), np.nan), ((1, 7), np.inf)],
)
def test_a_column_that_cannot_be_judged_fails_alone(place, value):
    draws = np.random.default_rng(0).normal(size=(4, 500, 2))
    draws[..., 0][place] = value
    found = diagnose(draws)
    assert [values[0] for values in vars(found).values()] == [0, 0, np.inf, np.inf]
    assert found.r_hat[1] < 1.01
    assert np.isfinite(autocorrelation(draws, 600)).all()


@pytest.mark.parametrize("length", range(4))
def test_too_few_draws_fail(length):
    found = diagnose(np.random.default_rng(0).normal(size=(4, length, 1)))
    assert [values[0] for values in vars(found).values()] == [0, 0, np.inf, np.inf]


@pytest.mark.parametrize("count", [100, 5000])
@pytest.mark.parametrize("spread", [0.1, 1, 4])
def test_smoothing_equals_arviz(arviz, count, spread):
    log_weights = 1000 + spread * np.random.default_rng(0).normal(size=count)
    log_weights[::7] = -np.inf
    expected, shape = arviz.psislw(log_weights.copy())
    smoothed, k = smoothed_log_weights(log_weights)
    assert k == pareto_k(log_weights) == pytest.approx(float(shape), abs=1e-8)
    np.testing.assert_allclose(smoothed - special.logsumexp(smoothed), expected, atol=1e-8)
    assert np.median(smoothed) == np.median(log_weights)


@pytest.mark.parametrize("shape", [0.2, 0.5, 1.0])
def test_pareto_theory(shape):
    log_weights = shape * np.random.default_rng(0).exponential(size=200_000)
    assert pareto_k(log_weights) == pytest.approx(shape, abs=0.1)
    assert pareto_k(log_weights[:50_000].repeat(4)) == pytest.approx(shape, abs=0.2)


@pytest.mark.parametrize(
    "log_weights", [[], [0, 1, 2], [-np.inf] * 100, [0] + [-np.inf] * 99, [9] + [0] * 99, [np.nan, *range(99)]]
)
def test_degenerate_weights_fail(log_weights):
    smoothed, k = smoothed_log_weights(np.array(log_weights))
    assert k == np.inf
    np.testing.assert_array_equal(smoothed, log_weights)


def test_equal_weights_pass():
    assert pareto_k(np.zeros(1000)) < 0
    assert pareto_k(np.tile([0, -np.inf], 500)) < 0
    assert pareto_k(np.tile([0, -1] + [-2] * 38, 25)) < 0.7
