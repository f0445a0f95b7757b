"""Warnings for a curve whose interpolation is too coarse for the precision of its measurements."""

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_index, as_tensor
from torchkoh.gp.basis.field import BasisField
from torchkoh.gp.basis.interpolation import Interpolator
from torchkoh.gp.field import Field, Sites
from torchkoh.posterior.basis.block import BasisBlock
from torchkoh.posterior.basis.knots import MOST_EXACT_SITES
from torchkoh.posterior.blocks import Block
from torchkoh.posterior.posterior import Posterior

_DRAWS = 8
_CHECKED_SITES = 300
_MOST_SHIFT = 1.0
"""The length of the error of interpolation in noise sds, which bounds how many sds it can move a parameter."""
_MOST_MISSED = 0.25
"""The variance of the discrepancy that its knots may miss, as a share of the noise's."""


def _coarse_grid(block: Block, model: BasisField, noise: Tensor) -> list[str]:
    basis, grid, inputs = model.functions.basis, model.functions.grid, as_array(block.sites.inputs)
    curve = basis.mean + basis.functions[..., : basis.components] @ as_array(model.weights.mean(0))
    difference = Interpolator(grid, curve.T)(inputs) - Interpolator(grid, curve.T, rival=True)(inputs)
    errors = block.sites.arrange(as_tensor(difference.T[None], noise.device)) / noise.sqrt()
    if (length := float(errors.norm())) <= _MOST_SHIFT:
        return []
    return [
        "The runs' grid is too coarse for these measurements: two ways to interpolate it differ by up to "
        f"{float(errors.abs().max()):.2g} noise sds, which could move a parameter by up to {length:.2g} of its sds. "
        "Run the model on the measured grid, or on a finer one."
    ]


def _coarse_knots(block: BasisBlock, field: Field, noise: Tensor) -> list[str]:
    assert block.knots is not None
    count = len(block.sites.inputs)
    some = as_index(np.random.default_rng(0).permutation(count)[:_CHECKED_SITES], noise.device)
    knots, sites = field.project(block.knots), field.project(Sites(block.sites.inputs[some]))
    spreading = block.spreading[some]
    made = spreading @ field.covariance(knots, knots) - 2 * field.covariance(sites, knots)
    missed = (field.variance(sites) + (made * spreading).sum(-1)).mean((0, 2)).expand(len(block.outputs))
    outputs = block.padded[0]
    shares = torch.bincount(outputs, missed[outputs] / noise[0, 0]) / torch.bincount(outputs).clamp_min(1)
    if count == len(block.knots.inputs) or shares.max() <= _MOST_MISSED:
        return []
    return [
        f"The discrepancy has finer detail than its {len(block.knots.inputs)} knots can follow: they miss "
        f"{float(shares.max().sqrt()):.2g} times the noise sd, so the noise and the intervals may be wrong. Average or "
        f"thin the measurements to at most {MOST_EXACT_SITES} inputs, where it is exact, or choose a smoother kernel."
    ]


@torch.no_grad()
def basis_warnings(posterior: Posterior, values: Array) -> list[str]:
    """Check the interpolations at some posterior draws (..., unknowns). Other surrogates have none."""
    if not posterior.problem.basis or not values.size:
        return []
    flat, (block,) = values.reshape(-1, values.shape[-1]), posterior.likelihood.blocks
    few = flat[np.linspace(0, len(flat) - 1, _DRAWS).astype(int)]
    state = posterior.likelihood.state(as_tensor(few, posterior.device))
    model = state.fields["model"]
    assert isinstance(model, BasisField)
    noise = block.row_noise(state.noise_sd).mean(0, keepdim=True) + model.white_variance(block.sites)
    found = _coarse_grid(block, model, noise)
    if isinstance(block, BasisBlock) and block.knots is not None:
        found += _coarse_knots(block, state.fields["discrepancy"], noise)
    return found
