"""The report's tables on how well the model fits and predicts."""

import pandas as pd

from torchkoh.analysis.identifiability import identifiability_table
from torchkoh.analysis.leave_one_out import left_out_summary
from torchkoh.analysis.residuals import error_table
from torchkoh.analysis.surrogate_checks import surrogate_table
from torchkoh.analysis.variance_shares import typical_shares
from torchkoh.inference.fit import Fit
from torchkoh.reporting.tables import Section, table
from torchkoh.reporting.unknowns import units_of


def _with_units(fit: Fit, frame: pd.DataFrame) -> pd.DataFrame:
    units = units_of(fit.posterior.problem)
    if any(name in units for name in frame["output"]):
        frame = frame.copy()
        frame.insert(1, "unit", [units.get(name, "") for name in frame["output"]])
    return frame


def _percentages(frame: pd.DataFrame, *columns: str) -> pd.DataFrame:
    return frame.assign(**{name: frame[name].map("{:.0%}".format) for name in columns})


def _validation_sections(fit: Fit) -> list[Section]:
    problem = fit.posterior.problem
    explanation = (
        "Each measurement is predicted from all the others. The error is the root mean square, and about 95% should "
        "be covered by their intervals. Between calibrations of these measurements, a higher log density is better. "
        "High k counts the predictions that could not be estimated well."
    )
    frame = _percentages(left_out_summary(fit), "coverage")
    frame["log_density"] = frame["log_density"].map("{:z.1f}".format)
    sections = [table("Leave-one-out predictions", explanation, _with_units(fit, frame))]
    if problem.surrogate is not None:
        explanation = (
            "Each run is predicted from the others: over all runs, and over those near the posterior. The error should "
            "be small beside the runs' spread and the noise, the standardized error near 1 or below, and the coverage "
            "near 95%."
        )
        frame = surrogate_table(fit).round({"runs": 0, "error_to_noise": 2, "standardized_error": 2})
        sections.append(table("Surrogate", explanation, _percentages(frame.astype({"runs": int}), "coverage")))
    absent = [name for name in ("surrogate", "discrepancy") if getattr(problem, name) is None]
    shares = typical_shares(fit).drop(columns=absent)
    explanation = (
        "Shares of the variance of a new measurement at the measured inputs. Elsewhere they can be very different."
    )
    frame = _percentages(shares, *shares).rename_axis("output").reset_index()
    return [*sections, table("Sources of uncertainty", explanation, frame)]


def check_sections(fit: Fit) -> list[Section]:
    problem, sections = fit.posterior.problem, []
    if fit.hurried:
        return []
    if fit.posterior.evaluable:
        explanation = "An error is a measurement less its prediction."
        explanation += " The process is the model plus its discrepancy." * (problem.discrepancy is not None)
        explanation += " Limits are left out." * (problem.dataset.sides is not None)
        names = {"mean": "mean absolute error", "maximum": "largest absolute error", "sd": "sd of the errors"}
        errors = _with_units(fit, error_table(fit).rename(columns=names))
        sections += [table("Errors", explanation, errors), *_validation_sections(fit)]
    if len(frame := identifiability_table(fit).round(2)):
        explanation = (
            "A contraction near 1 means that the data decide the parameter, and near 0 that the prior does. The shifts "
            "are how far its mean moves, in sds, under a prior twice or half as wide."
        )
        if problem.discrepancy is None:
            frame = frame.drop(columns=["discrepancy_correlation", "confounded"])
        sections.append(table("Identifiability", explanation, frame.rename_axis("parameter").reset_index()))
    return sections
