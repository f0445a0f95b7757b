"""Patterns in the residuals along an input or along the rows, and whether they are a bias or a drift."""

import math
from dataclasses import replace

import numpy as np
from scipy import special, stats

from torchkoh.analysis.scores import Scores, robust_sd
from torchkoh.arrays import Array
from torchkoh.data.scaling import rows_by_group
from torchkoh.findings import Finding, advised
from torchkoh.posterior.problem import Problem

LEAST_ROWS = 6
_FALSE_ALARMS = 0.03
_SHARES = (0.35, 0.2, 0.2, 0.1, 0.15)
"""How those are shared among a quadratic and a cubic trend, the likeness of sizes and of ranks, and a run of signs."""
_LEAST_LIKENESS = 0.1
"""A correlation between neighbours below this would widen an interval by about a tenth or less."""
_SIGNLESS = 0.05
"""The sds within which a residual has no sign, as where both the model and a rounded reading are zero."""
_CLEAR, _ABSENT = 0.001, 0.05
"""To tell a bias from a drift, one must fail at the first p-value and the other pass at the second."""


def _likeness(values: Array) -> float:
    """The correlation of neighbours, in Durbin and Watson's form."""
    return float(1 - np.square(np.diff(values)).sum() / (2 * values @ values)) if values.any() else 0.0


def _chance_of_likeness(values: Array, expected: float = 0.0) -> float:
    excess = _likeness(values) - expected
    return float(special.ndtr(-excess * math.sqrt(len(values) + 2))) if excess > _LEAST_LIKENESS else 1.0


def _chance_of_run(values: Array) -> float:
    """A bound on the chance of so long a run of one sign."""
    signs = np.sign(values[np.abs(values) > _SIGNLESS * robust_sd(values)])
    longest = np.diff(np.flatnonzero(np.r_[True, np.diff(signs) != 0, True])).max(initial=0)
    # Skewed noise has more of one sign, and longer runs of it. Only many values show that.
    share = max(abs(signs.sum()) / 2 - 1.5 * math.sqrt(len(signs)), 0) / max(len(signs), 1) + 0.5
    return float((len(signs) - longest + 2) * share**longest)


def _trend(along: Array, degree: int) -> Array:
    """Orthonormal polynomials, in the ranks so that the spacing does not matter."""
    ranks = stats.rankdata(along, method="dense")
    degree = max(min(degree, ranks.max() - 1, len(along) // 3 - 1), 0)
    return np.linalg.qr(np.polynomial.legendre.legvander(2 * ranks / ranks.max() - 1, degree))[0]


def _trend_columns(scores: Scores, own: Array, along: Array, degree: int = 3) -> Array:
    columns = np.zeros((len(scores.values), (trend := _trend(along, degree)).shape[1]))
    columns[own] = trend
    return columns


def chance_of_pattern(scores: Scores, own: Array, along: Array) -> float:
    """A p-value against noise alone for some of the scores: by trends, and by sizes, ranks and signs."""
    order = own[np.argsort(along, kind="stable")]
    residuals, basis, count = scores.residuals[order], scores.basis[order], len(own)
    expected = 1 - (2 * count - 2 - np.square(np.diff(basis, axis=0)).sum()) / (
        2 * max(count - np.square(basis).sum(), 1)
    )
    coarse = np.round(residuals / (2 * _SIGNLESS * robust_sd(residuals) + 1e-300))
    chances = (
        *(scores.test(_trend_columns(scores, own, along, degree)).chance for degree in (2, 3)),
        _chance_of_likeness(residuals, expected),
        _chance_of_likeness(stats.rankdata(coarse) - (count + 1) / 2, expected),
        _chance_of_run(residuals),
    )
    return float(np.min(np.divide(chances, _SHARES)))


def _axes(problem: Problem) -> dict[str, Array]:
    """What a bias may follow."""
    columns = dict(zip(problem.discrepancy_inputs, problem.points.T, strict=False))
    return {name: column for name, column in columns.items() if np.ptp(column)}


def _sequence(problem: Problem) -> Array:
    """The place of each row, if the groups' rows are put one group after another."""
    return np.argsort(np.argsort(problem.dataset.members, kind="stable"))


def orders(problem: Problem, rows: Array) -> list[Array]:
    """The ways to sort some rows in which neighbours could share a bias."""
    return [np.argsort(along[rows], kind="stable") for along in (*_axes(problem).values(), _sequence(problem))]


def without_trends(problem: Problem, scores: Scores, findings: list[Finding]) -> Scores:
    """As if the model had a term for each bias that was found."""
    columns = [scores.directions]
    for facts in (finding.facts for finding in findings if finding.facts["input"] is not None):
        own = np.flatnonzero(scores.outputs == problem.model.outputs.index(facts["output"]))
        columns.append(_trend_columns(scores, own, _axes(problem)[facts["input"]][scores.rows[own]]))
    return replace(scores, directions=np.hstack(columns))


def _cause_in_one_series(residuals: Array, along: Array) -> str:
    """A bias is a smooth curve under independent noise. A drift is rough, and remembers only its last value."""
    trend = _trend(along, min(len(along) // 8, 9) + 2)
    rest = residuals - trend @ (trend.T @ residuals)
    earlier = np.column_stack([residuals[1:-1], residuals[:-2]])
    partial = np.linalg.lstsq(earlier, residuals[2:])[0][1]
    smooth = special.ndtr(-(_likeness(rest) + trend.shape[1] / len(rest)) * math.sqrt(len(rest)))
    wandering = 2 * special.ndtr(-abs(partial) * math.sqrt(len(earlier)))
    if smooth < _CLEAR and wandering > _ABSENT:
        return "drift"
    return "bias" if wandering < _CLEAR and (smooth > _ABSENT or partial < 0) else "either"


def _cause(residuals: Array, along: Array, sequence: Array) -> str:
    """A bias returns whenever the input does. A drift links only readings that follow one another."""
    order, in_time = np.argsort(along, kind="stable"), residuals[np.argsort(sequence)]
    apart = np.abs(np.diff(stats.rankdata(sequence)[order])) > 1
    if apart.mean() < 0.5:
        return _cause_in_one_series(residuals[order], along[order])
    if _chance_of_likeness(in_time) > _ABSENT:
        return "bias"
    across = 1 - np.mean(np.diff(residuals[order])[apart] ** 2) / (2 * np.mean(residuals**2))
    if across > 0.8 * _likeness(in_time):
        return "bias"
    return "drift" if across < 0.3 * _likeness(in_time) else "either"


def _clock(problem: Problem) -> str | None:
    """An input that runs one way in each group, and so can stand for the time."""
    parts = rows_by_group(problem.dataset.members)
    for name, column in zip(problem.model.inputs, problem.dataset.inputs.T, strict=True):
        steps = np.concatenate([np.diff(column[rows]) for rows in parts])
        if name not in problem.model._texts and ((steps > 0).all() or (steps < 0).all()):
            return name
    return None


def _finding(problem: Problem, output: str, name: str | None, cause: str) -> Finding:
    clock, observation = _clock(problem), problem.observation
    remedies = {} if problem.discrepancy else {"bias": "discrepancy"}
    if observation.independent:
        remedies["drift"] = "drift_in_time" if clock is None else "drift"
    if len(remedies) == 1 and cause == "either":
        cause = next(iter(remedies))
    meaning = {
        "bias": "The model is biased",
        "drift": "The errors drift from one reading to the next",
        "either": "Either the model is biased or the readings drift",
    }[cause]
    way = repr(name) if name in problem.model.inputs else "the order of the rows" if name is None else "the history"
    text = (
        f"The residuals of {output!r} are systematic: they follow a pattern along {way} that noise would not make. "
        f"{meaning}, so the parameters' intervals are too narrow and may miss the truth."
    )
    text += " These data cannot tell which; a bias would come back in a second test." * (cause == "either")
    text += " If the verdict also faults the surrogate, mend that first." * (problem.surrogate is not None)
    offered = [remedy for own, remedy in remedies.items() if cause in (own, "either")] or ["improve_model"]
    offered += ["log_for_relative"] * (observation.relative and "discrepancy" in offered)
    return advised("pattern", "problem", text, offered, output=output, input=name, cause=cause, along=clock)


def _ordered_by_values(problem: Problem, rows: Array) -> bool:
    """Whether the table may have been sorted by an output, so that its order is not that of the readings."""
    steps = np.diff(problem.dataset.outputs[rows], axis=0)[np.diff(problem.dataset.members[rows]) == 0]
    one_way = ((steps > 0).any(0) != (steps < 0).any(0)) & (2 * np.isnan(steps).sum(0) < len(steps))
    return not len(steps) or bool(one_way.any())


def _ways(problem: Problem, rows: Array) -> dict[str | None, Array]:
    """The inputs at some rows, and under None their order, if that is another one."""
    sequence = _sequence(problem)[rows]
    ways: dict[str | None, Array] = {name: column[rows] for name, column in _axes(problem).items()}
    steps = [np.diff(along[np.argsort(sequence)]) for along in ways.values()]
    followed = any((step >= 0).all() or (step <= 0).all() for step in steps)
    return ways if followed or _ordered_by_values(problem, rows[np.argsort(sequence)]) else ways | {None: sequence}


def pattern_findings(problem: Problem, scores: Scores) -> list[Finding]:
    """At most one for each output."""
    found, indices = [], np.unique(scores.outputs)
    for index in indices:
        own = np.flatnonzero(scores.outputs == index)
        rows, residuals = scores.rows[own], scores.residuals[own]
        if len(own) < LEAST_ROWS or not residuals.any():
            continue
        ways = _ways(problem, rows)
        chances = {name: chance_of_pattern(scores, own, along) for name, along in ways.items()}
        if failed := [name for name in ways if chances[name] < _FALSE_ALARMS / len(indices) / len(ways)]:
            name = min(failed, key=lambda way: (way is None, chances[way]))
            cause = "drift" if name is None else _cause(residuals, ways[name], _sequence(problem)[rows])
            found.append(_finding(problem, problem.model.outputs[index], name, cause))
    return found
