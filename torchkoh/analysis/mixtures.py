"""Weighted mixtures of Gaussians or of Student-t distributions, one to a row."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from torchkoh.arrays import Array
from torchkoh.gp.algebra import LOG_TWO_PI, student_log_height

_ALIKE = 0.003
"""Components whose centres and scales vary by less than this share of their variance are treated as one."""


def log_density(scores: Array, degrees: float | None) -> Array:
    """That of the standard Gaussian, or of the Student-t with these degrees of freedom."""
    if degrees is None:
        return -0.5 * (np.square(scores) + LOG_TWO_PI)
    constant = student_log_height(degrees)
    return constant - (degrees + 1) / 2 * np.log1p(np.square(scores) / degrees)


@dataclass(frozen=True)
class Mixtures:
    """The arrays are (mixtures, components), and each row of weights sums to 1."""

    weights: Array
    centres: Array
    scales: Array
    degrees: float | None

    def _average(self, values: Array) -> Array:
        return np.einsum("ij,ij->i", self.weights, values)

    def _standard_cdf(self, scores: Array) -> Array:
        return special.ndtr(scores) if self.degrees is None else special.stdtr(self.degrees, scores)

    @cached_property
    def mean(self) -> Array:
        return self._average(self.centres)

    @cached_property
    def _spread(self) -> tuple[Array, Array]:
        """The scale of one component with the mixture's variance, and the mixtures for which that is too coarse."""
        between, within = self._average(np.square(self.centres - self.mean[:, None])), self._average(self.scales**2)
        unlike = between + within - self._average(self.scales) ** 2 > _ALIKE * within
        return np.sqrt(within + between / self._inflation), np.flatnonzero(unlike)

    @property
    def _inflation(self) -> float:
        return 1.0 if self.degrees is None else self.degrees / (self.degrees - 2)

    @property
    def sd(self) -> Array:
        return self._spread[0] * math.sqrt(self._inflation)

    def cdf(self, points: Array) -> Array:
        scale, rows = self._spread
        levels = self._standard_cdf((points - self.mean) / scale)
        scores = (points[rows, None] - self.centres[rows]) / self.scales[rows]
        levels[rows] = (self.weights[rows] * self._standard_cdf(scores)).sum(1)
        return levels

    def quantile(self, level: float) -> Array:
        """By Newton steps kept inside a bracket."""
        score = special.ndtri(level) if self.degrees is None else special.stdtrit(self.degrees, level)
        scale, rows = self._spread
        points, ends = self.mean + score * scale, self.centres[rows] + score * self.scales[rows]
        low, high = ends.min(1), ends.max(1)
        points[rows] = points[rows].clip(low, high)
        for _ in range(100):
            if not len(rows):
                break
            here, weights, scales = points[rows], self.weights[rows], self.scales[rows]
            scores = (here[:, None] - self.centres[rows]) / scales
            excess = (weights * self._standard_cdf(scores)).sum(1) - level
            slope = (weights / scales * np.exp(log_density(scores, self.degrees))).sum(1)
            low, high = np.where(excess > 0, low, here), np.where(excess < 0, high, here)
            step, moving = here - excess / np.maximum(slope, 1e-300), np.abs(excess) > 1e-5
            step = np.where((step > low) & (step < high), step, (low + high) / 2)
            rows, low, high = rows[moving], low[moving], high[moving]
            points[rows] = step[moving]
        return points
