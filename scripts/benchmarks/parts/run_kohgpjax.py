"""KOH-GPJax's density, under NumPyro's NUTS: the package has no sampler of its own.

It takes one output, so several are stacked, with their index as a further input across which nothing is correlated.
"""

import gpjax
import jax
import jax.numpy as jnp
import numpy as np
from kohgpjax.dataset import KOHDataset
from kohgpjax.kohmodel import KOHModel
from kohgpjax.parameters import ModelParameters, ParameterPrior

from parts.nuts import prior_of, run_nuts

PACKAGES = ("kohgpjax", "gpjax", "numpyro", "jax")
DRAWS = {"cobb-B": 5000, "traction-D": 1500}
GROUPS = {"surrogate": "eta", "discrepancy": "delta", "noise": "epsilon"}


def dataset_of(table, inputs, outputs):
    leading, values = table[:, :-outputs], table[:, -outputs:]
    if outputs > 1:
        leading = np.vstack([np.insert(leading, inputs, index, axis=1) for index in range(outputs)])
    return gpjax.Dataset(jnp.asarray(leading), jnp.asarray(values.T.reshape(-1, 1)))


def model_of(case):
    experiments = case.table("experiments")
    outputs = experiments.shape[1] - case.inputs
    family = {"sqexp": gpjax.kernels.RBF, "matern32": gpjax.kernels.Matern32}[case.kernel]
    x = list(range(case.inputs))
    t = [case.inputs + (outputs > 1) + index for index in range(len(case.parameters))]

    def over_inputs(length, sd):
        kernel = family(active_dims=x, lengthscale=length, variance=sd**2)
        return kernel if outputs == 1 else kernel * gpjax.kernels.RBF(active_dims=[case.inputs], lengthscale=0.01)

    class Model(KOHModel):
        def k_eta(self, values):
            own = values["eta"]["variances"]
            return over_inputs(own["length_x"], own["sd"]) * family(active_dims=t, lengthscale=own["length_theta"])

        def k_delta(self, values):
            if case.type == "B":
                return gpjax.kernels.White(active_dims=x, variance=0.0)
            return over_inputs(values["delta"]["variances"]["length"], values["delta"]["variances"]["sd"])

        def k_epsilon(self, values):
            return gpjax.kernels.White(
                active_dims=list(range(t[0])), variance=values["epsilon"]["variances"]["sd"] ** 2
            )

    priors = {"thetas": {}, **{group: {"variances": {}} for group in GROUPS.values()}}
    for index, (name, prior) in enumerate(case.priors.items()):
        owner, _, key = name.partition(".")
        group = priors[GROUPS[owner]]["variances"] if key else priors["thetas"]
        group[key or f"theta_{index}"] = ParameterPrior(prior_of(*prior), name)
    tables = (dataset_of(table, case.inputs, outputs) for table in (experiments, case.table("simulations")))
    return Model(ModelParameters(priors), KOHDataset(*tables), jitter=0.0)


def sample(case, job):
    model = model_of(case)
    priors, potential = model.model_parameters.priors_flat, jax.jit(model.get_KOH_neg_log_pos_dens_func())

    def log_likelihood(values):
        point = jnp.array([prior.inverse(values[prior.name]) for prior in priors])
        return float(-potential(point) - sum(prior.log_prob(point[index]) for index, prior in enumerate(priors)))

    def examine():
        return {"density_gap": max(abs(log_likelihood(at) - value) for at, value in case.known_likelihoods())}

    start = np.array([prior.inverse(prior.distribution.mean) for prior in priors])
    points = run_nuts(potential, start, DRAWS[case.name], job)
    draws = {prior.name: prior.forward(points[..., index]) for index, prior in enumerate(priors)}
    return np.stack([draws[name] for name in case.priors], axis=-1), examine
