"""A density written by hand in JAX, under NumPyro's NUTS."""

from itertools import groupby

import jax
import jax.numpy as jnp
import numpy as np

from parts.cases import RegressionCase
from parts.jax_density import log_likelihood_of
from parts.nuts import run_nuts, run_nuts_to_ess

PACKAGES = ("numpyro", "jax")
DRAWS = 25_000
ACCEPTANCE = {"bananas": 0.95}
"""Above the default of 0.8 where the curvature varies so much that longer steps would diverge in the tails."""


def constrain(point, family, first, second=None):
    """A value and its log prior with the Jacobian, up to a constant. The point 0 is the prior's mean or scale."""
    if family == "Uniform":
        return first + (second - first) * jax.nn.sigmoid(point), point - 2 * jax.nn.softplus(point)
    if family == "Normal":
        return first + second * point, -0.5 * point**2
    if family == "HalfNormal":
        return first * jnp.exp(point), point - 0.5 * jnp.exp(2 * point)
    if family == "HalfCauchy":
        return first * jnp.exp(point), point - jax.nn.softplus(2 * point)
    return first / second * jnp.exp(point), first * (point - jnp.exp(point))


def sample_regression(case, job):
    """Neighbours with the same prior are transformed as one vector."""
    groups = [(prior, len(list(members))) for prior, members in groupby(case.priors.values())]
    splits = np.cumsum([size for _, size in groups])[:-1]

    def unpack(points):
        parts = zip(jnp.split(points, splits, axis=-1), groups, strict=True)
        values, log_priors = zip(*(constrain(part, *prior) for part, (prior, _) in parts), strict=True)
        return jnp.concatenate(values, axis=-1), sum(log_prior.sum(-1) for log_prior in log_priors)

    def log_likelihood(values):
        return case.regression.log_likelihood(values, jnp)

    def potential(point):
        values, log_prior = unpack(point)
        return -log_prior - log_likelihood(values)

    def examine():
        compiled, known = jax.jit(log_likelihood), case.known_likelihoods()
        gap = max(abs(float(compiled(np.array(list(at.values())))) - value) for at, value in known)
        return {"density_gap": gap, "evaluations": gradients}

    start, acceptance = np.zeros(len(case.priors)), ACCEPTANCE.get(case.name, 0.8)
    points, gradients = run_nuts_to_ess(jax.jit(potential), start, acceptance, job)
    return np.asarray(jax.jit(unpack)(points)[0]), examine


def sample(case, job):
    if isinstance(case, RegressionCase):
        return sample_regression(case, job)
    log_likelihood = log_likelihood_of(case)

    def unpack(points):
        pairs = [constrain(points[..., index], *prior) for index, prior in enumerate(case.priors.values())]
        return [value for value, _ in pairs], sum(log_prior for _, log_prior in pairs)

    def potential(point):
        values, log_prior = unpack(point)
        return -log_prior - log_likelihood(dict(zip(case.priors, values, strict=True)))

    def examine():
        compiled = jax.jit(log_likelihood)
        return {"density_gap": max(abs(float(compiled(at)) - value) for at, value in case.known_likelihoods())}

    points = run_nuts(jax.jit(potential), np.zeros(len(case.priors)), DRAWS, job)
    return np.stack(jax.jit(unpack)(points)[0], axis=-1), examine
