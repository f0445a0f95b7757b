"""Default priors. Each is a multiple of a size read from the data, so none depends on units."""

import math

from torchkoh.parameters.families import Gamma, HalfCauchy, HalfNormal, LogNormal, LogUniform
from torchkoh.parameters.prior import Prior

RELATIVE_SPREAD = 0.2
"""Stands in for the output's spread where the noise sd is a share of the signal."""


def noise_sd(spread: float) -> Prior:
    return HalfCauchy(0.5 * spread)


def surrogate_length(extent: float, dimension: int) -> Prior:
    """Distances grow with the root of the dimension, and the prior follows them."""
    return LogNormal(math.log(extent * math.sqrt(dimension)), 1.2)


def surrogate_sd(spread: float) -> Prior:
    return LogNormal(math.log(1.5 * spread), 1.0)


def surrogate_nugget() -> Prior:
    return LogUniform(1e-10, 10.0)


def discrepancy_length(extent: float, dimension: int) -> Prior:
    return LogNormal(math.log(0.7 * extent * math.sqrt(dimension)), 0.7)


def discrepancy_sd(spread: float) -> Prior:
    return Gamma(1.5, 4.5 / spread)


def population_sd(mean: Prior) -> Prior:
    """Groups may differ by about as much as their mean is uncertain beforehand."""
    low, high = mean.quantile([0.16, 0.84])
    return HalfNormal(float(high - low) / 2)


def noise_length(step: float, span: float) -> Prior:
    """From noise that is as good as independent at the usual step, to one drift over the whole record."""
    return LogUniform(step / 10, max(span, step))
