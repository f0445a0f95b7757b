"""NumPyro's NUTS as both JAX peers use it."""

import time

import jax
import numpy as np
from numpyro import distributions
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS

from parts.cases import ESS, MOST_SECONDS

CHAINS, WARM_UP, BLOCK = 2, 1000, 250


def prior_of(family, first, second):
    return getattr(distributions, family)(float(first), float(second))


def run_nuts(potential, start, draws, job):
    """Two chains with a dense mass matrix, each on its own core, from near `start` in unbounded coordinates."""
    warm_up, draws = (100, 100) if job.quick else (WARM_UP, draws)
    starts = start + np.random.default_rng(job.seed).uniform(-0.5, 0.5, (CHAINS, len(start)))
    sampler = MCMC(
        NUTS(potential_fn=potential, dense_mass=True),
        num_warmup=warm_up,
        num_samples=draws,
        num_chains=CHAINS,
        chain_method="parallel" if jax.local_device_count() >= CHAINS else "vectorized",
        progress_bar=False,
    )
    sampler.run(jax.random.PRNGKey(job.seed), init_params=starts)
    return np.asarray(sampler.get_samples(group_by_chain=True))


def run_nuts_to_ess(potential, start, acceptance, job):
    """The same chains, extended until they reach the default ESS. It returns their points and their gradient count.

    The kernel is stepped directly, since each further call of `MCMC.run` would compile it again.
    """
    warm_up, block = (50, 50) if job.quick else (WARM_UP, BLOCK)
    deadline = time.perf_counter() + (0 if job.quick else MOST_SECONDS)
    kernel = NUTS(potential_fn=potential, dense_mass=True, target_accept_prob=acceptance)

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps)

    def advance(key, point, state, first):
        fresh = kernel.init(key, warm_up, point)
        state = jax.tree.map(lambda new, old: jax.numpy.where(first, new, old), fresh, state)
        return jax.lax.scan(step, state, length=block)

    keys = jax.random.split(jax.random.PRNGKey(job.seed), CHAINS)
    starts = start + np.random.default_rng(job.seed).uniform(-0.5, 0.5, (CHAINS, len(start)))
    shapes = jax.eval_shape(lambda key, point: kernel.init(key, warm_up, point), keys[0], starts[0])
    state = jax.tree.map(lambda leaf: np.zeros((CHAINS, *leaf.shape), leaf.dtype), shapes)
    parallel = jax.local_device_count() >= CHAINS
    advance = jax.pmap(advance) if parallel else jax.jit(jax.vmap(advance))
    blocks, gradients, next_check = [], 0, 1
    while True:
        state, (points, steps) = jax.device_get(advance(keys, starts, state, np.full(CHAINS, not blocks)))
        blocks.append(points)
        kept, gradients = blocks[warm_up // block :], gradients + int(steps.sum())
        late = time.perf_counter() > deadline
        if kept and (late or len(kept) >= next_check):
            points, next_check = np.concatenate(kept, axis=1), 1.1 * len(kept)
            if late or (effective_sample_size(points).min() >= ESS and split_gelman_rubin(points).max() < 1.005):
                return points, gradients
