"""The shapes that noise may have, each at a scale of 1. A new one is a class here and a line in `DISTRIBUTIONS`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchkoh.arrays import LOG_TWO_PI, Array, as_array, as_tensor
from torchkoh.parameters.families import InverseGamma
from torchkoh.parameters.prior import Prior, middle_levels


class Distribution(ABC):
    """A symmetric distribution about zero.

    Attributes:
        gaussian: Whether it can be added to a Gaussian process in closed form.
        mixing: Otherwise, the distribution of a variance given which it is Gaussian.
    """

    gaussian = False
    mixing: Prior | None = None
    variance: float
    description: str

    @abstractmethod
    def log_density(self, scores: Tensor) -> Tensor: ...

    @abstractmethod
    def cdf(self, scores: Tensor) -> Tensor: ...

    @abstractmethod
    def log_cdf(self, scores: Tensor) -> Tensor:
        """Differentiable, and precise far into the lower tail."""

    def variance_factors(self, count: int) -> Array:
        """Equally likely variances of the Gaussians of which it is a mixture, in rising order."""
        return np.ones(count) if self.mixing is None else self.mixing.quantile(middle_levels(count))

    def variance_nodes(self) -> list[tuple[float, float]]:
        """Variances and their weights, for an average over that mixture which reaches far into its tails."""
        if self.mixing is None:
            return [(1.0, 1.0)]
        variances = np.geomspace(float(self.mixing.quantile(1e-6)), float(self.mixing.quantile(1 - 1e-12)), 40)
        weights = as_array(self.mixing.log_prob(variances).exp()) * variances
        return list(zip(variances.tolist(), (weights / weights.sum()).tolist(), strict=True))

    @abstractmethod
    def quantile(self, levels: Any) -> Array: ...

    @abstractmethod
    def sample(self, shape: Sequence[int], generator: np.random.Generator) -> Array: ...


class Gaussian(Distribution):
    gaussian, variance, description = True, 1.0, "Gaussian"

    def log_density(self, scores: Tensor) -> Tensor:
        return -0.5 * (scores.square() + LOG_TWO_PI)

    def cdf(self, scores: Tensor) -> Tensor:
        return torch.special.erfc(scores * -math.sqrt(0.5)).mul_(0.5)

    def log_cdf(self, scores: Tensor) -> Tensor:
        return torch.special.log_ndtr(scores)

    def quantile(self, levels: Any) -> Array:
        return special.ndtri(levels)

    def sample(self, shape: Sequence[int], generator: np.random.Generator) -> Array:
        return generator.standard_normal(shape)


class StudentT(Distribution):
    def __init__(self, degrees: float) -> None:
        self.degrees, self.variance = degrees, degrees / (degrees - 2)
        self.description = f"Student-t with {degrees:g} degrees of freedom"
        self.mixing = InverseGamma(degrees / 2, degrees / 2)
        self._constant = math.lgamma((degrees + 1) / 2) - math.lgamma(degrees / 2) - math.log(math.pi * degrees) / 2

    def log_density(self, scores: Tensor) -> Tensor:
        return self._constant - (self.degrees + 1) / 2 * (scores.square() / self.degrees).log1p()

    def cdf(self, scores: Tensor) -> Tensor:
        return as_tensor(special.stdtr(self.degrees, as_array(scores)), scores.device)

    def log_cdf(self, scores: Tensor) -> Tensor:
        fixed = scores.detach()
        value = self.cdf(fixed).log()
        return value + (self.log_density(fixed) - value).exp() * (scores - fixed)

    def quantile(self, levels: Any) -> Array:
        return special.stdtrit(self.degrees, levels)

    def sample(self, shape: Sequence[int], generator: np.random.Generator) -> Array:
        return generator.standard_t(self.degrees, shape)


DISTRIBUTIONS: dict[str, Callable[[float], Distribution]] = {"normal": lambda _: Gaussian(), "student": StudentT}
"""By the name in `Noise(distribution=...)`, and given its `degrees`."""


def log_density(distribution: Distribution, residuals: Tensor, scales: Tensor, sides: Tensor | None = None) -> Tensor:
    """That of each residual. One whose side is not 0 is a limit's, and has the probability of lying on that side."""
    scores = residuals / scales
    exact = distribution.log_density(scores) - scales.log()
    if sides is None:
        return exact
    censored = (sides != 0).expand_as(exact)
    return exact.masked_scatter(censored, distribution.log_cdf((-sides * scores)[censored]))
