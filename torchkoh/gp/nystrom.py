"""A fast surrogate variance for many runs, by interpolating between a few values of the parameters.

The kernel over the parameters is replaced by its Nyström approximation on some anchors. The solves against the runs
are then made once for each anchor, and not once for each evaluation. The mean stays exact, and what the anchors
cannot represent is added to the variance.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchkoh.gp.algebra import pick, solve_lower
from torchkoh.gp.differences import PairwiseDifferences
from torchkoh.gp.field import Projection, Sites
from torchkoh.gp.surrogate import SurrogateField, SurrogateGP, Training
from torchkoh.numerics import Numerics

_MOST_NUMBERS = 2**25


@dataclass(frozen=True)
class Anchors:
    """The values of the parameters between which the variance is interpolated.

    Attributes:
        points: (anchors, p).
        root: The Cholesky factor of their correlation, (1, outputs, anchors, anchors).
        features: The runs' correlation with them, solved against that, (1, outputs, anchors, runs).
        weights: The runs' weights in the exact mean, (1, outputs, runs, 1).
    """

    points: Tensor
    root: Tensor
    features: Tensor
    weights: Tensor


def find_anchors(process: SurrogateGP, training: Training, sites: int, numerics: Numerics) -> Anchors | None:
    """Choose anchors among the runs by pivoted Cholesky. Return None if so many are needed that they would not pay."""
    kernel, runs, length = process.parameter_kernel, process.run_parameters, training.hyperparameters.lengths[1]
    most = min(len(runs) // 8, _MOST_NUMBERS // (len(runs) * max(sites, 1) * training.factor.shape[1]))
    if len(runs) < numerics.anchor_runs or sites < 10 or not runs.shape[1] or not kernel.stationary:
        return None
    shares = process.leave_one_out(training)[1].nanmedian(-1).values / training.hyperparameters.sd.square()
    tolerance = (
        numerics.anchor_tolerance * (shares.amin(1, keepdim=True) if length.shape[1] == 1 else shares)[..., None]
    )
    left, features = (
        runs.new_ones((1, length.shape[1], len(runs))),
        runs.new_zeros((1, length.shape[1], most, len(runs))),
    )
    rows: list[int] = []
    pivots = []
    while (excess := (left / tolerance).amax((0, 1))).max() > 1:
        if len(rows) == most:
            return None
        row = int(excess.argmax())
        column = (
            kernel.between(PairwiseDifferences(runs[row, None], runs), length)
            - features[..., row][..., None, :] @ features
        )
        pivots.append((left[..., row, None].clamp_min(0) + 0.01 * tolerance).sqrt())
        features[:, :, len(rows)] = column[..., 0, :] / pivots[-1]
        left = left - features[:, :, len(rows)].square()
        rows.append(row)
    features = features[:, :, : len(rows)]
    root = features[..., rows].mT.tril(-1) + torch.diag_embed(torch.cat(pivots, -1))
    features = features if process.present is None else features * process.present[:, :, None]
    return Anchors(runs[rows], root, features, training.weights)


class NystromField(SurrogateField):
    """A modular surrogate that interpolates at the measured sites, where the same solves serve every batch."""

    def __init__(self, process: SurrogateGP, training: Training, parameters: Tensor, anchors: Anchors) -> None:
        super().__init__(process, training, parameters, frozen=True, nugget_is_error=True)
        length = training.hyperparameters.lengths[1]
        cross = process.parameter_kernel.between(PairwiseDifferences(anchors.points, parameters[:, None]), length)
        self._anchors, self._features = anchors, solve_lower(anchors.root, cross)

    def _solves(self, sites: Sites) -> Tensor:
        """(outputs, anchors, n · runs)."""
        along_inputs, factor = self._input_correlation(sites), pick(self.training.factor, sites.outputs)
        features = pick(self._anchors.features, sites.outputs).unbind(2)
        solves = [solve_lower(factor, along_inputs * feature[..., None])[0].mT.flatten(1) for feature in features]
        return torch.stack(solves, 1)

    def project(self, sites: Sites) -> Projection:
        if not sites.lasting:
            return super().project(sites)
        solves, features = sites.remember("anchored", lambda: self._solves(sites)), pick(self._features, sites.outputs)
        explained = (features[..., 0].transpose(0, 1) @ solves).unflatten(
            -1, (len(sites.inputs), len(self.surrogate.run_inputs))
        )
        pulls = pick(self._cross_correlation * self._anchors.weights, sites.outputs)[..., 0].transpose(0, 1)
        mean = (pulls @ self._input_correlation(sites)[0]).transpose(0, 1)
        return Projection(sites, mean + pick(self.surrogate.centre, sites.outputs), explained.transpose(0, 1).mT)
