"""How far each parameter's posterior mean moves when its own prior is changed."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from torchkoh.arrays import Array, as_array
from torchkoh.inference.batched import Batched
from torchkoh.inference.fit import Fit, remembered
from torchkoh.inference.running import run_sampler
from torchkoh.inference.session import Session
from torchkoh.inference.weights import effective_size, normalised
from torchkoh.parameters.derived import Widened
from torchkoh.parameters.prior import Prior

_DEAREST_REFIT = 300.0
"""Microseconds an evaluation, times the number of parameters, up to which the run is repeated where need be."""


def _reweighted(draws: Array, log_weights: Array, least_share: float) -> float:
    weights = normalised(log_weights)
    return float((weights * draws).sum()) if effective_size(weights) >= least_share * len(draws) else np.nan


def _mean_if_narrowed(draws: Array, prior: Prior) -> float:
    """Halve the prior's width in its normal scores. That halves a normal prior's sd, and keeps any prior's bounds."""
    return _reweighted(draws, -1.5 * ndtri(prior.cdf(draws).clip(1e-15, 1 - 1e-15)) ** 2, 0.02)


def _mean_if_widened(fit: Fit, name: str, draws: Array, prior: Prior) -> float:
    """Reweight the draws if they reach wherever the new posterior does, and otherwise calibrate again."""
    wider, posterior = Widened(prior), fit.posterior
    moved = [old for old, new in zip(prior.support, wider.support, strict=True) if old != new]
    if all(np.abs(draws - bound).min() > 0.3 * draws.std() for bound in moved):
        mean = _reweighted(draws, as_array(wider.log_prob(draws) - prior.log_prob(draws)), 0.8)
        if np.isfinite(mean):
            return mean
    model = posterior.problem.model
    if (
        not posterior.evaluable
        or not fit.converged
        or posterior.workload.microseconds * len(model._priors) > _DEAREST_REFIT
    ):
        return np.nan
    problem = replace(posterior.problem, model=model._with(parameters={**model.parameters, name: wider}))
    again = run_sampler(Session(posterior.with_problem(problem), 1000, 0, max_seconds=60), Batched())
    return float(again.flat[:, again.names.index(name)].mean()) if again.converged else np.nan


@remembered
def prior_shifts(fit: Fit) -> Array:
    """The moves (parameters, 2) in posterior sds, for a prior twice and half as wide; NaN where not known."""
    shifts = []
    for name, prior in fit.posterior.problem.model._priors.items():
        draws = fit.thinned(10_000)[:, fit.names.index(name)]
        means = np.array([_mean_if_widened(fit, name, draws, prior), _mean_if_narrowed(draws, prior)])
        shifts.append((means - draws.mean()) / (draws.std() or np.nan))
    return np.reshape(shifts, (-1, 2))
