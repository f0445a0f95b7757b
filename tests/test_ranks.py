"""Simulation-based calibration, and the made-up data that it rests on."""

import numpy as np
import pandas as pd
import pytest
import torch
from problems import reference_case
from rank_check import overconfident
from twins import twins

import torchkoh as koh
from torchkoh.posterior.posterior import replicate


@pytest.mark.parametrize("kind", "ABCD")
def test_made_up_data_follow_the_likelihood(kind):
    """The score has mean zero only under the distribution that the likelihood describes."""
    calibration, generator = twins(kind, ard=False).calibration, np.random.default_rng(0)
    truth = np.array([float(prior.quantile(0.4)) for prior in calibration.priors.values()])
    scores = []
    for _ in range(150):
        values = torch.tensor(truth[None], requires_grad=True)
        replicate(calibration._posterior, truth, generator).log_likelihood(values).backward()
        scores.append(values.grad[0].numpy())
    assert np.abs(np.mean(scores, 0) / np.std(scores, 0) * np.sqrt(len(scores))).max() < 4.5


@pytest.mark.parametrize(
    "replications",
    [pytest.param(100, marks=[pytest.mark.slow, pytest.mark.ci]), pytest.param(500, marks=pytest.mark.slow)],
)
def test_right_inference_passes(replications):
    ranks = koh.simulation_based_calibration(reference_case("gravity-A"), replications, seed=0)
    assert list(ranks.ranks) == ["g", "noise.sd", "(log likelihood)"]
    assert ranks.passed and ranks.converged.all(), ranks
    assert len(ranks.plot().axes) == 3


@pytest.mark.parametrize(
    ("power", "replications"),
    [pytest.param(1.5, 100, marks=[pytest.mark.slow, pytest.mark.ci]), pytest.param(1.25, 500, marks=pytest.mark.slow)],
)
def test_a_slightly_wrong_likelihood_fails(power, replications):
    """These powers narrow the posterior by about 18% and 11%. The data are those on which right inference passes."""
    with overconfident(power), pytest.warns(koh.CalibrationWarning, match="not uniform"):
        ranks = koh.simulation_based_calibration(reference_case("gravity-A"), replications, seed=0)
    assert not ranks.passed and "FAILED" in repr(ranks)


def test_uniform_ranks_seldom_raise_an_alarm():
    generator = np.random.default_rng(0)
    tables = (pd.DataFrame(generator.integers(100, size=(200, 2))) for _ in range(300))
    assert sum(not koh.Ranks(table, np.ones(200, bool), 0).passed for table in tables) <= 11


def test_too_few_replications_are_refused():
    with pytest.raises(koh.InputError, match="replications"):
        koh.simulation_based_calibration(reference_case("gravity-A"), 5)
