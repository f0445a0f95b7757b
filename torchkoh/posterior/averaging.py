"""Averaging the draws' Gaussian predictions over the posterior."""

import math
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.errors import InputError
from torchkoh.posterior.prediction import Predictor

INTERVAL = (0.025, 0.975)
_MOST_JOINT_VALUES = 10_000


def _mixture_quantile(mean: Tensor, sd: Tensor, level: float, centre: Tensor, spread: Tensor) -> Tensor:
    """Solve for a quantile of each column's mixture of Gaussians, by Newton steps kept inside a bracket.

    The tolerance is on the probability: a few huge draws can make the spread dwarf the quantile.
    """
    score = NormalDist().inv_cdf(level)
    low, high = (mean + score * sd).aminmax(dim=0)
    point, active = (centre + score * spread).clamp(low, high), torch.arange(len(centre), device=centre.device)
    precision = math.sqrt(0.5) / sd
    for _ in range(200):
        here = point[active]
        distance = ((mean - here) * precision).clamp_(-20, 20)
        excess = 0.5 * torch.special.erfc(distance).mean(0) - level
        slope = distance.square_().neg_().exp_().mul_(precision).mean(0) / math.sqrt(math.pi)
        low, high = low.where(excess > 0, here), high.where(excess < 0, here)
        step = here - excess / slope
        step = step.where((step > low) & (step < high), (low + high) / 2)
        moving = (excess.abs() > 1e-5) & (step != here)
        point[active] = step.where(moving, here)
        if not moving.any():
            break
        if not moving.all():
            active, low, high, mean, precision = (part[..., moving] for part in (active, low, high, mean, precision))
    return point


def _summarise(mean: Tensor, variance: Tensor) -> Array:
    """Map (draws, n) moments to the mixture's mean, sd, lower and upper ends, (4, n)."""
    centre = mean.mean(0)
    spread = ((mean - centre).square_().mean(0) + variance.mean(0)).sqrt()
    if not variance.any():
        quantiles = np.quantile(np.sort(as_array(mean.T.contiguous())), INTERVAL, axis=1, overwrite_input=True)
        return np.vstack([as_array(centre), as_array(spread), quantiles])
    sd = variance.sqrt().clamp_min(1e-150)
    return as_array(
        torch.stack([centre, spread, *(_mixture_quantile(mean, sd, end, centre, spread) for end in INTERVAL)])
    )


def summarise(predictor: Predictor) -> Array:
    """The mean, sd, and ends of the central 95% interval, (4, outputs, n)."""

    def statistics(mean: Tensor, variance: Tensor, rows: slice) -> Array:
        pieces = zip(mean.flatten(1).split(256, 1), variance.flatten(1).split(256, 1), strict=True)
        return np.hstack([_summarise(*piece) for piece in pieces]).reshape(4, *mean.shape[1:])

    return predictor.reduced(4, statistics)


def _require_joint_size(predictor: Predictor) -> None:
    if (size := predictor.outputs * len(predictor.inputs)) > _MOST_JOINT_VALUES:
        raise InputError(
            f"A joint prediction of {size:,} values needs too large a covariance; the limit is "
            f"{_MOST_JOINT_VALUES:,}. Ask for fewer inputs, or use predict, which has no limit."
        )


def covariance(predictor: Predictor) -> Array:
    """The covariance between all outputs and inputs, ordered by output and then input."""
    _require_joint_size(predictor)
    means, within = [], predictor.values.new_zeros(())
    for mean, part in predictor.gaussians():
        means.append(mean)
        within = within + part.sum(0)
    centred = torch.cat(means) - torch.cat(means).mean(0)
    return as_array((within + centred.T @ centred) / len(centred))


def draw(predictor: Predictor, generator: np.random.Generator) -> Array:
    """One joint draw for each draw of the unknowns, (draws, outputs · n)."""
    if predictor.posterior.problem.low_rank:
        if "discrepancy" in predictor.fields:
            _require_joint_size(predictor)
        return np.concatenate([as_array(part) for part in predictor.curves(generator)])
    noise = predictor.likelihood.noise if predictor.component == "observation" else None
    if not predictor.fields and (noise is None or noise.covariance is None):
        mean, variance = (as_array(torch.cat(parts, 2).flatten(1)) for parts in zip(*predictor.moments(), strict=True))
        if noise is None or noise.degrees is None:
            return mean + np.sqrt(variance) * generator.standard_normal(mean.shape)
        centres = as_tensor(mean, predictor.values.device).reshape(len(mean), predictor.outputs, -1)
        scales = as_array(predictor.noise_squares(predictor.values, centres).sqrt().flatten(1))
        return mean + scales * generator.standard_t(noise.degrees, mean.shape)
    _require_joint_size(predictor)
    return np.concatenate([as_array(sample_gaussian(*gaussian, generator)) for gaussian in predictor.gaussians()])


def sample_gaussian(mean: Tensor, covariance: Tensor, generator: np.random.Generator) -> Tensor:
    """Draw from Gaussians whose covariance may be singular, and whose entries may differ in units."""
    sd = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0).sqrt()
    unit = sd.where(sd > 0, math.inf)  # Rounding error about a known entry must not pass for a correlation.
    variances, axes = torch.linalg.eigh((covariance / unit[..., None] / unit[..., None, :]).clamp(-1, 1).nan_to_num())
    normal = as_tensor(generator.standard_normal(mean.shape), mean.device)
    return mean + sd * (axes @ (variances.clamp_min(0).sqrt() * normal)[..., None])[..., 0]
