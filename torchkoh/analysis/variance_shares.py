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
from torchkoh.errors import InputError
from torchkoh.gp.algebra import solve_lower
from torchkoh.inference.fit import Fit, remembered
from torchkoh.posterior.basis.likelihood import BasisSolved
from torchkoh.posterior.basis.prediction import Conditional
from torchkoh.posterior.blocks import Block
from torchkoh.posterior.likelihood import Solved, State
from torchkoh.posterior.prediction import Predictor
from torchkoh.posterior.requests import Request, failure_notes, read_request

PARTS = ("parameters", "surrogate", "discrepancy", "noise")
_FIELDS = ("model", "discrepancy")
_WIDTH = 64
_TYPICAL_INPUTS = 25


def _field_errors(state: State, block: Block, solved: Solved, inputs: Tensor) -> dict[str, Tensor]:
    """For each field, the variance of its new value less the prediction's weights times its measured values."""
    if isinstance(solved, BasisSolved):
        return Conditional(solved.woodbury, list(state.fields), inputs).field_errors()
    assert solved.factor is not None
    fields, known, sites = state.fields, solved.projections, block.sites_at(inputs)
    new = {name: field.project(sites) for name, field in fields.items()}
    cross = {name: field.covariance(known[name], new[name]) for name, field in fields.items()}
    gain = solve_lower(solved.factor, reduce(torch.add, cross.values()))
    weights = torch.linalg.solve_triangular(solved.factor.mT, gain, upper=True)
    return {
        name: field.variance(new[name])
        + (weights * (field.covariance(known[name], known[name]) @ weights - 2 * cross[name])).sum(-2)
        for name, field in fields.items()
    }


def _field_parts(predictor: Predictor) -> Tensor:
    """The surrogate's and the discrepancy's, (2, outputs, n)."""
    likelihood, inputs = predictor.likelihood, predictor.inputs
    totals = inputs.new_zeros((2, predictor.outputs, len(inputs)))
    for values in predictor.values.split(min(predictor.posterior.workload.batch, 256)) if predictor.fields else ():
        state = likelihood.state(values)
        for block, solved in zip(likelihood.blocks, state.solved, strict=True):
            for first in range(0, len(inputs), _WIDTH):
                some = inputs[first : first + _WIDTH]
                for name, part in _field_errors(state, block, solved, some).items():
                    mean = part.clamp_min(0).mean(0).reshape(-1, len(some))
                    totals[_FIELDS.index(name), block.outputs, first : first + _WIDTH] += len(values) * mean
    return totals / len(predictor.values)


@torch.no_grad()
def _variances(fit: Fit, request: Request, draws: int) -> Array:
    """(parts, outputs, n)."""
    predictor = Predictor(fit.posterior, fit.thinned(draws), request.inputs, "process", request.noise_factors)
    degrees = fit.posterior.problem.noise.degrees

    def statistics(mean: Tensor, variance: Tensor, rows: slice) -> Array:
        noise = predictor.noise_squares(predictor.values, mean, rows).mean(0)
        noise = noise * (1 if degrees is None else degrees / (degrees - 2))
        return as_array(torch.stack([mean.var(0, correction=0), variance.mean(0), noise]))

    (between, within, noise), fields = predictor.reduced(3, statistics), as_array(_field_parts(predictor))
    return np.stack([between, *fields, noise + (within - fields.sum(0)).clip(min=0)])


def share_table(fit: Fit, inputs: Any) -> tuple[pd.DataFrame, list[str]]:
    """The table that users see, and warnings. An input that has another column's name gets "input." before it."""
    model = fit.posterior.problem.model
    try:
        request = read_request(fit.posterior.problem, inputs, "observation")
    except InputError as error:
        raise InputError(str(error).replace(", or predict the 'process'", "")) from None
    variances = _variances(fit, request, 2000).reshape(len(PARTS), -1)
    names = [f"input.{name}" if name in ("output", "variance", *PARTS) else name for name in model.inputs]
    frame = pd.DataFrame(np.tile(request.inputs, (len(model.outputs), 1)), columns=names)
    frame["output"], frame["variance"] = np.repeat(model.outputs, len(request.inputs)), variances.sum(0)
    frame[list(PARTS)] = (variances / np.maximum(variances.sum(0), 1e-300)).T
    return frame, [*request.notes, *failure_notes(variances.sum(0))]


@remembered
def typical_shares(fit: Fit) -> pd.DataFrame:
    """For each measured output, the mean shares over some of the inputs at which it was measured."""
    problem = fit.posterior.problem
    present = ~np.isnan(problem.measurements.outputs)
    spaced = (np.flatnonzero(column) for column in np.unique(present, axis=1).T if column.any())
    rows = np.unique(np.concatenate([own[:: len(own) // _TYPICAL_INPUTS + 1] for own in spaced]))
    request = Request(problem.measurements.inputs[rows], "observation", problem.noise.factors[rows], [])
    variances, kept = _variances(fit, request, 200), present[rows].T
    shares = np.where(kept, variances / np.maximum(variances.sum(0), 1e-300), 0).sum(2) / kept.sum(1).clip(1)
    return pd.DataFrame(shares.T, index=list(problem.model.outputs), columns=list(PARTS))[kept.any(1)]
