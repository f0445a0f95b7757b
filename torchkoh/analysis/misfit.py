"""Why a model does not fit. One fault shows in several checks, so each sees the residuals that the last has left."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from torchkoh.analysis import noise_checks
from torchkoh.analysis.identifiability import in_conflict, judged_priors, quick_table
from torchkoh.analysis.patterns import LEAST_ROWS, pattern_findings, without_trends
from torchkoh.analysis.pooling import pooling_finding
from torchkoh.analysis.residuals import in_users_units, residual_table
from torchkoh.analysis.scores import Scores, residual_scores, robust_sd
from torchkoh.arrays import Array
from torchkoh.errors import listing
from torchkoh.findings import Finding, advised
from torchkoh.inference.fit import Fit
from torchkoh.posterior.problem import Problem

_FALSE_ALARMS, _IF_PRESSED = 0.005, 0.05
"""For a prior that holds a parameter back. The second is where its tail, or a bound other than zero, is reached."""
_TAMED = 2.0
"""The robust sds to which an outlier is drawn in before the other checks."""
_FORMATIVE = 0.9
"""A prior shapes the posterior if the contraction is below this."""


def _other_units(fit: Fit, output: str, part: pd.DataFrame) -> Finding | None:
    """An inferred noise or a discrepancy would otherwise absorb a model that is nowhere near the data."""
    values, means = in_users_units(fit, output, part, "model")
    if not len(values):
        return None
    measured, model = (float(np.sqrt(np.mean(own**2))) for own in (values, means))
    too_small = model < 0.05 * measured and abs(values.mean()) > 0.6 * measured
    vague = part["model_sd"].median() > 0.3 * np.sqrt((part[["measured", "model"]] ** 2).mean()).max()
    if vague or not (too_small or model > 20 * measured > 0):
        return None
    text = (
        f"The measurements of {output!r} are about {measured:.2g} in size, but the calibrated model gives about "
        f"{model:.2g}."
    )
    return advised("other_units", "problem", text, ["units"], output=output, explains=list(quick_table(fit).index))


def _held_back(fit: Fit, scores: Scores) -> Finding | None:
    """Residuals that other values of the parameters would remove, if their priors allowed those."""
    problem, table, count = fit.posterior.problem, quick_table(fit), scores.basis.shape[1]
    pressed = [*table.index[table["at_bound"] != ""], *in_conflict(fit)]
    suspects = set(pressed or table.index[table["contraction"] < _FORMATIVE])
    if not suspects or not count or scores.freedom < 1:
        return None
    inferred = problem.type == "A" and all(sd is None for sd in problem.observation.sds)
    variance = max(scores.residuals @ scores.residuals / scores.freedom, 1e-12 if inferred else 1)
    # The residuals have no part along a free parameter, unless their scores were drawn or transformed.
    count = min(count, len(suspects)) if problem.dataset.sides is None and problem.observation.plain else count
    ratio = np.square(scores.basis.T @ scores.values).sum() / variance / count
    sides, priors = table["at_bound"], judged_priors(fit)
    at_zero = all(sides[name] and priors[name].support[sides[name] == "upper"] == 0 for name in pressed)
    if special.fdtrc(count, scores.freedom if inferred else 1e6, ratio) >= (_FALSE_ALARMS if at_zero else _IF_PRESSED):
        return None
    names = [name for name in table.index if name in suspects]
    text = (
        f"The measurements ask for a value of {listing(names)} that the prior rules out, so the posterior is held "
        "where the model does not fit."
    )
    return advised("held_back", "problem", text, ["widen_prior"], names=names, explains=names)


def _balanced(scores: Scores) -> Scores:
    """Give each output's residuals one size, so that a wrong noise in one does not pass for another fault."""
    squares, counts = (np.bincount(scores.outputs, own) for own in (scores.residuals**2, 1 - scores.leverages))
    sizes = np.sqrt(squares / counts.clip(1e-9))
    return scores.over(np.where((counts >= LEAST_ROWS) & (sizes > 0), sizes, 1.0)[scores.outputs])


def _tamed(scores: Scores, outliers: list[Array]) -> Scores:
    values = scores.values.copy()
    for far in filter(len, outliers):
        limit, errors = _TAMED * robust_sd(scores.robust[scores.outputs == scores.outputs[far[0]]]), scores.robust[far]
        values[far] -= (errors - errors.clip(-limit, limit)) * np.sqrt(1 - scores.leverages[far])
    return replace(scores, values=values)


def _structure(problem: Problem, scores: Scores) -> list[Finding]:
    """A bias can pass for a difference between parts, and the reverse. Each must remain beside the other."""
    (pooled, rest), patterns = pooling_finding(problem, scores), pattern_findings(problem, scores)
    if pooled is not None and patterns:
        pooled, _ = pooling_finding(problem, without_trends(problem, scores, patterns))
        patterns = patterns if pooled is None else pattern_findings(problem, rest)
    return [*filter(None, [pooled]), *patterns]


def _local_bias(problem: Problem, scores: Scores, far: Array) -> Finding:
    output = problem.model.outputs[scores.outputs[far[0]]]
    text = (
        f"The residuals of {output!r} are systematic in {problem.source.places(scores.rows[far].tolist())}: neighbours "
        "lie far out on one side. The model is biased there, so the parameters' intervals may miss the truth."
    )
    remedy = "improve_model" if problem.discrepancy else "discrepancy"
    return advised("pattern", "problem", text, [remedy], output=output, input=None, cause="bias")


def _residual_findings(fit: Fit, scores: Scores) -> list[Finding]:
    problem, indices = fit.posterior.problem, np.unique(scores.outputs).tolist()
    scatters = {index: own for index in indices if (own := noise_checks.uneven_scatter(fit, scores, index))}
    even = scores.over(np.prod([scales for _, scales in scatters.values()], axis=0)) if scatters else scores
    far = {
        index: noise_checks.outliers(fit, even, index, rescaled=index in scatters)
        for index in indices
        if problem.observation.distribution.gaussian
    }
    tamed = _tamed(even, [alone for alone, _ in far.values()])
    found = _structure(problem, _balanced(tamed))
    blamed = {finding.facts["output"] if finding.code == "pattern" else None for finding in found}
    for index in indices:
        if None in blamed or problem.model.outputs[index] in blamed:
            continue
        alone, joined = far.get(index, (np.zeros(0, int),) * 2)
        excess = noise_checks.excess(fit, scores, index)
        if len(joined):
            found.append(_local_bias(problem, scores, joined))
        elif index in scatters:
            found += [*filter(None, [excess]), scatters[index][0]]
        elif len(alone) and not noise_checks.excess(fit, replace(tamed, values=tamed.residuals), index):
            found.append(noise_checks.outlier_finding(fit, even, tamed, alone, harmful=excess is not None))
        else:
            found += filter(None, [excess])
    return found


def _endless_drift(fit: Fit) -> list[Finding]:
    problem = fit.posterior.problem
    if problem.observation.times is None or problem.discrepancy is not None:
        return []
    names = [name for name in fit.names if name.startswith("noise.length")]
    span = max(fit.posterior.space.priors[name].support[1] for name in names)
    if max(np.median(fit.flat[:, fit.names.index(name)]) for name in names) < span / 4:
        return []
    text = "The noise stays alike over much of the record, so it may be a bias of the model that passes for drift."
    text += " So may a parameter that differs between the groups." * (len(problem.dataset.labels) > 1)
    return [advised("long_drift", "caution", f"{text} The intervals hold only if it is drift.", ["discrepancy"])]


def misfit_findings(fit: Fit) -> list[Finding]:
    """Faults of the table and of the priors spoil all residuals, so nothing else is said beside them."""
    parts = [(str(output), part) for output, part in residual_table(fit).groupby("output", sort=False)]
    for check in (_other_units, noise_checks.hidden_limits):
        if found := [finding for output, part in parts if (finding := check(fit, output, part))]:
            return found
    if not len((scores := residual_scores(fit)).values):
        return []
    if held := _held_back(fit, scores):
        return [held]
    found = _residual_findings(fit, scores) or _endless_drift(fit)
    if max(len(part) for _, part in parts) < LEAST_ROWS:
        found.append(
            Finding("few_residuals", "note", "There are too few measurements to show whether the model is biased.")
        )
    return found
