"""Where a summary's single numbers mislead: a mean between separate modes, and a MAP at a noise of zero."""

from itertools import pairwise

import numpy as np
from scipy.optimize import linear_sum_assignment

from torchkoh.analysis.assumed_bias import span
from torchkoh.analysis.identifiability import judged_priors
from torchkoh.arrays import Array
from torchkoh.errors import listing
from torchkoh.findings import Finding, advised, caution
from torchkoh.inference.fit import Fit
from torchkoh.observations.mixtures import INTERVAL

_DEPTH = 10.0
"""How many times lower the density must be in a valley than on both sides of it."""
_WINDOW, _SHARES = 16, (0.01, 0.05)
"""A density is estimated from this many effective draws, but from a share of all that is within these limits."""
_MOST_MODES, _MOST_SHOWN = 24, 4
_VANISHING = 0.05
"""A noise sd below this share of its median counts as zero."""


def _valley(values: Array, levels: Array, width: int) -> tuple[float, float]:
    """The depth and the place of the deepest one that shows in the values and in their levels under the prior."""
    values, first = np.unique(values, return_index=True)
    if len(values) <= 3 * width:
        return 0.0, 0.0
    depths = np.inf
    for scale in (values, levels[first]):
        spans = np.maximum(scale[width:] - scale[:-width], 1e-300)
        peaks = np.maximum(np.minimum.accumulate(spans), np.minimum.accumulate(spans[::-1])[::-1])
        depths = np.minimum(depths, spans / peaks)
    start = int(np.argmax(depths))
    return float(np.max(depths)), float(values[start + np.diff(values[start : start + width + 1]).argmax()])


def _split(draws: Array, levels: Array, share: float) -> list[Array]:
    """The rows of each mode, the largest first."""
    modes: list[Array] = []
    waiting, width = [np.arange(len(draws))], max(int(share * len(np.unique(draws[:, 0]))), _WINDOW)
    while waiting:
        rows = waiting.pop()
        valleys = [_valley(own, level, width) for own, level in zip(draws[rows].T, levels[rows].T, strict=True)]
        column = int(np.argmax([depth for depth, _ in valleys]))
        if valleys[column][0] < _DEPTH or len(modes) + len(waiting) >= _MOST_MODES:
            modes.append(rows)
        else:
            below = draws[rows, column] <= valleys[column][1]
            waiting += [rows[below], rows[~below]]
    return sorted(modes, key=len, reverse=True)


def _swapped(centres: Array, sds: Array) -> list[int]:
    """If the modes (modes, parameters) only swap labels, parameters whose falling order picks the first of them."""
    linked = np.eye(centres.shape[1], dtype=bool)
    for centre, sd in zip(centres[1:], sds[1:], strict=True):
        gaps = np.abs(centres[0][:, None] - centre) / np.hypot(sds[0][:, None], sd).clip(1e-300)
        same = np.diag(gaps.diagonal() < 1)
        matched = linear_sum_assignment(np.where(same, 0, gaps.clip(max=1e6) + 1))
        if gaps[matched].max() >= 1:
            return []
        linked[matched] = True
    orbits = [
        sorted(row.nonzero()[0].tolist(), key=lambda index: -centres[0, index]) for row in linked if row.sum() > 1
    ]

    def separation(orbit: list[int]) -> float:
        return min(
            (centres[0, high] - centres[0, low]) / np.hypot(*sds[0, [high, low]]) for high, low in pairwise(orbit)
        )

    return max(orbits, key=separation, default=[])


def _separate_modes(fit: Fit) -> list[Finding]:
    if not (priors := judged_priors(fit)):
        return []
    names, columns = list(priors), [fit.names.index(name) for name in priors]
    draws = fit.thinned(4000)[:, columns]
    levels = np.column_stack([prior.cdf(own) for prior, own in zip(priors.values(), draws.T, strict=True)])
    size = len(draws) if fit.diagnostics is None else fit.diagnostics.ess_bulk[columns].min()
    if len(modes := _split(draws, levels, float(np.clip(_WINDOW / size, *_SHARES)))) == 1:
        return []
    lower, centres, upper = np.stack(
        [np.quantile(draws[rows], [INTERVAL[0], 0.5, INTERVAL[1]], axis=0) for rows in modes], 1
    )
    apart = np.flatnonzero(lower.max(0) > upper.min(0))
    between = [
        names[index]
        for index in apart
        if ((draws[:, index].mean() < lower[:, index]) | (draws[:, index].mean() > upper[:, index])).all()
    ]
    summaries = [
        {"share": len(rows) / len(draws), "intervals": dict(zip(names, np.column_stack(ends).tolist(), strict=True))}
        for rows, *ends in zip(modes, lower, upper, strict=True)
    ]
    shown = [
        f"{len(rows) / len(draws):.0%} has "
        + ", ".join(f"{names[index]!r} from {span(low[index], high[index])}" for index in apart[:_MOST_SHOWN])
        for rows, low, high in zip(modes[:_MOST_SHOWN], lower, upper, strict=False)
    ]
    text = f"The posterior has {len(modes)} separate modes: {'; '.join(shown)}."
    text += f" The mean of {listing(between)} lies between them, and must not be quoted." * bool(between)
    facts = {"between": between, "modes": summaries, "explains": [names[index] for index in apart]}
    order = [names[index] for index in _swapped(centres, (upper - lower) / 4)]
    if not order or not set(order) <= set(fit.posterior.problem.model._priors):
        return [caution("modes", text, ["choose_mode"], **facts)]
    pairs = [f"{high} > {low}" for high, low in pairwise(order)]
    facts |= {"order": " > ".join(order), "python": " & ".join(f"({own})" for own in pairs) if pairs[1:] else pairs[0]}
    arguments = ", ".join(dict.fromkeys(name.partition("[")[0] for name in order))
    return [caution("modes", f"{text} The modes only swap labels.", ["constraint"], arguments=arguments, **facts)]


def _map_at_zero_noise(fit: Fit) -> list[Finding]:
    """The mode is dear to find, so it is looked at only if the draws themselves come near zero."""
    columns = {name: index for index, name in enumerate(fit.names) if name.startswith("noise.sd")}
    ends = {name: np.quantile(fit.flat[:, index], [0.01, 0.5]) for name, index in columns.items()}
    names = [
        name
        for name, (low, middle) in ends.items()
        if low < middle / 3 and fit.mode[columns[name]] < _VANISHING * middle
    ]
    text = (
        f"The MAP has {listing(names)} at zero, where the fit passes through every measurement. It is not typical of "
        "the posterior, so quote the median and the interval."
    )
    return [advised("map_at_zero_noise", "note", text, names=names)] if names else []


def mode_findings(fit: Fit) -> list[Finding]:
    return [*_separate_modes(fit), *_map_at_zero_noise(fit)]
