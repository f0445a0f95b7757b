"""Space-filling designs over the priors and the measured inputs."""

import numpy as np
import pandas as pd
from scipy.stats import qmc

from torchkoh.arrays import Array
from torchkoh.model.definition import Model

METHODS = ("latin", "sobol", "halton")
_TAIL = 0.005
"""The probability left out at an unbounded end of a prior, where a run would be an outlier."""


def default_runs(model: Model) -> int:
    return max(30, 10 * (len(model.inputs) + len(model._priors)))


def _unit_points(method: str, dimension: int, runs: int, seed: int) -> Array:
    if method == "sobol":
        return qmc.Sobol(dimension, rng=seed).random_base2((runs - 1).bit_length())[:runs]
    if method == "halton":
        return qmc.Halton(dimension, rng=seed).random(runs)
    optimization = "random-cd" if 1 < runs <= 300 and dimension > 1 else None
    return qmc.LatinHypercube(dimension, optimization=optimization, rng=seed).random(runs)


def space_filling(model: Model, inputs: Array, runs: int, seed: int, method: str) -> pd.DataFrame:
    """Spread runs over the range of the inputs (rows, d), and over the parameters by their priors."""
    priors = model._priors
    unit = _unit_points(method, len(model.inputs) + len(priors), runs, seed)
    low, high = (_TAIL * np.isinf([prior.support for prior in priors.values()]).reshape(-1, 2)).T
    parameters = model._parameters_at(low + (1 - low - high) * unit[:, len(model.inputs) :])
    points = inputs.min(0) + np.ptp(inputs, axis=0) * unit[:, : len(model.inputs)]
    return pd.DataFrame(np.column_stack([points, parameters]), columns=[*model.inputs, *model.parameters])


def latin_hypercube(model: Model, inputs: Array, runs: int, seed: int) -> pd.DataFrame:
    return space_filling(model, inputs, runs, seed, "latin")


def portable(model: Model, inputs: Array, design: pd.DataFrame) -> pd.DataFrame:
    """Round to 12 digits, which come back unchanged from a spreadsheet, so that stored runs are still recognised.

    Columns that are fixed, or too narrow for that, are left. The choice does not depend on the number of runs.
    """
    quartiles = model._parameters_at(np.tile([[0.25], [0.75]], len(model._priors)))
    ends = np.hstack([np.stack([inputs.min(0), inputs.max(0)]), quartiles])
    rounded = design.copy()
    for name in design.columns[np.ptp(ends, axis=0) > 1e-5 * np.abs(ends).max(0)]:
        rounded[name] = [float(f"{value:.12g}") for value in design[name]]
    return rounded
