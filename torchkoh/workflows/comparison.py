"""Ranking calibrations of the same measurements by how well they predict those that are left out."""

import textwrap
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchkoh.analysis.leave_one_out import left_out_scores, unreliable_notes
from torchkoh.errors import InputError, listing, warn
from torchkoh.inference.fit import Fit
from torchkoh.posterior.problem import Problem
from torchkoh.result import Result

_LEAST_DIFFERENCE = 4.0
"""Below this, the standard error of a difference is itself unreliable, and the difference is of little use."""
_LEAST_VALUES = 10


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The outcome of `compare`.

    Attributes:
        table: A row for each result, best first: `type`, the leave-one-out `log_density` and its `se`, the
            `difference` from the best and its `difference_se`, the `coverage` of the 95% intervals, the count of
            values with a `high_k`, and `log_evidence`, which is NaN where it cannot be compared.
        preferred: The name of the simplest result that is not clearly worse than the best.
    """

    table: pd.DataFrame
    preferred: str
    conclusion: str
    warnings: list[str]

    def __repr__(self) -> str:
        texts = [self.conclusion, *(f"Warning: {text}" for text in self.warnings)]
        table = self.table.to_string(float_format="{:.2f}".format, na_rep="–")
        return "\n".join([table, *(textwrap.fill(text, 110, break_on_hyphens=False) for text in texts)])


def _named(results: Mapping[str, Result] | Iterable[Result]) -> dict[str, Fit]:
    listed = list(
        results.values() if isinstance(results, Mapping) else results if isinstance(results, Iterable) else []
    )
    if len(listed) < 2 or not all(isinstance(result, Result) for result in listed):
        raise InputError(
            "results must be a list of at least two results, or a mapping from names to them. Run each calibration "
            "first, and open stored ones with torchkoh.load."
        )
    names = list(results) if isinstance(results, Mapping) else [result.type for result in listed]
    if len(set(names)) < len(names):
        names = [f"{number} ({name})" for number, name in enumerate(names, 1)]
    return {name: result._fit for name, result in zip(names, listed, strict=True)}


def _mismatch(first: Problem, second: Problem) -> str | None:
    """How the measurements differ. One model may use inputs that the other ignores."""
    outputs = [dict(zip(own.model.outputs, own.measured.T, strict=True)) for own in (first, second)]
    inputs = [dict(zip(own.model.inputs, own.dataset.inputs.T, strict=True)) for own in (first, second)]
    outputs = [{name: column for name, column in own.items() if not np.isnan(column).all()} for own in outputs]
    if outputs[0].keys() != outputs[1].keys():
        return f"one measures {listing(outputs[0])} and the other {listing(outputs[1])}"
    if (count := len(first.dataset.outputs)) != len(second.dataset.outputs):
        return f"one has {count:,} rows and the other {len(second.dataset.outputs):,}"
    sides = [
        {}
        if own.dataset.sides is None
        else {name: column for name, column in zip(own.model.outputs, own.dataset.sides.T, strict=True) if column.any()}
        for own in (first, second)
    ]
    if sides[0].keys() != sides[1].keys():
        return "some values are limits in one and measurements in the other"
    for ours, theirs in (outputs, inputs, sides):
        for name in ours:
            if name in theirs and not np.allclose(ours[name], theirs[name], rtol=1e-12, atol=0, equal_nan=True):
                return f"the values of {name!r} differ"
    return None


def _evidences(fits: dict[str, Fit]) -> tuple[dict[str, float], str]:
    """The largest set of evidences that are densities of the same data, and why others are left out."""
    groups: dict[bytes, dict[str, float]] = defaultdict(dict)
    reasons = []
    for name, fit in fits.items():
        surrogate, runs = fit.posterior.emulator, fit.posterior.problem.runs
        if fit.log_evidence is None or not fit.converged:
            reasons.append(f"{name!r} has no reliable estimate")
        elif "elbo" in fit.statistics:
            reasons.append(f"that of {name!r} is VBMC's lower bound")
        elif surrogate is not None and runs is not None and surrogate.fit == "joint":
            groups[np.hstack([runs.points, runs.outputs]).tobytes()][name] = fit.log_evidence
        else:
            groups[b""][name] = fit.log_evidence
    if len(groups) > 1:
        reasons.append("that of a joint surrogate includes its runs, which the others do not share")
    largest = max(groups.values(), key=len, default={})
    note = f" The evidence is left out where it cannot be compared: {'; '.join(reasons)}." if reasons else ""
    return largest if len(largest) > 1 else {}, note


def _complexity(problem: Problem) -> tuple[int, ...]:
    model, noise = problem.model, problem.observation
    extras = (noise.along is not None) + (not noise.distribution.gaussian)
    return problem.discrepancy is not None, len(model._varying), len(model._priors), extras


def _conclude(table: pd.DataFrame, fits: dict[str, Fit]) -> tuple[str, str]:
    gaps, best = -table["difference"], table.index[0]
    close = list(table.index[(gaps <= _LEAST_DIFFERENCE) | (gaps <= 2 * table["difference_se"])])
    biased = {name: fit.posterior.problem.discrepancy is not None for name, fit in fits.items()}
    preferred = min(close, key=lambda name: _complexity(fits[name].posterior.problem))
    rival = table.index[1] if preferred == best else preferred
    margin = f"{gaps[rival]:.1f} ± {table['difference_se'][rival]:.1f} in log density"
    if len(close) == 1:
        text = f"Prefer {best!r}: it predicts left-out measurements clearly better than {rival!r}, by {margin}."
    else:
        text = (
            f"The measurements do not clearly separate {listing(close)}: {best!r} leads {rival!r} by {margin}. "
            f"Prefer {preferred!r}, as no other of them is simpler."
        )
    if biased[preferred] and not all(biased.values()):
        text += " The discrepancy is needed."
    elif any(biased.values()) and not biased[preferred]:
        text += " There is no clear need for a discrepancy, though a bias that the parameters can mimic stays unseen."
    return preferred, text


def compare(results: Mapping[str, Result] | Iterable[Result]) -> Comparison:
    """Rank calibrations of the same measurements by leave-one-out predictive density.

    A result is clearly worse than the best if it trails by more than 4 and by more than two standard errors.

    Args:
        results: A mapping from names to results, or a list of them, which are then named by their types.

    Raises:
        InputError: If the measurements differ, or a loaded result lacks its model.
    """
    fits = _named(results)
    first = next(iter(fits))
    for name, fit in fits.items():
        if mismatch := _mismatch(fits[first].posterior.problem, fit.posterior.problem):
            raise InputError(
                f"{first!r} and {name!r} are calibrations of different measurements: {mismatch}. Calibrate both on "
                "one table, with the same units and order of rows."
            )
        if fit.posterior.lacking:
            raise InputError(f"To compare {name!r}, its predictions need {fit.posterior.lacking}.")
    scores = {name: left_out_scores(fit).sort_values(["output", "row"]) for name, fit in fits.items()}
    densities = {name: score["log_density"].to_numpy() for name, score in scores.items()}
    if failed := [name for name, own in densities.items() if not np.isfinite(own).all()]:
        raise InputError(f"The model of {listing(failed)} fails at its posterior draws. Repair it and calibrate again.")
    order, count = sorted(fits, key=lambda name: -densities[name].sum()), len(densities[first])
    evidences, note = _evidences(fits)
    rows = [
        {
            "type": fits[name].posterior.problem.type,
            "log_density": densities[name].sum(),
            "se": count * densities[name].std() / max(count - 1, 1) ** 0.5,
            "difference": (differences := densities[name] - densities[order[0]]).sum(),
            "difference_se": count * differences.std() / max(count - 1, 1) ** 0.5,
            "coverage": scores[name]["covered"].mean(),
            "high_k": int(scores[name]["unreliable"].sum()),
            "log_evidence": evidences.get(name, np.nan),
        }
        for name in order
    ]
    table = pd.DataFrame(rows, index=pd.Index(order, tupleize_cols=False))
    preferred, conclusion = _conclude(table, fits)
    warnings = [
        f"{name!r} did not converge, so its place means little. Run it again until it does."
        for name in order
        if not fits[name].converged
    ]
    if warnings:
        conclusion = f"Do not rely on this ranking, as not every run converged. {conclusion}"
    warnings += [
        f"In {name!r}, {text}"
        for name in order
        for text in unreliable_notes(fits[name].posterior.problem, scores[name])
    ]
    if len(fits[first].posterior.problem.dataset.labels) > 1:
        note += " The ranking is for further values of the measured groups, and not for new groups."
    if count < _LEAST_VALUES:
        warnings.append(f"With only {count} measured value(s), the standard errors are unreliable. Measure more.")
    warn(warnings)
    return Comparison(table, preferred, conclusion + note, warnings)
