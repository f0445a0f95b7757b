"""What a report says, as tables of text that any format can lay out."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from torchkoh.analysis.identifiability import identifiability_table
from torchkoh.analysis.leave_one_out import left_out_summary
from torchkoh.analysis.residuals import error_table
from torchkoh.analysis.surrogate_checks import surrogate_table
from torchkoh.analysis.variance_shares import typical_shares
from torchkoh.arrays import Array
from torchkoh.inference.fit import Fit
from torchkoh.parameters.prior import Prior

_TYPES = {
    "A": "the model itself, taken to be unbiased",
    "B": "a surrogate of the model, taken to be unbiased",
    "C": "the model itself, with a discrepancy",
    "D": "a surrogate of the model, with a discrepancy",
}


@dataclass(frozen=True)
class Section:
    """A table of text. One without a header is a list of names and values."""

    title: str
    explanation: str
    rows: list[list[str]]
    header: list[str] | None = None


def title(fit: Fit) -> str:
    kind = fit.posterior.problem.type
    return f"Type {kind} calibration: {_TYPES[kind]}"


def _cell(value: Any, digits: int = 4) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "–" if math.isnan(value) else f"{value:.{digits}g}"
    return (", ".join(map(str, value)) if isinstance(value, tuple | list) else str(value)) or "–"


def _table(heading: str, explanation: str, frame: pd.DataFrame) -> Section:
    rows = [[_cell(value) for value in row] for row in frame.itertuples(index=False)]
    return Section(heading, explanation, rows, [str(name).replace("_", " ") for name in frame])


def _listed(heading: str, explanation: str, items: Mapping[str, Any]) -> Section:
    return Section(heading, explanation, [[name, _cell(value, 6)] for name, value in items.items()])


def summary_section(fit: Fit) -> Section:
    rows = []
    for name, row in fit.summary().iterrows():
        # Enough digits to show the sd, however small it is beside the mean.
        digits = int(np.clip(3 + math.log10(abs(row["mean"]) / row["sd"] + 1), 4, 15)) if row["sd"] > 0 else 4
        centres = [_cell(row[key], digits) for key in ("mean", "median", "map", "lower", "upper")]
        sizes = [f"{row['ess_bulk']:.0f}", f"{row['ess_tail']:.0f}", f"{row['r_hat']:.3f}"]
        rows.append([str(name), centres[0], _cell(row["sd"], 3), _cell(row["sd"] ** 2, 3), *centres[1:], *sizes])
    header = ["name", "mean", "sd", "variance", "median", "map", "lower", "upper", "ess bulk", "ess tail", "r hat"]
    explanation = (
        "Each unknown lies between lower and upper with 95% probability, if the model and the priors are right. The "
        "map is the most probable set of values. The ess counts effectively independent draws, and r hat should be "
        "below 1.01."
    )
    return Section("Summary", explanation, rows, header)


def _checksum(*arrays: Array) -> str:
    table = np.hstack(arrays)
    return hashlib.sha256(np.where(np.isnan(table), np.nan, table).astype("<f8").tobytes()).hexdigest()


def _settings(settings: Any) -> str:
    """A surrogate's or discrepancy's, without the priors, which are listed on their own."""
    values = {field.name: getattr(settings, field.name) for field in fields(settings)}
    fixed = {name: value for name, value in values.pop("priors").items() if not isinstance(value, Prior)}
    return ", ".join(f"{name}={' '.join(repr(value).split())}" for name, value in {**values, **fixed}.items())


def _problem(fit: Fit) -> dict[str, Any]:
    problem, surrogate = fit.posterior.problem, fit.posterior.emulator
    model, measured, runs = problem.model, problem.dataset, problem.runs
    items: dict[str, Any] = {"inputs": model.inputs, "outputs": model.outputs}
    if model.function is not None:
        items["function"] = getattr(model.function, "__name__", type(model.function).__name__)
    items["measurements"] = f"{len(measured.outputs):,} rows, SHA-256 {_checksum(measured.inputs, measured.outputs)}"
    if runs is not None and surrogate is not None:
        items["runs"] = f"{len(runs.outputs):,} rows, SHA-256 {_checksum(runs.inputs, runs.parameters, runs.outputs)}"
        items |= {
            "surrogate": _settings(problem.surrogate),
            "surrogate fit": "; ".join([surrogate.description, *fit.posterior.approximations]),
        }
    if problem.discrepancy is not None:
        items["discrepancy"] = _settings(problem.discrepancy)
    items |= problem.observation.description(model.outputs)
    return items | {"standardize": problem.standardize}


def _priors(fit: Fit) -> dict[str, Any]:
    posterior, surrogate = fit.posterior, fit.posterior.emulator
    stated = posterior.problem.model.parameters | posterior.space.priors
    items = {name: repr(prior) if isinstance(prior, Prior) else f"fixed at {prior!r}" for name, prior in stated.items()}
    return items | {
        name: f"fitted to the runs: {value:.6g}" for name, value in (surrogate.fitted if surrogate else {}).items()
    }


def _run(fit: Fit) -> dict[str, Any]:
    chains, draws = fit.values.shape[:2]
    items = {**fit.settings, "converged": fit.converged, "draws": f"{chains} chains of {draws:,}"}
    items["longest autocorrelation time"] = float(fit.diagnostics.autocorrelation_time.max())
    if fit.log_evidence is not None:
        surrogate = fit.posterior.emulator
        given = "" if surrogate is None else ", with the runs" if surrogate.fit == "joint" else ", given the runs"
        items[f"log evidence of the measurements{given}"] = fit.log_evidence
    return items | {
        name.replace("_", " "): value
        for name, value in fit.statistics.items()
        if np.ndim(value) == 0 and not isinstance(value, Mapping)
    }


def _percentages(frame: pd.DataFrame, *columns: str) -> pd.DataFrame:
    return frame.assign(**{name: frame[name].map("{:.0%}".format) for name in columns})


def _validation_sections(fit: Fit) -> list[Section]:
    problem = fit.posterior.problem
    explanation = (
        "Each measurement is predicted from all the others. The error is the root mean square, and about 95% should "
        "be covered by their intervals. Between calibrations of these measurements, a higher log density is better. "
        "High k counts the predictions that could not be estimated well."
    )
    sections = [_table("Leave-one-out predictions", explanation, _percentages(left_out_summary(fit), "coverage"))]
    if problem.surrogate is not None:
        explanation = (
            "Each run is predicted from the others: over all runs, and over those near the posterior. The error should "
            "be small beside the runs' spread and the noise, the standardized error near 1 or below, and the coverage "
            "near 95%."
        )
        table = surrogate_table(fit).round({"runs": 0, "error_to_noise": 2, "standardized_error": 2})
        sections.append(_table("Surrogate", explanation, _percentages(table.astype({"runs": int}), "coverage")))
    absent = [name for name in ("surrogate", "discrepancy") if getattr(problem, name) is None]
    shares = typical_shares(fit).drop(columns=absent)
    explanation = (
        "Shares of the variance of a new measurement at the measured inputs. Elsewhere they can be very different."
    )
    table = _percentages(shares, *shares).rename_axis("output").reset_index()
    return [*sections, _table("Sources of uncertainty", explanation, table)]


def result_sections(fit: Fit) -> list[Section]:
    sections = [summary_section(fit)]
    if fit.hurried:
        return sections
    if fit.posterior.evaluable:
        explanation = (
            "Measured less predicted, in each output's units: the mean and the largest absolute error, and the errors' "
            "sd."
        ) + " The process is the model plus its discrepancy." * (fit.posterior.problem.discrepancy is not None)
        sections += [_table("Errors", explanation, error_table(fit)), *_validation_sections(fit)]
    if len(table := identifiability_table(fit).round(2)):
        explanation = (
            "A contraction near 1 means that the data decide the parameter, and near 0 that the prior does. The shifts "
            "are how far its mean moves, in sds, under a prior twice or half as wide."
        )
        if fit.posterior.problem.discrepancy is None:
            table = table.drop(columns=["discrepancy_correlation", "confounded"])
        sections.append(_table("Identifiability", explanation, table.rename_axis("parameter").reset_index()))
    return sections


def record_sections(fit: Fit) -> list[Section]:
    """What is needed to repeat the run."""
    return [
        _listed(
            "Problem", "Checksums are of the numbers that were used, as rows of little-endian float64.", _problem(fit)
        ),
        _listed("Priors", "", _priors(fit)),
        _listed("Run", "", _run(fit)),
        _listed("Versions", "", fit.versions),
    ]
