"""The four posteriors in plain JAX, written for speed."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist


def _gaussian_forward(covariance, columns):
    factor = jax.lax.linalg.cholesky(covariance, symmetrize_input=False)
    inverse_factor = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    whitened = inverse_factor @ columns
    value = -0.5 * (whitened**2).sum() - columns.shape[1] * jnp.log(jnp.diag(factor)).sum()
    return value, (inverse_factor, whitened)


def _gaussian_backward(saved, slope):
    inverse_factor, whitened = saved
    weights = inverse_factor.T @ whitened
    by_covariance = weights @ weights.T - weights.shape[1] * (inverse_factor.T @ inverse_factor)
    return 0.5 * slope * by_covariance, -slope * weights


@jax.custom_vjp
def gaussian(covariance, columns):
    """The log density, less its constant, of columns that share one factorisation. The gradient is in closed form."""
    return _gaussian_forward(covariance, columns)[0]


gaussian.defvjp(_gaussian_forward, _gaussian_backward)


def sqexp(distance, length):
    return jnp.exp(distance**2 * (-0.5 / length**2))


def matern32(distance, length):
    scaled = distance * (3**0.5 / length)
    return (1 + scaled) * jnp.exp(-scaled)


def log_likelihood_of(case):
    """A function of the values by name. All distances but those from the parameters to the runs are cached."""
    kernel = {"sqexp": sqexp, "matern32": matern32}[case.kernel]
    x, y = np.hsplit(case.table("experiments"), [case.inputs])
    among_x, identity = cdist(x, x), np.eye(len(x))
    if case.type in "BD":
        run_x, run_t, run_y = np.hsplit(case.table("simulations"), [case.inputs, case.inputs + len(case.parameters)])
        across_x, among_run_x, among_run_t = cdist(x, run_x), cdist(run_x, run_x), cdist(run_t, run_t)
        y = np.vstack([y, run_y])
    constant = -0.5 * y.size * np.log(2 * np.pi)

    def log_likelihood(values):
        theta, noise = [values[name] for name in case.parameters], values["noise.sd"]
        columns = y if case.type in "BD" else y - jnp.stack(case.function(*x.T, *theta), axis=1)
        if case.type == "A":
            return constant - 0.5 * (columns**2).sum() / noise**2 - y.size * jnp.log(noise)
        covariance = noise**2 * identity
        if case.type in "CD":
            covariance += values["discrepancy.sd"] ** 2 * kernel(among_x, values["discrepancy.length"])
        if case.type in "BD":
            length_x, length_t = values["surrogate.length_x"], values["surrogate.length_theta"]
            variance, to_runs = values["surrogate.sd"] ** 2, jnp.linalg.norm(run_t - jnp.stack(theta), axis=1)
            across = kernel(across_x, length_x) * (variance * kernel(to_runs, length_t))
            runs = variance * kernel(among_run_x, length_x) * kernel(among_run_t, length_t)
            covariance = jnp.block([[covariance + variance * kernel(among_x, length_x), across], [across.T, runs]])
        return constant + gaussian(covariance, columns)

    return log_likelihood
