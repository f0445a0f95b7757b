"""Whether the residuals scatter as the noise says: evenly, by as much, and with neither outliers nor a floor."""

import math

import numpy as np
import pandas as pd
from scipy import special, stats

from torchkoh.analysis.leave_one_out import left_out_scores
from torchkoh.analysis.patterns import orders
from torchkoh.analysis.residuals import predicted, residual_table
from torchkoh.analysis.scores import Scores, robust_sd
from torchkoh.arrays import Array
from torchkoh.data.scaling import distinct_rows
from torchkoh.findings import Finding, Level, advised
from torchkoh.inference.fit import Fit

_FALSE_ALARMS = 0.005
"""Those of each check, over all outputs."""
_LEAST_ROWS = 8
_GROSS, _FAR = 5.0, 2.5
"""The robust sds beyond which a residual may be an outlier, and beyond which several in a row are a bias."""
_TOO_NARROW = 1.25
"""The factor by which an interval should be wider for that to be a problem."""
_HARMFUL_SHIFT = 2.0
"""The sds by which outliers must move the parameters for that to be a problem."""
_UNEVEN, _FAR_UNEVEN = 2.0, 4.0
"""The least ratio of scatters, between the thirds at the two ends, that is reported, and that is always a problem."""


def _alarm(fit: Fit) -> float:
    return _FALSE_ALARMS / len(fit.posterior.problem.model.outputs)


def _widening(scores: Scores, scales: Array) -> float:
    """The largest factor by which a parameter's sd should grow, if the scores have these sds in place of 1."""
    spread = np.linalg.pinv(scores.basis.T @ scores.directions) @ scores.basis.T
    return float(np.sqrt(np.max(spread**2 @ scales**2 / np.square(spread).sum(1).clip(1e-300), initial=0)))


def _scatter_remedy(fit: Fit, index: int, by_value: bool, grows: bool) -> str:
    problem = fit.posterior.problem
    observation, logged = problem.observation, index in problem.observation.logged
    if by_value and not grows and (logged or observation.relative):
        return "no_log" if logged else "no_relative"
    plain = not (logged or observation.relative or observation.by_row or observation.pairs)
    return "log" if by_value and grows and plain and np.nanmin(problem.measured[:, index]) > 0 else "noise_column"


def uneven_scatter(fit: Fit, scores: Scores, index: int) -> tuple[Finding, Array] | None:
    """A scatter that changes with the value or with an input, and its size at each of the output's scores."""
    problem, own = fit.posterior.problem, np.flatnonzero(scores.outputs == index)
    sizes, signal = np.abs(scores.robust[own]), residual_table(fit)["process"].to_numpy()[scores.places[own]]
    if (third := len(own) // 3) < 4 or not np.ptp(sizes):
        return None
    axes: dict[str | None, Array] = {None: signal if index in problem.observation.logged else np.abs(signal)}
    axes |= dict(zip(problem.model.inputs, problem.dataset.inputs[scores.rows[own]].T, strict=True))
    chances = {name: stats.spearmanr(sizes, along).pvalue for name, along in axes.items() if np.ptp(along)}
    alarms = {name: _alarm(fit) * (1 if name is None else 0.5 / len(axes)) for name in axes}
    if not (failed := [name for name, chance in chances.items() if chance < alarms[name]]):
        return None
    name, output = failed[0], problem.model.outputs[index]
    order = np.argsort(axes[name], kind="stable")
    low, high = (max(robust_sd(part), 1e-3 * sizes.max()) for part in (sizes[order[:third]], sizes[order[-third:]]))
    if (ratio := max(high / low, low / high)) < _UNEVEN:
        return None
    parts = np.array_split(np.arange(len(own)), np.clip(len(own) // 6, 3, 10))
    local = np.log([max(robust_sd(sizes[order[part]]), min(low, high) / 3) for part in parts])
    scales = np.ones(len(scores.values))
    scales[own[order]] = np.exp(np.interp(np.arange(len(own)), [part.mean() for part in parts], local))
    where = f"{'its value' if name is None else repr(name)} is {'large' if high > low else 'small'}"
    harmful = ratio > _FAR_UNEVEN or _widening(scores, scales) > _TOO_NARROW
    text = (
        f"The scatter of {output!r} is about {ratio:.0f} times as large where {where}, but the noise does not allow "
        f"for that, so the intervals {'may miss the truth' if harmful else 'are not as sharp as they could be'}."
    )
    remedy = _scatter_remedy(fit, index, name is None, high > low)
    return advised("growing_scatter", "problem" if harmful else "caution", text, [remedy], output=output), scales


def gross(errors: Array, alarm: float) -> Array:
    """Which standardised errors lie far from the rest. Outliers inflate an inferred sd, so the scale is robust."""
    if len(errors) < _LEAST_ROWS:
        return np.zeros(len(errors), dtype=bool)
    distances = np.abs(errors - np.median(errors))
    # That scale is about half as efficient as the sd.
    limit = max(stats.t.isf(alarm / (2 * len(errors)), (len(errors) - 1) / 2), _GROSS)
    return (distances > limit * robust_sd(distances)) & (np.abs(errors) > 2)


def outliers(fit: Fit, scores: Scores, index: int, *, rescaled: bool) -> tuple[Array, Array]:
    """The output's scores that are far out alone, and those far out in a row of one sign, which are a bias."""
    problem, own = fit.posterior.problem, np.flatnonzero(scores.outputs == index)
    errors = scores.robust[own]
    if problem.type != "A" and not rescaled:  # A process may bend to an outlier, unless that is left out.
        table = left_out_scores(fit).iloc[scores.places[own]]
        errors = np.where(table["side"] == 0, (table["measured"] - table["mean"]) / table["sd"], errors)
    far, joined = gross(errors, _alarm(fit)), np.zeros(len(own), dtype=bool)
    signs = np.sign(errors) * (np.abs(errors) > _FAR * robust_sd(errors))
    for order in orders(problem, scores.rows[own]) if far.any() else ():
        runs = np.r_[0, np.cumsum(np.diff(signs[order]) != 0)]
        # Outliers seldom come three in a row, unless there are many; a bias often shows at an end.
        least = max(3, math.ceil(math.log(0.05 / len(own)) / math.log(min(far.mean(), 0.5) / 2)))
        joined[order] |= np.bincount(runs)[runs] >= least - np.isin(runs, runs[[0, -1]])
    return own[far & ~joined], own[far & joined]


def outlier_finding(fit: Fit, scores: Scores, tamed: Scores, far: Array, *, harmful: bool) -> Finding:
    problem = fit.posterior.problem
    output, shift = problem.model.outputs[scores.outputs[far[0]]], scores.basis.T @ (scores.values - tamed.values)
    level: Level = "problem" if harmful or np.linalg.norm(shift) > _HARMFUL_SHIFT else "caution"
    effect = ", so that the intervals may miss" if level == "problem" else " and widen the intervals"
    text = (
        f"{output!r} has {len(far)} gross outlier(s), in {problem.source.places(scores.rows[far].tolist())}. Under "
        f"Gaussian noise they pull the parameters{effect}."
    )
    return advised("outliers", level, text, ["student"], output=output, rows=scores.rows[far].tolist())


def excess(fit: Fit, scores: Scores, index: int) -> Finding | None:
    """Errors that are larger than a noise which was stated."""
    values, output = scores.values[scores.outputs == index], fit.posterior.problem.model.outputs[index]
    ratio = math.sqrt(np.mean(values**2))
    if ratio <= _TOO_NARROW or special.chdtrc(len(values), len(values) * ratio**2) >= _alarm(fit):
        return None
    text = (
        f"The errors of {output!r} are {ratio:.1f} times as large as its stated noise allows, so the intervals are too "
        "narrow."
    )
    return advised("excess_error", "problem", text, ["infer_noise"], output=output, ratio=ratio)


def _piled_up(values: Array, inputs: Array, noise: float) -> bool:
    """Whether the least value was read at several inputs, far more often than noise and rounding would make it."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < _LEAST_ROWS or np.diff(distinct).min() > noise / 2:
        return False
    return counts[0] > 2 * counts[1:].max() + 1 and len(distinct_rows(inputs[values == distinct[0]])[0]) > 3


def _emptied(measured: Array, missing: Array, alarm: float) -> bool:
    """Whether cells are empty where the prediction is low, yet mixed with measured ones as noise would mix them."""
    if min(len(measured), len(missing)) < 4 or not np.isfinite(missing).all():
        return False
    mixed = min(np.sum(measured < missing.max()), np.sum(missing > measured.min()))
    return mixed >= 2 and stats.mannwhitneyu(missing, measured, alternative="less").pvalue < alarm


def hidden_limits(fit: Fit, output: str, part: pd.DataFrame) -> Finding | None:
    """Readings beyond an instrument's range that were replaced by a number, or emptied."""
    problem = fit.posterior.problem
    index, exact = problem.model.outputs.index(output), part[part["side"] == 0]
    values, rows, noise = exact["measured"].to_numpy(), exact["row"].to_numpy(), float(exact["noise_sd"].median())
    if len(exact) < _LEAST_ROWS or not noise > 0:
        return None
    missing = predicted(fit)["process"][0, ~problem.dataset.present[index], index]
    for sign, mark in ((1, "<"), (-1, ">")):
        end, edge = problem.measured[rows[np.argmin(sign * values)], index], np.min(sign * values)
        beyond = special.ndtr((edge - sign * missing) / noise).sum()
        if _piled_up(sign * values, problem.dataset.inputs[rows], noise):
            text = f"{np.sum(sign * values == edge)} values of {output!r} are exactly {end:.6g}, and none is beyond."
        elif beyond > 1 and _emptied(sign * exact["process"].to_numpy(), sign * missing, _alarm(fit)):
            text = f"The cells of {output!r} are empty where its value would be near {end:.6g} or beyond it."
        else:
            continue
        text += " That biases the parameters if the instrument could not read them."
        return advised("hidden_limits", "problem", text, ["limits"], output=output, cell=f"{mark}{end:.6g}")
    return None
