"""The default sampler's proposals, and the chains that it makes of their draws."""

import numpy as np
import pytest
import torch
from exact import LIMIT, errors, midpoints, quadrature
from scipy import stats
from test_checkpoints import run_with_kills
from test_sampler import slope_case

import torchkoh as koh
from torchkoh.inference.adaptive import resampling, training, tuning
from torchkoh.inference.adaptive.autoregressive import fit_autoregressive, orders
from torchkoh.inference.adaptive.mixture import Mixture
from torchkoh.inference.adaptive.resampling import Attempt
from torchkoh.inference.adaptive.weights import Weighted
from torchkoh.inference.diagnostics import diagnose
from torchkoh.inference.session import Session


@pytest.mark.parametrize(("dimension", "count"), [(1, 200_000), (5, 200_000), (5, 40)])
def test_a_mixture_draws_from_its_own_density(dimension, count):
    """Importance weights of any distribution average to one, also of one that lies out in a tail."""
    generator = np.random.default_rng(0)
    factors = np.tril(generator.normal(0, 0.3, (2, dimension, dimension)), -1) + np.eye(dimension) * [[[0.6]], [[1.2]]]
    mixture = Mixture(np.array([0.3, 0.7]), generator.normal(size=(2, dimension)), factors)
    points = np.vstack([mixture.sample(count, generator) for _ in range(min(200_000 // count, 1500))])
    for shift in (0, 2.5):
        target = stats.multivariate_normal(mixture.means[1] + shift * factors[1][:, 0], 0.7 * factors[1] @ factors[1].T)
        weights = np.exp(target.logpdf(points) - mixture.log_density(points))
        assert abs(weights.mean() - 1) < LIMIT * weights.std() / np.sqrt(len(weights)) < 0.3


def test_an_autoregressive_proposal_fits_a_skewed_funnel_and_draws_from_its_own_density():
    generator = np.random.default_rng(0)
    width, bend = np.log(generator.gamma(3, size=20_000)), generator.standard_normal(20_000)
    points = np.column_stack([generator.normal(bend, np.exp(width)), bend, width])
    weights = np.ones(len(points))
    fitted = fit_autoregressive(points, weights, len(points), orders(points, weights)[0])
    first, bend, width = (drawn := fitted.sample(100_000, generator)).T
    target = stats.norm.logpdf(first, bend, np.exp(width)) + stats.norm.logpdf(bend) + stats.loggamma.logpdf(width, 3)
    weights = np.exp(target - fitted.log_density(drawn))
    assert abs(weights.mean() - 1) < LIMIT * weights.std() / np.sqrt(len(weights))
    assert weights.std() < 0.4


def bent_sheet(points, peak=0.3, thickness=0.02):
    """Normalised. The first unknown follows its prior, the second has two peaks, and they fix the third."""
    first, second, third = points.T
    peaks = np.logaddexp(stats.norm.logpdf(second, -1, peak), stats.norm.logpdf(second, 1, peak)) - np.log(2)
    return stats.norm.logpdf(first) + peaks + stats.norm.logpdf(third, 0.2 * np.sin(2 * first) * second, thickness)


def test_a_network_learns_a_bent_sheet_and_draws_from_its_own_density():
    session = Session(slope_case(lambda a: a, {"a": koh.Normal(0, 1)}, 1, 1)[0]._posterior, 400, 0)
    learner, generator, rough = training.Trainer(), session.generator, stats.norm(0, [1.2, 1.2, 0.2])
    points = rough.rvs((40_000, 3), generator)
    before = bent_sheet(points) - rough.logpdf(points).sum(1)
    learner.record_draws(points, bent_sheet(points), before, generator)
    learner.learn(session, 0.0)
    with torch.no_grad(), torch.device("meta"):
        network = learner.learn(session, 0.0)
        drawn = network.sample(100_000, generator)
    weights = np.exp(bent_sheet(drawn) - network.log_density(drawn))
    assert abs(weights.mean() - 1) < LIMIT * weights.std() / np.sqrt(len(weights))
    assert weights.std() < 1.2 and np.exp(before).std() > 3
    # The wide twin's draws matter most far from the sheet, so a broad target tests those.
    broad = np.exp(bent_sheet(drawn, 0.6, 0.05) - network.log_density(drawn))
    assert abs(broad.mean() - 1) < LIMIT * broad.std() / np.sqrt(len(broad)) < 0.2


@pytest.fixture
def lessons(monkeypatch):
    """Send any posterior down the path of a dear one that mixtures fit badly. Holds the trained networks."""
    train, networks = training._train, []

    def recorded(*arguments):
        networks.append(train(*arguments))
        return networks[-1]

    small = tuning.Budget(200, 4, 4, 800, 4, 32, 10**6, hamiltonian=False, learns=True)
    for module in ("warmup", "sampler"):
        monkeypatch.setattr(f"torchkoh.inference.adaptive.{module}.budget_of", lambda _: small)
    monkeypatch.setattr(resampling, "_good_enough", lambda *_: False)
    monkeypatch.setattr(tuning, "POOR", 1)
    monkeypatch.setattr(training, "_train", recorded)
    return networks


def test_a_run_through_a_network_is_right_and_resumes(lessons, monkeypatch, tmp_path):
    priors = {"a": koh.Uniform(0.1, 5), "b": koh.Uniform(0.1, 5)}
    calibration, log_likelihood = slope_case(lambda a, b: a * b, priors, 2, 0.1)
    grid, state = midpoints(0.1, 5, 1500), torch.get_rng_state()
    log_integral, moments = quadrature(lambda a, b: log_likelihood(a * b), a=grid, b=grid)
    result = calibration.run(seed=0)
    assert lessons and result.converged and torch.equal(state, torch.get_rng_state())
    assert errors(result, moments) < LIMIT
    error = result.diagnostics["log_evidence_error"]
    assert result.log_evidence == pytest.approx(log_integral - 2 * np.log(4.9), abs=LIMIT * error)
    resumed, deaths = run_with_kills(monkeypatch, tmp_path, calibration, 1, seed=0)
    assert deaths > 5
    np.testing.assert_array_equal(resumed.samples["a"], result.samples["a"])


@pytest.mark.parametrize(("shift", "width"), [(0, 1.05), (1, 1.5), (0, 12)])
def test_resampled_chains_are_worth_their_reported_ess(shift, width):
    generator, repeats, scores = np.random.default_rng(0), 400, []
    for _ in range(repeats):
        x = generator.normal(shift, width, 3000)
        log_weights = stats.norm.logpdf(x) - stats.norm.logpdf(x, shift, width)
        chains = Attempt(Weighted(x[:, None], log_weights, len(x)), log_weights).chains()
        scores.append(chains.mean() * np.sqrt(diagnose(chains).ess_bulk[0]))
    assert abs(np.mean(scores)) < LIMIT / np.sqrt(repeats)
    assert np.std(scores) == pytest.approx(1, abs=LIMIT / np.sqrt(2 * repeats))


def test_a_model_that_begins_to_fail_everywhere_ends_the_run(monkeypatch):
    broken, refine = [], resampling.refine
    calibration, _ = slope_case(lambda a: a * (np.nan if broken else 1), {"a": koh.Normal(0, 1)}, 1, 0.1)

    def break_and_refine(*arguments, **options):
        broken.append(True)
        refine(*arguments, **options)

    monkeypatch.setattr("torchkoh.inference.adaptive.warmup.refine", break_and_refine)
    with pytest.raises(koh.InputError, match="begun to fail"):
        calibration.run(seed=0)
