"""The case logger-2000 of large_experiments.py by tinygp's quasiseparable Matérn kernel under NumPyro's NUTS.

It has torchkoh's default priors, and needs an environment with tinygp and numpyro. The time includes compilation.
"""

import time

import jax
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_median
from tinygp import GaussianProcess
from tinygp.kernels.quasisep import Matern52


def model(t, y):
    a, k = numpyro.sample("a", distributions.Uniform(0, 100)), numpyro.sample("k", distributions.Uniform(0, 2))
    length = numpyro.sample("length", distributions.LogNormal(np.log(0.7 * np.ptp(t)), 0.7))
    sd = numpyro.sample("sd", distributions.Gamma(1.5, 4.5 / y.std()))
    noise = numpyro.sample("noise", distributions.HalfCauchy(0.5 * y.std()))
    process = GaussianProcess(Matern52(length, sd), jax.numpy.asarray(t), diag=noise**2, assume_sorted=True)
    numpyro.factor("y", process.log_probability(y - 20 - a * jax.numpy.exp(-k * t)))


if __name__ == "__main__":
    numpyro.set_host_device_count(2)
    numpyro.enable_x64()
    t = np.linspace(0, 10, 2000)
    y = 20 + 60 * np.exp(-0.4 * t) + 0.8 * np.sin(t) + np.random.default_rng(0).normal(0, 0.3, t.size)
    start = time.perf_counter()
    kernel = NUTS(lambda: model(t, y), dense_mass=True, init_strategy=init_to_median)
    chains = MCMC(kernel, num_warmup=500, num_samples=1000, num_chains=2, progress_bar=False)
    chains.run(jax.random.key(0))
    draws = {name: np.asarray(own) for name, own in chains.get_samples(group_by_chain=True).items()}
    seconds, ess = time.perf_counter() - start, min(map(effective_sample_size, draws.values()))
    print(
        f"{seconds:.1f} s, {ess / seconds:.0f} ESS/s;",
        {name: f"{own.mean():.3g} ± {own.std():.2g}" for name, own in draws.items()},
    )
