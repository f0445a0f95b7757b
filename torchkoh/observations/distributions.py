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


class Distribution(ABC):
    """A symmetric distribution about zero.

    Attributes:
        gaussian: Whether it can be added to a Gaussian process in closed form.
    """

    gaussian = False
    variance: float
    description: str

    @abstractmethod
    def log_density(self, scores: Tensor) -> Tensor: ...

    @abstractmethod
    def cdf(self, scores: Tensor) -> Tensor: ...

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

    def quantile(self, levels: Any) -> Array:
        return special.ndtri(levels)

    def sample(self, shape: Sequence[int], generator: np.random.Generator) -> Array:
        return generator.standard_normal(shape)


class StudentT(Distribution):
    def __init__(self, degrees: float) -> None:
        self.degrees, self.variance = degrees, degrees / (degrees - 2)
        self.description = f"Student-t with {degrees:g} degrees of freedom"
        self._constant = math.lgamma((degrees + 1) / 2) - math.lgamma(degrees / 2) - math.log(math.pi * degrees) / 2

    def log_density(self, scores: Tensor) -> Tensor:
        return self._constant - (self.degrees + 1) / 2 * (scores.square() / self.degrees).log1p()

    def cdf(self, scores: Tensor) -> Tensor:
        return as_tensor(special.stdtr(self.degrees, as_array(scores)), scores.device)

    def quantile(self, levels: Any) -> Array:
        return special.stdtrit(self.degrees, levels)

    def sample(self, shape: Sequence[int], generator: np.random.Generator) -> Array:
        return generator.standard_t(self.degrees, shape)


DISTRIBUTIONS: dict[str, Callable[[float], Distribution]] = {"normal": lambda _: Gaussian(), "student": StudentT}
"""By the name in `Noise(distribution=...)`, and given its `degrees`."""
