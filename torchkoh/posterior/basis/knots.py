"""Where the discrepancy of a long curve is computed, to be interpolated to the other measured inputs."""

import numpy as np

from torchkoh.arrays import Array
from torchkoh.data.scaling import extent
from torchkoh.gp.basis.interpolation import Interpolator
from torchkoh.posterior.blocks import distinct_rows
from torchkoh.posterior.problem import Problem

MOST_EXACT_SITES = 120
_CURVE_KNOTS = 50


def _knot_count(sites: Array) -> int:
    if len(sites) <= MOST_EXACT_SITES:
        return len(sites)
    return _CURVE_KNOTS if np.count_nonzero(np.ptp(sites, axis=0)) == 1 else MOST_EXACT_SITES


def choose_knots(sites: Array) -> tuple[Array, Array]:
    """Return knots among distinct inputs, each the farthest from those before, and the matrix (sites, knots)."""
    if (count := _knot_count(sites)) == len(sites):
        return sites, np.eye(count)
    ordered = sites[np.lexsort(sites.T[::-1])]
    scaled, chosen, distance = (ordered - ordered[0]) / extent(ordered), [0], np.full(len(sites), np.inf)
    while len(chosen) < count:
        distance = np.minimum(distance, np.linalg.norm(scaled - scaled[chosen[-1]], axis=1))
        chosen.append(int(distance.round(9).argmax()))  # Rounding breaks ties alike in any units.
    return ordered[chosen], Interpolator(ordered[chosen], np.eye(count))(sites)


def knots_note(problem: Problem) -> str | None:
    """The approximation in words, if there is one."""
    if problem.discrepancy is None or not problem.low_rank:
        return None
    inputs = problem.measurements.inputs[~np.isnan(problem.measurements.outputs).all(1)]
    sites = inputs[distinct_rows(inputs)[0]]
    count = _knot_count(sites)
    return None if count == len(sites) else f"the discrepancy is interpolated between {count} knots (low rank)"
