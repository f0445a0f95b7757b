"""The greedy choice of runs that most reduce a weighted sum of the surrogate's variances (Cohn's criterion).

A Gaussian process's variance does not depend on what a run returns, so a whole batch is chosen before any is made.
"""

import torch
from torch import Tensor

from torchkoh.gp.algebra import solve_lower
from torchkoh.gp.kernels import product
from torchkoh.gp.separation import Separation
from torchkoh.gp.surrogate import SurrogateGP, Training

_LEAST_NUGGET = 1e-10
"""Keeps rounding errors in a variance that is nearly spent from passing for a gain."""


def _prior(process: SurrogateGP, training: Training, first: Tensor, second: Tensor) -> Tensor:
    """The correlation (batch, outputs, n, m) between points whose columns are the inputs and then the parameters."""
    widths = [process.run_inputs.shape[1], process.run_parameters.shape[1]]
    factors = zip(
        process.kernels, first.split(widths, 1), second.split(widths, 1), training.hyperparameters.lengths, strict=True
    )
    return product([(kernel, Separation(own, other), length) for kernel, own, other, length in factors])


def _prior_diagonal(process: SurrogateGP, training: Training, points: Tensor) -> Tensor:
    parts = points.split([process.run_inputs.shape[1], process.run_parameters.shape[1]], 1)
    factors = zip(process.kernels, parts, training.hyperparameters.lengths, strict=True)
    by_inputs, by_parameters = (kernel.diagonal(part, length) for kernel, part, length in factors)
    return by_inputs * by_parameters


def _explained(process: SurrogateGP, training: Training, points: Tensor) -> Tensor:
    cross = _prior(process, training, torch.cat([process.run_inputs, process.run_parameters], 1), points)
    return solve_lower(training.factor, cross if process.present is None else cross * process.present[..., None])


@torch.no_grad()
def choose_greedily(
    process: SurrogateGP,
    training: Training,
    targets: Tensor,
    weights: Tensor,
    candidates: Tensor,
    chances: Tensor,
    count: int,
) -> list[int]:
    """Return the rows of `count` different candidates, each the best after those before it.

    Args:
        training: For a batch of hyperparameters, over which the gains are summed.
        targets: (targets, inputs + parameters), where the variance counts.
        weights: (outputs, targets), by which each variance in the user's units is multiplied.
        candidates: (candidates, inputs + parameters).
        chances: (candidates,), by which each gain is multiplied.
    """
    own = training.hyperparameters
    assert own.nugget is not None
    explained = _explained(process, training, candidates)
    cross = _prior(process, training, candidates, targets) - explained.mT @ _explained(process, training, targets)
    variance = _prior_diagonal(process, training, candidates) - explained.square().sum(-2)
    nugget, weights = own.nugget[..., None].clamp_min(_LEAST_NUGGET), own.sd.square()[..., None] * weights
    if cross.shape[1] == 1:
        weights = weights.sum(1, keepdim=True)
    chosen: list[int] = []
    while len(chosen) < count:
        spread = variance.clamp_min(0) + nugget
        gains = ((cross.square() @ weights[..., None])[..., 0] / spread).nansum((0, 1)) * chances
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        root = spread[..., best, None, None].sqrt()
        prior = _prior(process, training, candidates[best, None], candidates)
        row = (prior - explained[..., best, None].mT @ explained) / root
        cross.addcmul_(row.mT, cross[..., best, None, :] / root, value=-1)
        variance, explained = variance - row[..., 0, :].square(), torch.cat([explained, row], -2)
    return chosen
