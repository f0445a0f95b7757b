"""What is particular to emcee."""

import numpy as np
import pytest
from emcee import moves
from problems import reference_case

import torchkoh as koh
from torchkoh.inference.diagnostics import diagnose
from torchkoh.inference.ensemble import diagnose_ensembles

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")


@pytest.fixture(scope="module")
def line():
    """A numpy model whose posterior means are zero."""
    parameters = {"a": koh.Normal(0, 1), "b": koh.Normal(0, 1), "c": koh.Normal(0, 1)}
    model = koh.Model(lambda x, a, b, c: np.asarray(a + b * x + c * x**2), parameters=parameters)
    return koh.Calibration(model, {"x": [1.0, 2.0, 3.0], "y": [0.0, 0.0, 0.0]}, noise=0.5)


def test_settings_are_followed(line):
    sampler = koh.Emcee(steps=24, walkers=10, burn_in=7, thinning=3, ensembles=3, moves=[(moves.StretchMove(), 2)])
    result = line.run(sampler, seed=0, progress=False)
    assert result.samples["a"].shape == (3, 80)
    assert [result.diagnostics[name] for name in ("steps", "walkers", "burn_in", "thinning")] == [24, 10, 7, 3]
    assert 0.3 < result.diagnostics["acceptance"] < 0.9 and result.diagnostics["autocorrelation_time"]["a"] >= 3
    density = line.density()
    assert density(density.to_points(result._fit.values)) == pytest.approx(result._fit.log_density)


@pytest.mark.parametrize("steps", [9, 20])
def test_many_walkers_do_not_make_up_for_few_steps(line, steps):
    result = line.run(koh.Emcee(steps=steps, walkers=100, burn_in=0, ensembles=10), ess=400, seed=0, progress=False)
    assert not result.converged and "autocorrelation times" in result.warnings[0]


def test_walkers_that_drift_together_count_once():
    generator = np.random.default_rng(0)
    paths = generator.normal(size=(4, 1, 100, 1)).repeat(5, 2) + generator.normal(size=(4, 32, 500, 1))
    scatter = 1 / 400 + 1 / paths.size
    assert diagnose_ensembles(paths, 1).ess_bulk[0] == pytest.approx(paths.var() / scatter, rel=0.5)


@pytest.mark.parametrize(
    ("seeds", "move"),
    [
        pytest.param(12, None, marks=[pytest.mark.slow, pytest.mark.ci]),
        *(pytest.param(60, move, marks=pytest.mark.slow) for move in (None, moves.StretchMove())),
    ],
)
def test_the_ess_matches_the_scatter_of_means(line, seeds, move):
    sampler = koh.Emcee(walkers=24, ensembles=2, moves=move)
    fits = [line.run(sampler, ess=400, seed=seed, progress=False)._fit for seed in range(seeds)]
    squares = np.mean([fit.flat.mean(0) ** 2 / fit.flat.var(0) * fit.diagnostics.ess_bulk for fit in fits])
    assert all(fit.converged for fit in fits) and 0.3 < squares < 1 + 3 / np.sqrt(seeds)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"moves": moves.DESnookerMove()}, "too narrow"),
        ({"moves": [(moves.DEMove(), 0.8), (moves.DESnookerMove(), 0.2)]}, "too narrow"),
        ({"moves": moves.DEMove}, "must be a move"),
        ({"moves": "stretch"}, "must be a move"),
        ({"moves": [(moves.DEMove(), -1)]}, "weight"),
        ({"ensembles": 1}, "ensembles"),
        ({"steps": 10, "thinning": 5}, "more steps"),
        ({"burn_in": 0.2}, "whole number"),
        ({"walkers": 5}, "at least 6 walkers"),
    ],
)
def test_bad_settings(line, settings, message):
    with pytest.raises(koh.InputError, match=message):
        line.run(koh.Emcee(**settings), progress=False)


def test_the_stored_draws_show_their_autocorrelation():
    result = reference_case("gravity-C").run("emcee", ess=400, seed=0)
    seen_from_outside = diagnose(np.stack(list(result.samples.values()), axis=-1)).ess_bulk.min()
    assert seen_from_outside < 2 * result.summary()["ess_bulk"].min()
