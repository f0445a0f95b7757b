"""Each measured value given all the others and one draw of the unknowns."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.gp.algebra import solve_lower
from torchkoh.posterior.basis.likelihood import BasisSolved
from torchkoh.posterior.blocks import Block
from torchkoh.posterior.likelihood import Solved
from torchkoh.posterior.posterior import Posterior
from torchkoh.posterior.prediction import Predictor


def precision_terms(solved: Solved) -> tuple[Tensor, Tensor]:
    """The diagonal of the sites' precision, and the precision times their mean residuals, (batch, outputs, sites)."""
    if isinstance(solved, BasisSolved):
        return solved.woodbury.precision()
    assert solved.factor is not None and solved.whitened is not None
    identity = torch.eye(solved.factor.shape[-1], dtype=solved.factor.dtype, device=solved.factor.device)
    inverse = solve_lower(solved.factor, identity[None, None])
    return inverse.square().sum(-2), torch.einsum("...ij,...i->...j", inverse, solved.whitened[..., 0])


def _of_block(block: Block, solved: Solved, noise_sd: Tensor) -> tuple[Tensor, Tensor]:
    """The conditional mean and sd of each row (Rasmussen and Williams 2006, equation 5.12)."""
    diagonal, pull = precision_terms(solved)
    if block.member is not None:
        # The rows' precision is that of their scatter about a site's mean, plus that of the mean.
        trust = 1 / block.row_noise(noise_sd).expand_as(solved.residuals)
        totals = trust.new_zeros((*trust.shape[:2], len(block.sites.inputs))).index_add(2, block.member, trust)
        share = trust / block.from_sites(totals)
        scatter = solved.residuals - block.from_sites(block.merge(solved.residuals, noise_sd)[0])
        diagonal = (1 - share) * trust + share.square() * block.from_sites(diagonal)
        pull = scatter * trust + share * block.from_sites(pull)
    return block.measured - pull / diagonal, diagonal.rsqrt()


def _independent(posterior: Posterior, values: Array, numbers: Array) -> Iterator[tuple[Array, Array, Array]]:
    problem, start = posterior.problem, 0
    predictor = Predictor(posterior, values, problem.measurements.inputs, "model", problem.noise.factors)
    for mean, _ in predictor.moments():
        rows = slice(start, start := start + mean.shape[-1])
        scale, places = predictor.noise_squares(predictor.values, mean, rows).sqrt(), numbers[rows].T
        yield places[places >= 0], as_array(mean)[:, places >= 0].T, as_array(scale)[:, places >= 0].T


@torch.no_grad()
def conditionals(posterior: Posterior, values: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the places of some measured values, counted by output and then row, and their (places, draws) centres
    and scales. Each is Gaussian, or Student-t if the noise is.
    """
    problem, likelihood = posterior.problem, posterior.likelihood
    present = ~np.isnan(problem.measurements.outputs.T)
    numbers = np.where(present, present.cumsum().reshape(present.shape) - 1, -1).T
    if problem.type == "A" and problem.noise.covariance is None:
        yield from _independent(posterior, values, numbers)
        return
    moments, batch = np.empty((2, present.sum(), len(values))), posterior.workload.batch
    for start in range(0, len(values), batch):
        some = as_tensor(values[start : start + batch], posterior.device)
        state = likelihood.state(some)
        for block, solved in zip(likelihood.blocks, state.solved, strict=True):
            if (places := numbers[block.places]).size:
                for whole, part in zip(moments, _of_block(block, solved, state.noise_sd), strict=True):
                    whole[places.ravel(), start : start + batch] = as_array(
                        part.expand(len(some), *places.shape).flatten(1).T
                    )
    yield np.arange(present.sum()), moments[0], moments[1]
