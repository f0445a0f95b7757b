"""Space-filling designs over the priors and the measured inputs."""

import numpy as np
import pandas as pd
from scipy.stats import qmc

from torchkoh.arrays import Array
from torchkoh.model import Model

_TAIL = 0.005
"""The probability left out at an unbounded end of a prior, where a run would be an outlier."""


def latin_hypercube(model: Model, inputs: Array, runs: int, seed: int) -> pd.DataFrame:
    """Spread runs over the range of the inputs (rows, d), and over the parameters by their priors."""
    priors = model._priors
    dimension = len(model.inputs) + len(priors)
    optimization = "random-cd" if runs <= 300 and dimension > 1 else None
    unit = qmc.LatinHypercube(dimension, optimization=optimization, rng=seed).random(runs)
    low, high = (_TAIL * np.isinf([prior.support for prior in priors.values()]).reshape(-1, 2)).T
    parameters = model._parameters_at(low + (1 - low - high) * unit[:, len(model.inputs) :])
    points = inputs.min(0) + np.ptp(inputs, axis=0) * unit[:, : len(model.inputs)]
    return pd.DataFrame(np.column_stack([points, parameters]), columns=[*model.inputs, *model.parameters])
