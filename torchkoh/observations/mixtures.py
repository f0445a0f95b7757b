"""Predictions averaged over the posterior: mixtures with a component for each draw."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.observations.distributions import Distribution

INTERVAL = (0.025, 0.975)
_TOLERANCE = 1e-5
"""That of a quantile's probability. One on its value would not do: a few huge draws can make the spread dwarf it."""
_ALIKE = 0.003
"""For the CDF, components whose centres and scales vary by less than this share of their variance count as one."""
_FAR_SCORE = 28.0
"""Beyond this a Gaussian density is subnormal, which slows the arithmetic."""


@dataclass(frozen=True)
class Mixtures:
    """The tensors are (components, mixtures). Each column of weights sums to 1; without any, they are equal."""

    centres: Tensor
    scales: Tensor
    distribution: Distribution
    weights: Tensor | None = None

    def _average(self, values: Tensor, columns: Tensor | slice = slice(None)) -> Tensor:
        return values.mean(0) if self.weights is None else (values * self.weights[:, columns]).sum(0)

    @cached_property
    def mean(self) -> Tensor:
        return self._average(self.centres)

    @cached_property
    def sd(self) -> Tensor:
        between = self._average((self.centres - self.mean).square_())
        return (between + self.distribution.variance * self._average(self.scales.square())).sqrt()

    def cdf(self, points: Tensor) -> Tensor:
        scale = self.sd / math.sqrt(self.distribution.variance)
        levels = self.distribution.cdf((points - self.mean) / scale)
        unlike = (scale.square() > (1 + _ALIKE) * self._average(self.scales).square()).nonzero()[:, 0]
        scores = (points[unlike] - self.centres[:, unlike]) / self.scales[:, unlike]
        levels[unlike] = self._average(self.distribution.cdf(scores), unlike)
        return levels

    def quantile(self, level: float) -> Tensor:
        """By Newton steps kept inside a bracket."""
        if self.weights is None and not self.scales.any():
            return as_tensor(np.quantile(as_array(self.centres.T.contiguous()), level, axis=1), self.centres.device)
        distribution, centres, precision = self.distribution, self.centres, self.scales.clamp_min(1e-150).reciprocal_()
        score, active = float(distribution.quantile(level)), torch.arange(centres.shape[1], device=centres.device)
        low, high = (centres + score * self.scales).aminmax(dim=0)
        point = (self.mean + score * self.sd / math.sqrt(distribution.variance)).clamp(low, high)
        for _ in range(200):
            here = point[active]
            scores = (here - centres).mul_(precision)
            scores = scores.clamp_(-_FAR_SCORE, _FAR_SCORE) if distribution.gaussian else scores
            excess = self._average(distribution.cdf(scores), active) - level
            slope = self._average(distribution.log_density(scores).exp_().mul_(precision), active)
            low, high = low.where(excess > 0, here), high.where(excess < 0, here)
            step = here - excess / slope
            step = step.where((step > low) & (step < high), (low + high) / 2)
            moving = (excess.abs() > _TOLERANCE) & (step != here)
            point[active] = step.where(moving, here)
            if not moving.any():
                break
            if not moving.all():
                active, low, high, centres, precision = (
                    part[..., moving] for part in (active, low, high, centres, precision)
                )
        return point

    def figures(self) -> Array:
        """The mean, the sd, and the ends of the central 95% interval, (4, mixtures)."""
        return as_array(torch.stack([self.mean, self.sd, *map(self.quantile, INTERVAL)]))

    def exponential_moments(self) -> Array:
        """The mean and the sd of the exponential. Heavy tails would make them infinite, so Gaussians stand in."""
        variances = self.distribution.variance * self.scales.square()
        means = (self.centres + variances / 2).exp()
        mean = self._average(means)
        return as_array(
            torch.stack([mean, self._average(means.square() * variances.expm1() + (means - mean).square()).sqrt()])
        )
