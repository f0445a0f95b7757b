"""Weighted samples."""

import math
from dataclasses import dataclass

import numpy as np

from torchkoh.arrays import Array


def normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def log_mean(log_weights: Array) -> float:
    top = log_weights.max()
    return float(top + np.log(np.exp(log_weights - top).mean())) if np.isfinite(top) else -math.inf


def effective_size(weights: Array) -> float:
    return float(weights.sum() ** 2 / np.square(weights).sum())


def resample(weights: Array, count: int, generator: np.random.Generator) -> Array:
    """Systematic resampling, in random order."""
    totals = weights.cumsum()
    levels = (np.arange(count) + generator.random()) * (totals[-1] / count)
    return generator.permutation(np.searchsorted(totals, levels).clip(max=len(weights) - 1))


def condense(weights: Array, most: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """Keep about `most` rows without bias: all the heavy ones, and the light ones by lot. Return rows and weights."""
    if len(weights) <= most:
        rows = np.flatnonzero(weights)
        return rows, weights[rows]
    least = weights.sum() / most
    rows = np.flatnonzero(weights > least * generator.random(len(weights)))
    return rows, np.maximum(weights[rows], least)


@dataclass
class Weighted:
    """An importance sample. `count` proposals were made, of which those that matter are kept.

    Attributes:
        log_weights: The density over the proposal's; their sum over `count` estimates the evidence.
    """

    points: Array
    log_weights: Array
    count: int

    @property
    def log_evidence(self) -> float:
        return log_mean(self.log_weights) + math.log(len(self.log_weights) / self.count)

    @property
    def efficiency(self) -> float:
        return effective_size(normalised(self.log_weights)) / self.count

    def truncated(self) -> Array:
        """Normalised weights with the largest cut down (Ionides 2008), and flattened if too few points count."""
        enough, power = min(2 * self.points.shape[1] + 10, np.isfinite(self.log_weights).sum() / 2), 1.0
        while True:
            weights = np.minimum(normalised(power * self.log_weights), self.count**-0.5)
            if effective_size(weights) >= enough:
                return weights / weights.sum()
            power /= 1.5

    def joined(self, other: "Weighted", most: int, generator: np.random.Generator) -> "Weighted":
        """Add more draws from the same proposal, and keep about `most`."""
        points, log_weights = np.vstack([self.points, other.points]), np.hstack([self.log_weights, other.log_weights])
        if len(points) > 2 * most:
            rows, weights = condense(np.exp(log_weights - log_weights.max()), most, generator)
            points, log_weights = points[rows], np.log(weights) + log_weights.max()
        return Weighted(points, log_weights, self.count + other.count)
