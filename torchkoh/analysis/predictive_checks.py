"""What the leave-one-out predictions say about the model: outliers, and intervals that miss too often."""

import numpy as np
from scipy import stats

from torchkoh.analysis.leave_one_out import left_out_scores
from torchkoh.arrays import Array
from torchkoh.errors import listing
from torchkoh.findings import Finding
from torchkoh.inference.fit import Fit

_FALSE_ALARMS = 0.002
_LEAST_ROWS = 8
_GROSS = 5.0
_POOR_COVERAGE = 0.85


def _outliers(scores: Array, alarm: float) -> Array:
    """Which standardised errors lie far from the rest. Outliers inflate an inferred sd, so the scale is robust."""
    if len(scores) < _LEAST_ROWS:
        return np.zeros(len(scores), dtype=bool)
    distances = np.abs(scores - np.median(scores))
    scale = np.quantile(distances, 0.75) / stats.norm.ppf(0.875)
    # That scale is about half as efficient as the sd.
    limit = max(stats.t.isf(alarm / (2 * len(scores)), (len(scores) - 1) / 2), _GROSS)
    return (distances > limit * scale) & (np.abs(scores) > 2)


def _outlier_text(fit: Fit, output: str, rows: Array) -> str:
    problem = fit.posterior.problem
    remedy = 'use noise=Noise(distribution="student")'
    if problem.type != "A" or not problem.observation.independent:
        remedy = 'leave them out: Noise(distribution="student") is only for type A with independent noise'
    elif not problem.observation.relative:
        remedy += ", or Noise(relative=True) if the scatter grows with the value"
    return (
        f"{output!r} has {len(rows)} gross outlier(s), in row(s) {listing(rows.tolist(), 8)}, counting from 0. Under "
        f"Gaussian noise they pull the parameters and widen the intervals. Correct them if they are mistakes, or "
        f"{remedy}."
    )


def predictive_findings(fit: Fit, *, misfit_known: bool) -> list[Finding]:
    """If another check has found that the model does not fit, low coverage is no news."""
    table, found = left_out_scores(fit), []
    alarm, explained = _FALSE_ALARMS / table["output"].nunique(), misfit_known
    for output, part in table.groupby("output", sort=False):
        scores, missed = ((part["measured"] - part["mean"]) / part["sd"]).to_numpy(), int((~part["covered"]).sum())
        if not np.isfinite(scores).all():
            continue
        if fit.posterior.problem.observation.distribution.gaussian and (far := _outliers(scores, alarm)).any():
            found.append(Finding("outliers", "caution", _outlier_text(fit, str(output), part["row"].to_numpy()[far])))
            explained = True
        elif (
            not misfit_known
            and (coverage := 1 - missed / len(part)) < _POOR_COVERAGE
            and stats.binom.sf(missed - 1, len(part), 0.05) < alarm
        ):
            text = (
                f"Only {coverage:.0%} of the measurements of {output!r} lie in their 95% leave-one-out intervals, so "
                "predictions are too confident. Check the noise and its prior, and the discrepancy's if there is one."
            )
            found.append(Finding("poor_coverage", "caution", text))
    if not explained and len(table) >= _LEAST_ROWS and table["unreliable"].any():
        rows = np.unique(table["row"][table["unreliable"]]).tolist()
        text = f"The posterior leans heavily on row(s) {listing(rows, 8)}, counting from 0. Check those measurements."
        found.append(Finding("influential_rows", "note", text))
    return found
