"""The measurements against the predictions at the same inputs."""

import numpy as np
import pandas as pd
import torch

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.inference.fit import Fit, remembered
from torchkoh.posterior.prediction import Predictor

_DRAWS = 400


def _mean_and_sd(fit: Fit, component: str) -> Array:
    """(2, rows, outputs)."""
    predictor = Predictor(fit.posterior, fit.thinned(_DRAWS), fit.posterior.problem.points, component)

    def statistics(mean: torch.Tensor, variance: torch.Tensor, rows: slice) -> Array:
        return as_array(torch.stack([mean.mean(0), (mean.var(0, correction=0) + variance.mean(0)).sqrt()]))

    return predictor.reduced(2, statistics).swapaxes(1, 2)


@remembered
def predicted(fit: Fit) -> dict[str, Array]:
    """The mean and the sd of the "model" and of the "process" in every row, (2, rows, outputs)."""
    model = _mean_and_sd(fit, "model")
    return {"model": model, "process": _mean_and_sd(fit, "process") if fit.posterior.problem.discrepancy else model}


@remembered
def residual_table(fit: Fit) -> pd.DataFrame:
    """A row for each measured value, with the posterior mean and sd of the model and of the process there.

    All are in the units that are calibrated. A censored value is its limit, and has a `side`.
    """
    posterior, problem = fit.posterior, fit.posterior.problem
    model, process = predicted(fit).values()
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


def in_users_units(fit: Fit, output: str, part: pd.DataFrame, component: str) -> tuple[Array, Array]:
    """The values of some rows of the table that are no limits, and the mean of a component there."""
    problem, exact = fit.posterior.problem, part[part["side"] == 0]
    measured, mean = exact["measured"].to_numpy(), exact[component].to_numpy()
    if problem.model.outputs.index(output) not in problem.observation.logged:
        return measured, mean
    return np.exp(measured), np.exp(mean + exact[f"{component}_sd"].to_numpy() ** 2 / 2)


def error_table(fit: Fit) -> pd.DataFrame:
    """For each output, the mean and the largest absolute error of the posterior mean, and the errors' sd."""
    components, rows = ("model", "process") if fit.posterior.problem.discrepancy else ("model",), []
    for output, part in residual_table(fit).groupby("output", sort=False):
        for component in components:
            errors = np.subtract(*in_users_units(fit, str(output), part, component))
            sizes = (np.abs(errors).mean(), np.abs(errors).max(), errors.std()) if len(errors) else (np.nan,) * 3
            rows.append((output, component, len(errors), *sizes))
    return pd.DataFrame(rows, columns=["output", "component", "count", "mean", "maximum", "sd"])
