"""Checking a variational posterior against the true density. A stable fit is not always a right one."""

import math
from collections.abc import Callable

import numpy as np

from torchkoh.arrays import Array
from torchkoh.inference.importance import Proposal
from torchkoh.inference.pareto import pareto_k
from torchkoh.inference.variational.fit import Approximation
from torchkoh.inference.weights import effective_size, log_mean, normalised
from torchkoh.posterior.density import Density

_MOST_SHIFT, _MOST_STRETCH = 0.25, 0.25
"""Errors of a mean in sds, and of an sd as a share. They leave room below 0.3 for the check's own noise."""
_MOST_EVIDENCE_GAP = 1.0
_MOST_MISPLACED = 0.05
_THIN = math.log(30)
_WIDENING, _WIDE_SHARE = 2.0, 1 / 3
_CLIPPED = 0.001


def _moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """Means and sds with the extreme tails drawn in, since a heavy-tailed posterior may have neither."""
    limits = np.quantile(values, [_CLIPPED, 1 - _CLIPPED], axis=0, weights=weights, method="inverted_cdf")
    values = values.clip(*limits)
    mean = np.average(values, 0, weights)
    return mean, np.sqrt(np.average(np.square(values - mean), 0, weights))


def _moment_faults(names: list[str], true: tuple[Array, Array], fitted: tuple[Array, Array]) -> list[str]:
    with np.errstate(all="ignore"):
        shifts, ratios = np.abs(fitted[0] - true[0]) / true[1], fitted[1] / true[1]
    shifted, stretched, faults = int(shifts.argmax()), int(np.abs(ratios - 1).argmax()), []
    if not shifts[shifted] <= _MOST_SHIFT:
        faults.append(f"the mean of {names[shifted]!r} is off by {shifts[shifted]:.2f} sd")
    if not abs(ratios[stretched] - 1) <= _MOST_STRETCH:
        faults.append(f"the sd of {names[stretched]!r} is {ratios[stretched]:.2f} times the true one")
    return faults


def _evidence_faults(elbo: float, log_evidence: float) -> list[str]:
    if abs(elbo - log_evidence) <= _MOST_EVIDENCE_GAP:
        return []
    return [f"its ELBO is {elbo:.2f}, but the log evidence is about {log_evidence:.2f}"]


def importance_check(
    density: Density,
    evaluate: Callable[[Array], Array],
    found: Approximation,
    count: int,
    generator: np.random.Generator,
) -> tuple[list[str], dict[str, float]]:
    """Return faults and statistics from draws of the approximation, some of them widened to see beyond its tails.

    The same points are weighted once to the posterior and once to the approximation, so most of their noise cancels.
    """
    centre, points = found.sample(2000, generator).mean(0), found.sample(count, generator)
    wide = round(_WIDE_SHARE * count)
    points[:wide] = centre + _WIDENING * (points[:wide] - centre)
    fitted = found.log_density(points)
    widened = found.log_density(centre + (points - centre) / _WIDENING) - len(centre) * math.log(_WIDENING)
    proposed = np.logaddexp(fitted + math.log(1 - wide / count), widened + math.log(wide / count))
    log_weights = evaluate(points) - proposed
    if (failed := float(np.isinf(log_weights[wide:]).mean())) > _MOST_MISPLACED:
        return [f"{failed:.0%} of it lies where the density cannot be computed"], {}
    weights, values = normalised(log_weights), density.to_values(points)
    efficiency, shape = effective_size(weights) / count, pareto_k(log_weights)
    faults = _moment_faults(density.names, _moments(values, weights), _moments(values, normalised(fitted - proposed)))
    faults += _evidence_faults(found.elbo, log_mean(log_weights))
    # Nearly equal weights can show a large k, and a few wild ones among thousands move no moment.
    if shape > 0.7 and effective_size(weights) < min(0.3 * count, 200):
        faults.append(f"its tails are too light (Pareto k is {shape:.2f})")
    return faults, {"pareto_k": shape, "efficiency": efficiency}


def compare_with_warm_up(density: Density, proposal: Proposal, found: Approximation, draws: Array) -> list[str]:
    """Return faults against the warm-up's weighted sample, which also covers modes that the approximation lacks."""
    points, weights = proposal.pooled()
    heavy = weights > 1e-6 * weights.max()
    points, weights, log_evidence = points[heavy], weights[heavy], proposal.rounds[-1].log_evidence
    values = density.to_values(draws.reshape(-1, density.dimension))
    true, fitted = _moments(density.to_values(points), weights), _moments(values, np.ones(len(values)))
    faults = _moment_faults(density.names, true, fitted) + _evidence_faults(found.elbo, log_evidence)
    thin = density._log_densities(points) - log_evidence - found.log_density(points) > _THIN
    if (missed := float(np.average(thin, weights=weights))) > _MOST_MISPLACED:
        faults.append(f"it misses a mode or a tail that holds {missed:.0%} of the posterior")
    return faults
