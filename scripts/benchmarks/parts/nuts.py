"""NumPyro's NUTS as both JAX peers use it."""

import jax
import numpy as np
from numpyro import distributions
from numpyro.infer import MCMC, NUTS

CHAINS, WARM_UP = 2, 1000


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
