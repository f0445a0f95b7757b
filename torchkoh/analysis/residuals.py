"""The measurements against the predictions at the same inputs."""

import math

import numpy as np
import pandas as pd
import torch
from scipy import stats

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.findings import Finding
from torchkoh.inference.fit import Fit, remembered
from torchkoh.posterior.prediction import Predictor
from torchkoh.posterior.problem import Problem

_DRAWS = 400
_FALSE_ALARMS = 0.005
_LEAST_ROWS = 6


def _mean_and_sd(fit: Fit, component: str) -> Array:
    """(2, rows, outputs)."""
    predictor = Predictor(fit.posterior, fit.thinned(_DRAWS), fit.posterior.problem.points, component)

    def statistics(mean: torch.Tensor, variance: torch.Tensor, rows: slice) -> Array:
        return as_array(torch.stack([mean.mean(0), (mean.var(0, correction=0) + variance.mean(0)).sqrt()]))

    return predictor.reduced(2, statistics).swapaxes(1, 2)


@remembered
def residual_table(fit: Fit) -> pd.DataFrame:
    """A row for each measured value, with the posterior mean and sd of the model and of the process there.

    All are in the units that are calibrated. A censored value is its limit, and has a `side`.
    """
    posterior, problem = fit.posterior, fit.posterior.problem
    model = _mean_and_sd(fit, "model")
    process = _mean_and_sd(fit, "process") if problem.discrepancy else model
    fixed = as_tensor(posterior.noise_scales(fit.thinned(_DRAWS)))
    columns = {
        "measured": problem.dataset.outputs,
        "model": model[0],
        "model_sd": model[1],
        "process": process[0],
        "process_sd": process[1],
        "noise_sd": as_array(problem.observation.scales(fixed.T, as_tensor(model[0].T))).T,
        "side": np.zeros(model[0].shape, np.int8) if problem.dataset.sides is None else problem.dataset.sides,
    }
    outputs, rows = problem.dataset.cells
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


def _other_units(output: str, part: pd.DataFrame) -> Finding | None:
    """An inferred noise or a discrepancy would otherwise absorb a model that is nowhere near the data."""
    measured, model = (float(np.sqrt(np.mean(part[name] ** 2))) for name in ("measured", "model"))
    too_small = model < 0.05 * measured and abs(part["measured"].mean()) > 0.6 * measured
    if not (too_small or model > 20 * measured > 0) or part["model_sd"].median() > 0.3 * max(measured, model):
        return None
    text = (
        f"The measurements of {output!r} are about {measured:.2g} in size, but the calibrated model gives about "
        f"{model:.2g}. Check the units of the data, the model and the priors."
    )
    return Finding("other_units", "problem", text)


def _pattern(problem: Problem, output: str, part: pd.DataFrame, alarm: float) -> Finding | None:
    if len(part) < _LEAST_ROWS or problem.discrepancy or part["noise_sd"].min() <= 1e-6 * part["measured"].std():
        return None
    inputs = zip(problem.model.inputs, problem.dataset.inputs[part["row"]].T, strict=True)
    chances = {name: _chance_of_pattern(part["score"].to_numpy(), along) for name, along in inputs}
    if not chances or chances[name := min(chances, key=chances.__getitem__)] >= alarm / len(chances):
        return None
    text = (
        f"The residuals of {output!r} are systematic: they follow a pattern along {name!r} that noise would "
        "not make. The model is biased, so the parameters' intervals are too narrow and may miss the truth. "
        "If the units and the priors are right, add a discrepancy with discrepancy=True, or improve the model."
    )
    return Finding("pattern", "problem", text)


def _excess(problem: Problem, output: str, part: pd.DataFrame, alarm: float) -> Finding | None:
    ratio = math.sqrt(np.mean(part["score"] ** 2))
    if ratio <= 1.25 or stats.chi2.sf(len(part) * ratio**2, len(part)) >= alarm:
        return None
    remedy = "" if problem.discrepancy else ", or add a discrepancy"
    text = (
        f"The errors of {output!r} are {ratio:.1f} times as large as its noise sd allows, so the intervals "
        f"are too narrow. Check the noise and its units, let it be inferred with noise=None{remedy}."
    )
    return Finding("excess_error", "problem", text)


def _growing_scatter(problem: Problem, output: str, part: pd.DataFrame, alarm: float) -> Finding | None:
    """Compare the thirds of the measurements where the signal is smallest and largest."""
    sizes, third = part["score"].abs().to_numpy()[np.argsort(part["process"].abs().to_numpy())], len(part) // 3
    if third < 4 or problem.observation.relative or not (low := np.median(sizes[:third])) > 0:
        return None
    if (ratio := np.median(sizes[-third:]) / low) < 3 or stats.spearmanr(sizes, range(len(sizes))).pvalue >= alarm:
        return None
    remedy = "use noise=Noise(relative=True)" if problem.type == "A" else "give a column of sds"
    text = (
        f"The scatter of {output!r} is about {ratio:.0f} times as large where its value is large, but the noise does "
        f"not allow for that, so the intervals may miss the truth. Calibrate its logarithm, or {remedy}."
    )
    return Finding("growing_scatter", "caution", text)


def residual_findings(fit: Fit) -> list[Finding]:
    """For each output, the first of these: other units, a pattern, too small a noise, or a scatter that grows."""
    problem, table, found = fit.posterior.problem, residual_table(fit), []
    scores = problem.observation.normal_scores(((table["measured"] - table["process"]) / table["noise_sd"]).to_numpy())
    alarm = _FALSE_ALARMS / table["output"].nunique()
    # Correlated noise makes patterns of its own.
    checks = (_pattern, _excess, _growing_scatter) if problem.observation.independent else ()
    for output, part in table.assign(score=scores).groupby("output", sort=False):
        if np.isfinite(part["score"]).all():
            findings = [
                _other_units(str(output), part),
                *(check(problem, str(output), part, alarm) for check in checks),
            ]
            found += [finding for finding in findings if finding][:1]
    return found
