"""Where the surrogate's error matters to a posterior, and which runs might reduce it."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from torchkoh.analysis.variance_reduction import choose_greedily
from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.data.observations import Runs
from torchkoh.data.scaling import extent
from torchkoh.errors import InputError
from torchkoh.inference.fit import Fit
from torchkoh.posterior.blocks import distinct_rows
from torchkoh.simulation.design import portable

_CANDIDATES = 1000
_MOST_TARGETS, _LEAST_TARGETS = 1000, 200
_MOST_NUMBERS = 2**22
"""In the covariance between candidates and targets."""
_HYPERPARAMETER_DRAWS = 4
_WIDENED_SHARE, _WIDENING = 0.25, 2.0
_TAIL = 0.005


def _parameter_draws(fit: Fit, count: int, generator: np.random.Generator, *, explore: float = 0.0) -> Array:
    """Draws of the parameters that vary in the runs, some of them widened, and a share `explore` from the priors.

    A posterior that rests on a poor surrogate may be misplaced or too narrow, and runs inside it alone would not say.
    """
    model, runs = fit.posterior.problem.model, fit.posterior.problem.runs
    assert runs is not None
    values = fit.flat[generator.integers(len(fit.flat), size=count)]
    lots, draws = generator.random(count), np.empty((count, len(runs.varied)))
    for column, name in enumerate(runs.varied):
        if name not in model._priors:
            draws[:, column] = np.asarray(model.parameters[name])
            continue
        prior, index = model._priors[name], fit.names.index(name)
        everything, own = fit.flat[:, index], values[:, index]
        wide = own + (_WIDENING - 1) * (own - np.median(everything))
        low, high = prior.quantile(np.array([_TAIL, 1 - _TAIL]))
        plausible = (wide >= min(low, everything.min())) & (wide <= max(high, everything.max()))
        own = np.where((lots < _WIDENED_SHARE) & plausible, wide, own)
        draws[:, column] = np.where(lots > 1 - explore, prior.quantile(generator.uniform(_TAIL, 1 - _TAIL, count)), own)
    return draws


def targets_of(fit: Fit, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """Measured inputs paired with draws of the parameters, and each output's precision there, (outputs, count)."""
    posterior, measurements = fit.posterior, fit.posterior.problem.measurements
    sds = as_array(posterior.likelihood.noise_sd(as_tensor(fit.thinned(500), posterior.device)))
    precisions = ~np.isnan(measurements.outputs) / (np.median(sds, axis=0) * posterior.problem.noise.factors) ** 2
    rows = np.resize(generator.permutation(np.flatnonzero(precisions.any(1))), count)
    return np.hstack([measurements.inputs[rows], _parameter_draws(fit, count, generator)]), precisions[rows].T


def _candidates(fit: Fit, count: int, generator: np.random.Generator) -> Array:
    """Half lie at measured inputs, and half between two of them."""
    inputs = fit.posterior.problem.measurements.inputs
    first, second = inputs[generator.integers(len(inputs), size=(2, count))]
    shares = generator.random((count, 1)) * (np.arange(count) % 2)[:, None]
    points = np.hstack([first + shares * (second - first), _parameter_draws(fit, count, generator, explore=0.1)])
    return points[distinct_rows(points)[0]]


def chances_of_success(runs: Runs, candidates: Array) -> Array:
    """Near 1 beside a run that succeeded and near 0 beside one that failed. A point that was run before gets 0."""
    points, complete = np.hstack([runs.inputs, runs.parameters]), ~np.isnan(runs.outputs).any(1)
    failed = points[:0] if runs.failed is None else runs.failed[np.isfinite(runs.failed).all(1)]
    good, bad = (points[complete], np.vstack([failed, points[~complete]])) if complete.any() else (points, failed)
    to_good, to_bad = (KDTree(own / extent(points)).query(candidates / extent(points))[0] for own in (good, bad))
    new = np.minimum(to_good, to_bad) > 1e-9
    return new / (1 + (to_good / np.maximum(to_bad, 1e-9)) ** 4)


def propose(fit: Fit, count: int, seed: int) -> pd.DataFrame:
    """A design of `count` runs, the most useful first."""
    posterior, generator = fit.posterior, np.random.default_rng(seed)
    model, runs, term = posterior.problem.model, posterior.problem.runs, posterior.likelihood.surrogate
    assert runs is not None and term is not None
    candidates = _candidates(fit, max(_CANDIDATES, 4 * count), generator)
    chances = chances_of_success(runs, candidates)
    candidates, chances = candidates[chances > 0], chances[chances > 0]
    if len(candidates) < count:
        raise InputError(f"Only {len(candidates)} new point(s) were found at which to run the model. Ask for fewer.")
    training = term.training(as_tensor(fit.thinned(_HYPERPARAMETER_DRAWS), posterior.device))
    affordable = _MOST_NUMBERS // (len(candidates) * training.factor.shape[:2].numel())
    targets, weights = targets_of(fit, min(max(affordable, _LEAST_TARGETS), _MOST_TARGETS), generator)
    on_device = [as_tensor(part, posterior.device) for part in (targets, weights, candidates, chances)]
    chosen = choose_greedily(term.process, training, on_device[0], on_device[1], on_device[2], on_device[3], count)
    columns = dict(model.parameters) | dict(zip([*model.inputs, *runs.varied], candidates[chosen].T, strict=True))
    design = pd.DataFrame({name: columns[name] for name in (*model.inputs, *model.parameters)})
    return portable(model, posterior.problem.measurements.inputs, design)
