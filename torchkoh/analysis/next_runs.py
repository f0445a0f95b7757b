"""The runs that most reduce the surrogate's variance where the posterior lies, chosen greedily (Cohn's criterion).

A Gaussian process's variance does not depend on what a run returns, so a whole batch is chosen before any is made.
"""

import numpy as np
import pandas as pd
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchkoh.analysis.history_matching import allowed, plausible
from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.data.runs import Runs
from torchkoh.data.scaling import distinct_rows, extent
from torchkoh.errors import InputError
from torchkoh.gp.field import Sites
from torchkoh.gp.surrogate import SurrogateGP, Training
from torchkoh.inference.fit import Fit
from torchkoh.posterior.problem import Problem
from torchkoh.runs.design import along_histories, curve_calls, portable, with_texts
from torchkoh.simulators.curves import CurveEmulator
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
_EXPLORING = {"points": 0.1, "curves": 0.4}
"""The share of the parameter sets that are spread over all that is not ruled out. A point can learn little there."""
_TAIL = 0.005


def _parameter_draws(fit: Fit, count: int, generator: np.random.Generator) -> Array:
    """Draws of the parameters that vary in the runs, some moved away from their mode and some only plausible.

    A posterior that rests on a poor surrogate may be misplaced or too narrow, and runs inside it alone would not say.
    """
    problem, found = fit.posterior.problem, plausible(fit)
    draws, lots = generator.choice(found.posterior, count), generator.random(count)
    own, clusters, wide = draws[:, found.free], found.clusters, draws.copy()
    wide[:, found.free] += (_WIDENING - 1) * (own - clusters.centres[clusters.radii(own).argmin(0)])
    low, high = np.array([problem.model._priors[name].quantile([_TAIL, 1 - _TAIL]) for name in clusters.names]).T
    inside = (wide[:, found.free] >= np.minimum(low, own.min(0))) & (
        wide[:, found.free] <= np.maximum(high, own.max(0))
    )
    draws = np.where(((lots < _WIDENED_SHARE) & inside.all(1) & allowed(fit, wide))[:, None], wide, draws)
    if len(found.sets):
        exploring = lots > 1 - _EXPLORING["curves" if problem.basis else "points"]
        draws[exploring] = generator.choice(found.sets, exploring.sum())
    return draws


def _precisions(fit: Fit) -> Array:
    """Those of the noise on the scale of the surrogate's process, (rows, outputs); zero where not measured."""
    posterior, dataset = fit.posterior, fit.posterior.problem.dataset
    fixed, signal = (
        as_tensor(own.T) for own in (posterior.noise_scales(fit.thinned(500)), np.nan_to_num(dataset.outputs))
    )
    sds = as_array(posterior.problem.observation.scales(fixed, signal)).T
    sds = np.maximum(sds, 1e-6 * sds.max(0) + 1e-100)
    logged = list(posterior.simulator.prepared.logged)
    sds[:, logged] /= np.hypot(as_array(signal).T, sds)[:, logged]
    return dataset.present.T / sds**2


def targets_of(fit: Fit, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """Measured inputs paired with draws of the parameters, and each output's precision there, (outputs, count)."""
    precisions = _precisions(fit)
    rows = np.resize(generator.permutation(np.flatnonzero(precisions.any(1))), count)
    inputs = fit.posterior.problem.dataset.inputs[rows]
    return np.hstack([inputs, _parameter_draws(fit, count, generator)]), precisions[rows].T


def _curve_targets(
    fit: Fit, emulator: CurveEmulator, count: int, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Draws of the parameters, and the precision of each component's weight over the whole error that is left there.

    So a target counts by the share of its error that a run removes, and those that are known worst do not take all.
    """
    device, sets = fit.posterior.device, _parameter_draws(fit, count, generator)
    components = emulator.functions.at(Sites(as_tensor(fit.posterior.problem.sites, device)))[1][
        : emulator.basis.components
    ]
    precisions = (as_array(components) ** 2 * _precisions(fit).T).sum((1, 2))[:, None]
    errors = (precisions * as_array(emulator.weights.marginals(as_tensor(sets, device))[1])).sum(0)
    return sets, precisions / (errors + np.median(errors) / 10 + 1e-100)


def _candidates(fit: Fit, count: int, generator: np.random.Generator) -> Array:
    """For points, half lie at measured inputs, and half between two of them."""
    problem, points = fit.posterior.problem, _parameter_draws(fit, count, generator)
    if not problem.basis:
        first, second = problem.dataset.inputs[generator.integers(len(problem.dataset.inputs), size=(2, count))]
        shares = generator.random((count, 1)) * (np.arange(count) % 2)[:, None]
        shares = shares * [name not in problem.model._texts for name in problem.model.inputs]
        points = np.hstack([first + shares * (second - first), points])
    return points[distinct_rows(points)[0]]


def _as_points(runs: Runs) -> Runs:
    """Curves as one point each, in the parameters alone."""
    first, failed = distinct_rows(runs.parameters)[0], runs.failed
    failed = None if failed is None else failed[:, runs.inputs.shape[1] :]
    return Runs(runs.inputs[first, :0], runs.parameters[first], runs.outputs[first], runs.varied, failed)


def calls_of_a_curve(problem: Problem) -> list[Array]:
    """The inputs of each call that one parameter set of a curve surrogate takes."""
    runs = problem.runs
    assert runs is not None
    if runs.histories:
        return runs.known_histories
    grid = runs.inputs[distinct_rows(runs.inputs)[0]]
    return [grid] if problem.model.history else curve_calls(problem.model, grid, problem.dataset)


def chances_of_success(runs: Runs, candidates: Array) -> Array:
    """Near 1 beside a run that succeeded and near 0 beside one that failed. A point that was run before gets 0."""
    points, complete = runs.points, ~np.isnan(runs.outputs).any(1)
    failed = points[:0] if runs.failed is None else runs.failed[np.isfinite(runs.failed).all(1)]
    good, bad = (points[complete], np.vstack([failed, points[~complete]])) if complete.any() else (points, failed)
    to_good, to_bad = (KDTree(own / extent(points)).query(candidates / extent(points))[0] for own in (good, bad))
    new = np.minimum(to_good, to_bad) > 1e-9
    return new / (1 + (to_good / np.maximum(to_bad, 1e-9)) ** 4)


@torch.no_grad()
def propose(fit: Fit, count: int, seed: int) -> pd.DataFrame:
    """A design of `count` points or parameter sets, the most useful first."""
    posterior, problem, generator = fit.posterior, fit.posterior.problem, np.random.default_rng(seed)
    model, runs = problem.model, problem.runs
    assert runs is not None and posterior.emulator is not None
    if not set(runs.varied) & set(model._priors):
        raise InputError("Every parameter is fixed, so there is no posterior to place runs by. Use torchkoh.design.")
    emulator = posterior.emulator.inner or posterior.emulator
    points = emulator.weights if isinstance(emulator, CurveEmulator) else emulator
    assert isinstance(points, PointEmulator)
    candidates = _candidates(fit, max(_CANDIDATES, 4 * count), generator)
    chances = chances_of_success(_as_points(runs) if problem.basis else runs, candidates)
    candidates, chances = candidates[chances > 0], chances[chances > 0]
    if len(candidates) < count:
        raise InputError(f"Only {len(candidates)} new point(s) were found at which to run the model. Ask for fewer.")
    training = points.training(as_tensor(fit.thinned(_HYPERPARAMETER_DRAWS), posterior.device))
    affordable = _MOST_NUMBERS // (len(candidates) * training.factor.shape[:2].numel())
    size = min(max(affordable, _LEAST_TARGETS), _MOST_TARGETS)
    targets, weights = (
        _curve_targets(fit, emulator, size, generator)
        if isinstance(emulator, CurveEmulator)
        else targets_of(fit, size, generator)
    )
    on_device = [as_tensor(part, posterior.device) for part in (targets, weights, candidates, chances)]
    chosen = choose_greedily(points.process, training, on_device[0], on_device[1], on_device[2], on_device[3], count)
    varied = model._with(inputs=()) if problem.basis else model
    columns = dict(model.parameters) | dict(zip([*varied.inputs, *runs.varied], candidates[chosen].T, strict=True))
    design = pd.DataFrame({name: columns[name] for name in (*varied.inputs, *model.parameters)})
    design = portable(varied, problem.dataset.inputs[:, : len(varied.inputs)], design)
    if problem.basis and model.inputs:
        return along_histories(model, calls_of_a_curve(problem), design.to_numpy())
    return with_texts(model, design)
