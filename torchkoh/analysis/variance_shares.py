"""The variance of a new measurement, split by where it comes from.

Between draws of the unknowns the prediction moves: that is the parameters' part. For one draw, the prediction is
linear in the measurements, so its error is a sum of three independent terms: one each in the surrogate's error, the
discrepancy and the noise. Their variances are the other parts. Unlike the posterior variances of the model and of the
discrepancy, which cancel each other, these add up.
"""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array
from torchkoh.inference.fit import Fit, remembered
from torchkoh.posterior.prediction import Predictor
from torchkoh.posterior.requests import Request, failure_notes, frame_at, read_request

PARTS = ("parameters", "surrogate", "discrepancy", "noise")
_FIELDS = ("model", "discrepancy")
_WIDTH, _MOST_DRAWS = 64, 256
"""The inputs and the draws at which the fields' errors are held at once."""
_TYPICAL_INPUTS = 25


def _field_parts(predictor: Predictor) -> Tensor:
    """The surrogate's and the discrepancy's, (2, outputs, n)."""

    def summed(draws: slice) -> Tensor:
        values = predictor.values[draws]
        totals = values.new_zeros((2, predictor.outputs, len(predictor.inputs)))
        for outputs, start, given in predictor.conditionals(values, predictor.inputs.split(_WIDTH)):
            for name, part in given.field_errors().items():
                totals[_FIELDS.index(name), outputs, start : start + _WIDTH] += len(values) * part.clamp_min(0).mean(0)
        return totals

    count = len(predictor.values)
    return reduce(torch.add, predictor.posterior.in_batches(summed, count, _MOST_DRAWS)) / count


@torch.no_grad()
def _variances(fit: Fit, request: Request, draws: int) -> Array:
    """(parts, outputs, n)."""
    predictor = Predictor(fit.posterior, fit.thinned(draws), request.points, "process", request.noise_factors)

    def statistics(mean: Tensor, variance: Tensor, rows: slice) -> Array:
        noise = (
            predictor.noise_scales(predictor.values, mean, rows).square().mean(0)
            * predictor.observation.distribution.variance
        )
        return as_array(torch.stack([mean.var(0, correction=0), variance.mean(0), noise]))

    (between, within, noise), fields = predictor.reduced(3, statistics), as_array(_field_parts(predictor))
    return np.stack([between, *fields, noise + (within - fields.sum(0)).clip(min=0)])


def share_table(fit: Fit, inputs: Any) -> tuple[pd.DataFrame, list[object]]:
    """The table that users see, and warnings."""
    request = read_request(fit.posterior.problem, inputs, "observation", or_process=False)
    variances = _variances(fit, request, 2000)
    figures = np.concatenate([variances.sum(0)[None], variances / np.maximum(variances.sum(0), 1e-300)])
    frame = frame_at(fit.posterior.problem, request.points, figures, ("variance", *PARTS))
    return frame, [*request.notes, *failure_notes(variances.sum(0))]


@remembered
def typical_shares(fit: Fit) -> pd.DataFrame:
    """For each measured output, the mean shares over some of the inputs at which it was measured."""
    problem = fit.posterior.problem
    present = problem.dataset.present.T
    spaced = (np.flatnonzero(column) for column in np.unique(present, axis=1).T if column.any())
    rows = np.unique(np.concatenate([own[:: len(own) // _TYPICAL_INPUTS + 1] for own in spaced]))
    request = Request(problem.points[rows], "observation", problem.observation.factors[rows], [])
    variances, kept = _variances(fit, request, 200), present[rows].T
    shares = np.where(kept, variances / np.maximum(variances.sum(0), 1e-300), 0).sum(2) / kept.sum(1).clip(1)
    return pd.DataFrame(shares.T, index=list(problem.model.outputs), columns=list(PARTS))[kept.any(1)]
