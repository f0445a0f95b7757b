"""The measurements against the predictions at the same inputs."""

import math

import numpy as np
import pandas as pd
import torch
from scipy import stats

from torchkoh.analysis.findings import Finding
from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.inference.fit import Fit, remembered
from torchkoh.posterior.prediction import Predictor

_DRAWS = 400
_FALSE_ALARMS = 0.005
_LEAST_ROWS = 6


def _mean_and_sd(fit: Fit, component: str) -> Array:
    """(2, rows, outputs)."""
    predictor = Predictor(fit.posterior, fit.thinned(_DRAWS), fit.posterior.problem.measurements.inputs, component)
    parts = [
        torch.stack([mean.mean(0), (mean.var(0, correction=0) + variance.mean(0)).sqrt()])
        for mean, variance in predictor.moments()
    ]
    return as_array(torch.cat(parts, 2).mT)


@remembered
def residual_table(fit: Fit) -> pd.DataFrame:
    """A row for each measured value, with the posterior mean and sd of the model and of the process there."""
    posterior, problem = fit.posterior, fit.posterior.problem
    model = _mean_and_sd(fit, "model")
    process = _mean_and_sd(fit, "process") if problem.discrepancy else model
    sds = as_array(posterior.likelihood.noise_sd(as_tensor(fit.thinned(_DRAWS), posterior.device)))
    columns = {
        "measured": problem.measurements.outputs,
        "model": model[0],
        "model_sd": model[1],
        "process": process[0],
        "process_sd": process[1],
        "noise_sd": np.median(sds, axis=0)
        * problem.noise.factors
        * (np.abs(model[0]) if problem.noise.relative else 1),
    }
    outputs, rows = np.nonzero(~np.isnan(problem.measurements.outputs.T))
    labels = {"row": rows, "output": np.array(problem.model.outputs)[outputs]}
    return pd.DataFrame(labels | {name: values[rows, outputs] for name, values in columns.items()})


def error_table(fit: Fit) -> pd.DataFrame:
    """For each output, the mean and the largest absolute error of the posterior mean, and the errors' sd."""
    components, rows = ("model", "process") if fit.posterior.problem.discrepancy else ("model",), []
    for output, part in residual_table(fit).groupby("output", sort=False):
        for component in components:
            errors = (part["measured"] - part[component]).to_numpy()
            rows.append((output, component, len(errors), np.abs(errors).mean(), np.abs(errors).max(), errors.std()))
    return pd.DataFrame(rows, columns=["output", "component", "count", "mean", "maximum", "sd"])


def _chance_of_pattern(residuals: Array, along: Array) -> float:
    """A p-value against noise alone, from the likeness of neighbours and from a cubic trend."""
    count, ordered = len(residuals), residuals[np.argsort(along, kind="stable")]
    if (total := float(np.square(ordered).sum())) == 0:
        return 1.0
    likeness = 1 - np.square(np.diff(ordered)).sum() / (2 * total)
    degree = min(3, len(np.unique(along)) - 1, count // 3 - 1)
    position = 2 * (along - along.min()) / (np.ptp(along) or 1) - 1
    trend = np.polynomial.legendre.legval(position, np.polynomial.legendre.legfit(position, residuals, degree))
    explained = stats.beta.sf(np.square(trend).sum() / total, (degree + 1) / 2, (count - degree - 1) / 2)
    return 2 * min(float(stats.norm.sf(likeness * math.sqrt(count + 2))), float(explained))


def residual_findings(fit: Fit) -> list[Finding]:
    """Look for a pattern that noise would not make, and for a stated noise that is too small."""
    problem, table, found = fit.posterior.problem, residual_table(fit), []
    if problem.noise.covariance is not None:  # Correlated noise makes patterns of its own.
        return []
    alarm = _FALSE_ALARMS / table["output"].nunique()
    for output, part in table.groupby("output", sort=False):
        residuals = ((part["measured"] - part["process"]) / part["noise_sd"]).to_numpy()
        if not np.isfinite(residuals).all():
            continue
        if problem.noise.degrees is not None:
            residuals = np.sign(residuals) * stats.norm.isf(stats.t.sf(np.abs(residuals), problem.noise.degrees)).clip(
                max=3
            )
        inputs = zip(problem.model.inputs, problem.measurements.inputs[part["row"]].T, strict=True)
        tested = (
            len(part) >= _LEAST_ROWS
            and not problem.discrepancy
            and part["noise_sd"].min() > 1e-6 * part["measured"].std()
        )
        chances = {name: _chance_of_pattern(residuals, along) for name, along in inputs if tested}
        if chances and chances[name := min(chances, key=chances.__getitem__)] < alarm / len(chances):
            text = (
                f"The residuals of {output!r} are systematic: they follow a pattern along {name!r} that noise would "
                "not make. The model is biased, so the parameters' intervals are too narrow and may miss the truth. "
                "If the units and the priors are right, add a discrepancy with discrepancy=True, or improve the model."
            )
            found.append(Finding("problem", text))
        elif (ratio := math.sqrt(np.mean(residuals**2))) > 1.25 and stats.chi2.sf(
            len(part) * ratio**2, len(part)
        ) < alarm:
            remedy = "" if problem.discrepancy else ", or add a discrepancy"
            text = (
                f"The errors of {output!r} are {ratio:.1f} times as large as its noise sd allows, so the intervals "
                f"are too narrow. Check the noise and its units, let it be inferred with noise=None{remedy}."
            )
            found.append(Finding("problem", text))
    return found
