"""Priors, ours and foreign, against SciPy."""

import math
import pickle

import numpy as np
import pyro.distributions as pyro
import pytest
import torch
from scipy import stats
from torch import distributions as theirs

from torchkoh.arrays import CPU, as_tensor
from torchkoh.errors import InputError
from torchkoh.parameters import families as ours
from torchkoh.parameters.families import FAMILIES
from torchkoh.parameters.foreign import as_prior, as_prior_or_number

LEVELS = np.array([0.01, 0.2, 0.5, 0.7, 0.99])
NAMED = [
    (ours.Uniform(7, 12), stats.uniform(7, 5)),
    (ours.Normal(1e-9, 3e-10), stats.norm(1e-9, 3e-10)),
    (ours.TruncatedNormal(1, 2, 0, 4), stats.truncnorm(-0.5, 1.5, 1, 2)),
    (ours.TruncatedNormal(0, 1, 40, math.inf), stats.truncnorm(40, math.inf)),
    (ours.LogNormal(0.3, 0.7), stats.lognorm(0.7, scale=math.exp(0.3))),
    (ours.LogUniform(1e-3, 1e9), stats.loguniform(1e-3, 1e9)),
    (ours.Gamma(2.3, 0.7), stats.gamma(2.3, scale=1 / 0.7)),
    (ours.InverseGamma(3.1, 0.7), stats.invgamma(3.1, scale=0.7)),
    (ours.Beta(0.7, 3.1), stats.beta(0.7, 3.1)),
    (ours.HalfNormal(0.3), stats.halfnorm(scale=0.3)),
    (ours.Cauchy(-1, 0.3), stats.cauchy(-1, 0.3)),
    (ours.HalfCauchy(0.3), stats.halfcauchy(scale=0.3)),
    (ours.Weibull(2.1, 1.3), stats.weibull_min(1.3, scale=2.1)),
]
FOREIGN = [
    (theirs.Normal(1.0, 2.0), stats.norm(1, 2)),
    (theirs.Normal(torch.ones(1, 1), 2.0), stats.norm(1, 2)),
    (theirs.Uniform(7.0, 12.0), stats.uniform(7, 5)),
    (theirs.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
    (theirs.Pareto(2.0, 3.0), stats.pareto(3, scale=2)),
    (theirs.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
    (theirs.VonMises(0.0, 2.0), stats.vonmises_line(2)),
    (theirs.TransformedDistribution(theirs.Beta(2.0, 3.0), theirs.AffineTransform(5.0, -2.0)), stats.beta(3, 2, 3, 2)),
    (theirs.TransformedDistribution(theirs.Gamma(2.0, 1.0), theirs.ExpTransform().inv), stats.loggamma(2)),
    (theirs.MixtureSameFamily(theirs.Categorical(torch.ones(2)), theirs.Exponential(torch.ones(2))), stats.expon()),
    (pyro.LogNormal(0.0, 0.5), stats.lognorm(0.5)),
    (pyro.Uniform(7.0, 12.0), stats.uniform(7, 5)),
    (pyro.StudentT(4.0, 1.0, 2.0), stats.t(4, 1, 2)),
    (pyro.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
    (pyro.AffineBeta(2.0, 3.0, 1.0, 4.0), stats.beta(2, 3, 1, 4)),
    (pyro.FoldedDistribution(pyro.Normal(1.0, 1.0)), stats.foldnorm(1)),
    (stats.triang(0.3, loc=1, scale=2), stats.triang(0.3, 1, 2)),
    (stats.skewnorm(4), stats.skewnorm(4)),
]


def name_of(value):
    return type(value).__name__


def test_every_family_is_listed_and_tested():
    assert set(FAMILIES) == {name_of(prior) for prior, _ in NAMED}


@pytest.mark.parametrize(("prior", "reference"), NAMED, ids=name_of)
def test_named_priors_equal_scipy(prior, reference):
    points = reference.ppf(LEVELS)
    np.testing.assert_allclose(prior.log_prob(points), reference.logpdf(points), rtol=1e-11)
    np.testing.assert_allclose(prior.quantile(LEVELS), points)
    np.testing.assert_allclose(prior.cdf(points), LEVELS)
    assert prior.support == reference.support()
    assert pickle.loads(pickle.dumps(prior)) == prior


@pytest.mark.parametrize(("stated", "reference"), FOREIGN, ids=name_of)
def test_foreign_priors_equal_scipy(stated, reference):
    state = torch.get_rng_state()
    prior, points = as_prior("The prior", stated), reference.ppf(LEVELS)
    np.testing.assert_allclose(prior.log_prob(points), reference.logpdf(points), atol=1e-6)
    np.testing.assert_allclose(reference.cdf(prior.quantile(LEVELS)), LEVELS, atol=0.005)
    np.testing.assert_allclose(prior.cdf(points), LEVELS, atol=0.005)
    np.testing.assert_allclose(prior.support, reference.support())
    assert prior._stack([prior, prior], CPU)(as_tensor(np.column_stack([points, points]))).shape == (5, 2)
    draws = prior.sample(500, np.random.default_rng(0))
    np.testing.assert_array_equal(draws, prior.sample(500, np.random.default_rng(0)))
    assert stats.kstest(draws, reference.cdf).pvalue > 1e-3
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(("stated", "reference"), NAMED + FOREIGN, ids=name_of)
def test_gradients_inside_and_nothing_outside(stated, reference):
    prior, points = as_prior("The prior", stated), reference.ppf(LEVELS)
    outside = [prior.support[0] - 1, prior.support[1] + 1, math.nan]
    values = as_tensor([*points, *outside]).requires_grad_()
    density = prior.log_prob(values)
    assert density.dtype == torch.float64
    assert density[5:].tolist() == [-math.inf] * 3
    density[:5].sum().backward()
    step = 1e-6 * np.minimum(points - reference.ppf(0.001), reference.ppf(0.999) - points)
    slope = (reference.logpdf(points + step) - reference.logpdf(points - step)) / 2
    np.testing.assert_allclose(values.grad[:5] * as_tensor(step), slope, rtol=1e-4, atol=1e-12)
    assert values.grad[5:].tolist() == [0, 0, 0]


def test_a_stack_gives_each_prior_its_column():
    values = np.array([[0.5, 2.0], [1.5, 3.0], [0.1, 0.2]])
    density = ours.Gamma._stack([ours.Gamma(2, 1), ours.Gamma(5, 4)], CPU)(as_tensor(values))
    np.testing.assert_allclose(density, stats.gamma([2, 5], scale=[1, 0.25]).logpdf(values))


def test_uniform_holds_both_ends():
    np.testing.assert_allclose(ours.Uniform(7, 12).log_prob([7, 12]), -math.log(5))


def test_the_users_distribution_is_left_alone():
    stated = theirs.LogNormal(0.0, 1.0, validate_args=True)
    as_prior("The prior", stated).log_prob(1.0)
    assert stated.loc.dtype == torch.float32
    assert stated._validate_args


@pytest.mark.parametrize(
    ("family", "arguments", "message"),
    [
        ("Uniform", (2, 1), "low must be below high"),
        ("Uniform", (1, 1), "low must be below high"),
        ("Uniform", (0, math.inf), "finite"),
        ("Normal", (0, 0), "sd .* above zero"),
        ("Normal", ("0", 1), "finite number"),
        ("Normal", (True, 1), "finite number"),
        ("TruncatedNormal", (0, 1, math.nan, 1), "low .* finite"),
        ("TruncatedNormal", (0, 1, math.inf, math.inf), "low must be below high"),
        ("LogNormal", (2e5, 1), "logarithm of the median"),
        ("LogUniform", (0, 1), "above zero"),
        ("Gamma", (1, -1), "rate"),
        ("Beta", (0, 1), "above zero"),
    ],
)
def test_impossible_arguments(family, arguments, message):
    with pytest.raises(InputError, match=message):
        FAMILIES[family](*arguments)


@pytest.mark.parametrize(
    "stated",
    [
        (0, 1),
        None,
        True,
        math.nan,
        ours.Uniform,
        stats.norm,
        stats.poisson(3),
        stats.norm([0, 1]),
        stats.norm(0, -1),
        theirs.Poisson(3.0),
        theirs.Normal(torch.zeros(2), 1.0),
        theirs.Normal(0.0, -1.0, validate_args=False),
        theirs.MultivariateNormal(torch.zeros(2), torch.eye(2)),
        pyro.Delta(torch.tensor(1.0)),
        pyro.ImproperUniform(theirs.constraints.positive, (), ()),
    ],
    ids=name_of,
)
def test_what_is_not_a_prior(stated):
    with pytest.raises(InputError, match="The prior of 'g'"):
        as_prior_or_number("The prior of 'g'", stated)


def test_scales_must_be_positive():
    assert as_prior_or_number("sd", np.float32(2), positive=True) == 2.0
    assert as_prior_or_number("sd", ours.Uniform(0, 1), positive=True) == ours.Uniform(0, 1)
    for stated in (0, ours.Normal(5, 1)):
        with pytest.raises(InputError, match="sd must be"):
            as_prior_or_number("sd", stated, positive=True)
