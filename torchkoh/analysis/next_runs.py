"""The runs that most reduce the surrogate's variance where the posterior lies, chosen greedily (Cohn's criterion).

A Gaussian process's variance does not depend on what a run returns, so a whole batch is chosen before any is made.
"""

import numpy as np
import pandas as pd
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchkoh.arrays import Array, as_tensor
from torchkoh.data.runs import Runs
from torchkoh.data.scaling import distinct_rows, extent
from torchkoh.errors import InputError
from torchkoh.gp.surrogate import SurrogateGP, Training
from torchkoh.inference.fit import Fit
from torchkoh.runs.design import portable
from torchkoh.simulators.points import PointEmulator

_LEAST_NUGGET = 1e-10
"""Keeps rounding errors in a variance that is nearly spent from passing for a gain."""


@torch.no_grad()
def choose_greedily(
    process: SurrogateGP,
    training: Training,
    targets: Tensor,
    weights: Tensor,
    candidates: Tensor,
    chances: Tensor,
    count: int,
) -> list[int]:
    """Return the rows of `count` different candidates, each the best after those before it.

    Args:
        training: For a batch of hyperparameters, over which the gains are summed.
        targets: (targets, inputs + parameters), where the variance counts.
        weights: (outputs, targets), by which each variance in the user's units is multiplied.
        candidates: (candidates, inputs + parameters).
        chances: (candidates,), by which each gain is multiplied.
    """
    own = training.hyperparameters
    assert own.nugget is not None
    explained = process.explained(training, candidates)
    cross = process.correlation(candidates, targets, own.lengths) - explained.mT @ process.explained(training, targets)
    variance = process.diagonal(candidates, own.lengths) - explained.square().sum(-2)
    nugget, weights = own.nugget[..., None].clamp_min(_LEAST_NUGGET), own.sd.square()[..., None] * weights
    if cross.shape[1] == 1:
        weights = weights.sum(1, keepdim=True)
    chosen: list[int] = []
    while len(chosen) < count:
        spread = variance.clamp_min(0) + nugget
        gains = ((cross.square() @ weights[..., None])[..., 0] / spread).nansum((0, 1)) * chances
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        root = spread[..., best, None, None].sqrt()
        prior = process.correlation(candidates[best, None], candidates, own.lengths)
        row = (prior - explained[..., best, None].mT @ explained) / root
        cross.addcmul_(row.mT, cross[..., best, None, :] / root, value=-1)
        variance, explained = variance - row[..., 0, :].square(), torch.cat([explained, row], -2)
    return chosen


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
    dataset = fit.posterior.problem.dataset
    precisions = dataset.present.T / fit.posterior.noise_scales(fit.thinned(500)) ** 2
    rows = np.resize(generator.permutation(np.flatnonzero(precisions.any(1))), count)
    return np.hstack([dataset.inputs[rows], _parameter_draws(fit, count, generator)]), precisions[rows].T


def _candidates(fit: Fit, count: int, generator: np.random.Generator) -> Array:
    """Half lie at measured inputs, and half between two of them."""
    inputs = fit.posterior.problem.dataset.inputs
    first, second = inputs[generator.integers(len(inputs), size=(2, count))]
    shares = generator.random((count, 1)) * (np.arange(count) % 2)[:, None]
    points = np.hstack([first + shares * (second - first), _parameter_draws(fit, count, generator, explore=0.1)])
    return points[distinct_rows(points)[0]]


def chances_of_success(runs: Runs, candidates: Array) -> Array:
    """Near 1 beside a run that succeeded and near 0 beside one that failed. A point that was run before gets 0."""
    points, complete = runs.points, ~np.isnan(runs.outputs).any(1)
    failed = points[:0] if runs.failed is None else runs.failed[np.isfinite(runs.failed).all(1)]
    good, bad = (points[complete], np.vstack([failed, points[~complete]])) if complete.any() else (points, failed)
    to_good, to_bad = (KDTree(own / extent(points)).query(candidates / extent(points))[0] for own in (good, bad))
    new = np.minimum(to_good, to_bad) > 1e-9
    return new / (1 + (to_good / np.maximum(to_bad, 1e-9)) ** 4)


def propose(fit: Fit, count: int, seed: int) -> pd.DataFrame:
    """A design of `count` runs, the most useful first."""
    posterior, generator = fit.posterior, np.random.default_rng(seed)
    model, runs, emulator = posterior.problem.model, posterior.problem.runs, posterior.emulator
    assert runs is not None and isinstance(emulator, PointEmulator)
    candidates = _candidates(fit, max(_CANDIDATES, 4 * count), generator)
    chances = chances_of_success(runs, candidates)
    candidates, chances = candidates[chances > 0], chances[chances > 0]
    if len(candidates) < count:
        raise InputError(f"Only {len(candidates)} new point(s) were found at which to run the model. Ask for fewer.")
    training = emulator.training(as_tensor(fit.thinned(_HYPERPARAMETER_DRAWS), posterior.device))
    affordable = _MOST_NUMBERS // (len(candidates) * training.factor.shape[:2].numel())
    targets, weights = targets_of(fit, min(max(affordable, _LEAST_TARGETS), _MOST_TARGETS), generator)
    on_device = [as_tensor(part, posterior.device) for part in (targets, weights, candidates, chances)]
    chosen = choose_greedily(emulator.process, training, on_device[0], on_device[1], on_device[2], on_device[3], count)
    columns = dict(model.parameters) | dict(zip([*model.inputs, *runs.varied], candidates[chosen].T, strict=True))
    design = pd.DataFrame({name: columns[name] for name in (*model.inputs, *model.parameters)})
    return portable(model, posterior.problem.dataset.inputs, design)
