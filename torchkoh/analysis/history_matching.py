"""The parameter sets that the surrogate and the measurements cannot rule out (Craig et al. 1997; Vernon et al. 2010).

Unlike the posterior, this does not count against a set that the surrogate is unsure there. So it keeps a mode that has
not yet been run.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import chdtri

from torchkoh.analysis.surrogate_error import Comparison, spaced
from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.data.region import Region, cover
from torchkoh.data.scaling import distinct_rows, extent
from torchkoh.inference.fit import Fit, remembered

_VALUES, _GROUPS = 60, 4
"""The most measured values in one comparison, and the most groups with parameters of their own that have one."""
_RISK = 1e-3
"""The chance of ruling out the true parameters, if the surrogate's error were known."""
_INFLATION = 4.0
"""What multiplies the surrogate's variance, since that rests on few runs."""
_PARTICLES, _SURVIVORS, _MOVES, _MOST_LEVELS = 600, 0.3, 3, 20
"""Those of the subset simulation (Au and Beck 2001) that finds the plausible sets."""
_TAIL = 0.005
"""The probability left out at an unbounded end of a prior."""
_DRAWS = 1000
_POSTERIOR_MARGIN, _PLAUSIBLE_MARGIN = 1.6, 1.25
"""By how much the region exceeds the ellipsoids that hold the posterior's draws, and the plausible sets."""
_FAR = 3.0
"""In radii of the posterior's ellipsoids."""


@dataclass(frozen=True)
class Plausible:
    """Sets of the parameters that vary in the runs, (sets, varied).

    Attributes:
        free: Which of those have a prior.
        posterior: Draws for the measured groups, and for new ones.
        clusters: The ellipsoids that hold them.
        sets: Others, spread over all that is not ruled out.
        unexplored: The share of those that lie far from the posterior, where the surrogate errs more than the noise.
        region: It holds both kinds, with a margin.
    """

    free: Array
    posterior: Array
    clusters: Region
    sets: Array
    unexplored: float
    region: Region


def allowed(fit: Fit, sets: Array) -> Array:
    """Which sets meet the constraint."""
    model, runs = fit.posterior.problem.model, fit.posterior.problem.runs
    assert runs is not None
    columns = dict(model.parameters) | dict(zip(runs.varied, sets.T, strict=True))
    return model._allows(np.column_stack([np.broadcast_to(np.asarray(own), len(sets)) for own in columns.values()]))


def _subset_simulation(excess: Callable[[Array], Array], points: Array, generator: np.random.Generator) -> Array:
    """Points spread over where the excess is not positive, from some that are spread over a wider region."""
    values = excess(points)
    for _ in range(_MOST_LEVELS):
        if not np.isfinite(values).any():
            break
        level = max(np.quantile(values[np.isfinite(values)], _SURVIVORS), 0.0)
        rows = np.resize(generator.permutation(np.flatnonzero(values <= level)), _PARTICLES)
        points, values = points[rows], values[rows]
        for _ in range(_MOVES):
            first, second = points[generator.integers(_PARTICLES, size=(2, _PARTICLES))]
            tried = points + (first - second) * 0.05 ** generator.random((_PARTICLES, 1))
            moved = (new := excess(tried)) <= level
            points[moved], values[moved] = tried[moved], new[moved]
        if not level:
            break
    points = points[values <= 0]
    return points[distinct_rows(points)[0]]


@remembered
@torch.no_grad()
def plausible(fit: Fit) -> Plausible:
    posterior, problem, generator = fit.posterior, fit.posterior.problem, np.random.default_rng(0)
    model, runs, emulator = problem.model, problem.runs, posterior.emulator
    assert runs is not None and emulator is not None
    free = np.array([name in model._priors for name in runs.varied])
    priors = {name: model._priors[name] for name in runs.varied if name in model._priors}
    values = posterior.space.with_new_group(as_tensor(fit.thinned(_DRAWS), posterior.device), generator)
    draws = as_array(emulator.parameters(values)).reshape(len(values), -1, len(free))
    groups = spaced(np.unique(problem.dataset.members[problem.dataset.cells[1]]), _GROUPS) if model._varying else [0]
    comparisons = [Comparison(fit, _VALUES, own[None] if model._varying else None) for own in np.asarray(groups)]
    limits = [
        max(
            np.quantile(own.misfits(spaced(draws[:, group], 100), _INFLATION), 0.9) + chdtri(free.sum(), _RISK),
            chdtri(len(own.measured), _RISK),
        )
        for own, group in zip(comparisons, groups, strict=True)
    ]
    low, high = (_TAIL * np.isinf([prior.support for prior in priors.values()])).T

    def sets_at(levels: Array) -> Array:
        sets = draws[0, :1].repeat(len(levels), 0)
        levels = levels.clip(1e-12, 1 - 1e-12)
        sets[:, free] = np.column_stack(
            [prior.quantile(own) for prior, own in zip(priors.values(), levels.T, strict=True)]
        )
        return sets

    def excess(levels: Array) -> Array:
        sets, found = sets_at(levels), np.full(len(levels), np.inf)
        inside = ((levels > low) & (levels < 1 - high)).all(1) & allowed(fit, sets)
        if runs.region is not None:
            inside &= runs.region.radius(sets[:, free]) <= 1
        if inside.any():
            each = [
                own.misfits(sets[inside], _INFLATION) - limit for own, limit in zip(comparisons, limits, strict=True)
            ]
            found[inside] = np.min(each, axis=0)
        return found

    starts = generator.random((2 * _PARTICLES, len(priors)))
    if runs.region is not None:
        inside = runs.region.sample(len(starts), generator)
        starts = np.column_stack([prior.cdf(own) for prior, own in zip(priors.values(), inside.T, strict=True)])
    sets = sets_at(_subset_simulation(excess, starts, generator))
    draws, sizes = generator.permutation(np.vstack(list(draws)))[: 2 * _DRAWS], extent(runs.parameters)[free]
    clusters = cover(tuple(priors), draws[:, free], sizes)
    region, unexplored = clusters.enlarged(_POSTERIOR_MARGIN), 0.0
    if len(sets):
        region |= cover(tuple(priors), sets[:, free], sizes).enlarged(_PLAUSIBLE_MARGIN)
    if len(far := sets[clusters.radius(sets[:, free]) > _FAR]):
        unexplored = float((comparisons[0].errors(far) > 1).sum() / len(sets))
    return Plausible(free, draws, clusters, sets, unexplored, region)
