"""A field at many sites, interpolated from its values at fewer knots, and the check of what that misses."""

import numpy as np
from torch import Tensor

from torchkoh.arrays import Array, as_index
from torchkoh.data.scaling import extent, maximin_subset
from torchkoh.findings import Finding, caution
from torchkoh.gp.field import Field, Sites

_CHECKED_SITES = 300
_MOST_MISSED = 0.25
"""The variance of a field that its knots may miss, as a share of the noise's."""


def choose_knots(sites: Array, exact: int, on_a_line: int) -> tuple[Array, Array]:
    """Return well-spread knots among distinct inputs, and the matrix (sites, knots) that interpolates from them.

    Up to `exact` sites are all knots. Of more, so many are if several inputs vary, and `on_a_line` if one does.
    """
    from torchkoh.gp.basis.field import Interpolator

    if len(sites) <= exact:
        return sites, np.eye(len(sites))
    count = on_a_line if np.count_nonzero(np.ptp(sites, axis=0)) == 1 else exact
    ordered = sites[np.lexsort(sites.T[::-1])]
    knots = ordered[maximin_subset((ordered - ordered[0]) / extent(ordered), count, 0, digits=9)]
    return knots, Interpolator(knots, np.eye(len(knots)))(sites)


def missed_variance(field: Field, knots: Sites, inputs: Tensor, spreading: Tensor) -> Tensor:
    """The exact field's variance about the interpolated one, on average over the batch and some sites, (outputs,)."""
    some = as_index(np.random.default_rng(0).permutation(len(inputs))[:_CHECKED_SITES], inputs.device)
    known, sites = field.project(knots), field.project(Sites(inputs[some], knots.outputs))
    made = spreading[some] @ field.covariance(known, known) - 2 * field.covariance(sites, known)
    return (field.variance(sites) + (made * spreading[some]).sum(-1)).mean((0, 2))


def coarse_knots(what: str, count: int, share: float, exact: int) -> list[Finding]:
    """`share` is the variance that they miss over that of the noise."""
    text = (
        f"The {what} has finer detail than its {count} knots can follow: they miss {share**0.5:.2g} times the noise "
        f"sd, so the noise and the intervals may be wrong. Average the measurements to at most {exact} inputs, where "
        "it is exact, or choose a smoother kernel."
    )
    return [caution("coarse_knots", text, share=share)] if share > _MOST_MISSED else []
