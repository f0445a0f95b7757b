"""A fast surrogate variance for many runs, by interpolating between a few values of the parameters.

The kernel over the parameters is replaced by its Nyström approximation on some anchors. The solves against the runs
are then made once for each anchor, and not once for each evaluation. The mean stays exact, and what the anchors
cannot represent is added to the variance.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchkoh.gp.algebra import pick, solve_lower
from torchkoh.gp.field import Projection, Sites
from torchkoh.gp.separation import Separation
from torchkoh.gp.surrogate import SurrogateField, SurrogateGP, Training

_TOLERANCE = 0.3
"""The most variance that the anchors may leave at any run, as a share of the median leave-one-out variance."""
_LEAST_RUNS = 400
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


def find_anchors(process: SurrogateGP, training: Training, sites: int) -> Anchors | None:
    """Choose anchors among the runs by pivoted Cholesky. Return None if so many are needed that they would not pay."""
    kernel, runs, length = process.parameter_kernel, process.run_parameters, training.hyperparameters.lengths[1]
    most = min(len(runs) // 8, _MOST_NUMBERS // (len(runs) * max(sites, 1) * training.factor.shape[1]))
    if len(runs) < _LEAST_RUNS or sites < 10 or not runs.shape[1] or not kernel.unit_diagonal:
        return None
    shares = process.leave_one_out(training)[1].nanmedian(-1).values / training.hyperparameters.sd.square()
    tolerance = (_TOLERANCE * shares.amin(1, keepdim=True) if length.shape[1] == 1 else _TOLERANCE * shares)[..., None]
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
        column = kernel.between(Separation(runs[row, None], runs), length) - features[..., row][..., None, :] @ features
        pivots.append((left[..., row, None].clamp_min(0) + 0.01 * tolerance).sqrt())
        features[:, :, len(rows)] = column[..., 0, :] / pivots[-1]
        left = left - features[:, :, len(rows)].square()
        rows.append(row)
    features = features[:, :, : len(rows)]
    root = features[..., rows].mT.tril(-1) + torch.diag_embed(torch.cat(pivots, -1))
    weights = torch.linalg.solve_triangular(training.factor.mT, training.whitened, upper=True)
    return Anchors(
        runs[rows], root, features if process.present is None else features * process.present[:, :, None], weights
    )


class AnchoredField(SurrogateField):
    """A modular surrogate that interpolates at the measured sites, where the same solves serve every batch."""

    def __init__(self, process: SurrogateGP, training: Training, parameters: Tensor, anchors: Anchors) -> None:
        super().__init__(process, training, parameters, frozen=True, rough=True)
        length = training.hyperparameters.lengths[1]
        nearness = process.parameter_kernel.between(Separation(anchors.points, parameters[:, None]), length)
        self._anchors, self._features = anchors, solve_lower(anchors.root, nearness)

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
        pulls = pick(self._nearness * self._anchors.weights, sites.outputs)[..., 0].transpose(0, 1)
        mean = (pulls @ self._input_correlation(sites)[0]).transpose(0, 1)
        return Projection(sites, mean + pick(self.surrogate.centre, sites.outputs), explained.transpose(0, 1).mT)
