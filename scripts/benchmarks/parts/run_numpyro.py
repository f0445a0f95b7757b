"""A density written by hand in JAX, under NumPyro's NUTS."""

import jax
import jax.numpy as jnp
import numpy as np

from parts.jax_density import log_likelihood_of
from parts.nuts import run_nuts

PACKAGES = ("numpyro", "jax")
DRAWS = 25_000


def constrain(point, family, first, second):
    """A value and its log prior with the Jacobian, up to a constant. The point 0 is the prior's mean."""
    if family == "Uniform":
        return first + (second - first) * jax.nn.sigmoid(point), point - 2 * jax.nn.softplus(point)
    if family == "Normal":
        return first + second * point, -0.5 * point**2
    return first / second * jnp.exp(point), first * (point - jnp.exp(point))


def sample(case, job):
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
