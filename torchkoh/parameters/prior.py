"""What the rest of the library needs from a prior."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_tensor


class Prior(ABC):
    """A continuous distribution of one unknown, in the user's units."""

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]:
        """The lowest and highest possible values, which may be infinite."""

    @abstractmethod
    def quantile(self, probability: Any) -> Array:
        """The inverse of the cumulative distribution."""

    @abstractmethod
    def cdf(self, value: Any) -> Array:
        """The probability of lying below the value."""

    @classmethod
    @abstractmethod
    def _stack(cls, priors: Sequence[Self], device: torch.device) -> Callable[[Tensor], Tensor]:
        """One log density for several priors of this class, a column each, valid inside their supports."""

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        """Draw values, using only the given generator."""
        return self.quantile(generator.random(count))

    def log_prob(self, value: Any) -> Tensor:
        """The differentiable log density in float64; minus infinity outside the support."""
        value = as_tensor(value, value.device) if isinstance(value, Tensor) else as_tensor(value)
        low, high = self.support
        inside = value.isfinite() & (value >= low) & (value <= high)
        safe = torch.where(inside, value, float(self.quantile(0.5)))
        density = self._stack([self], value.device)(safe.reshape(-1, 1)).reshape(value.shape)
        return torch.where(inside & ~density.isnan(), density, -math.inf)


def by_column(log_densities: Sequence[Callable[[Tensor], Tensor]]) -> Callable[[Tensor], Tensor]:
    """One log density of (batch, priors) values, from one for each column."""
    return lambda values: torch.stack([own(column) for own, column in zip(log_densities, values.T, strict=True)], 1)


def middle_levels(count: int) -> Array:
    """The middles of so many equal shares of probability."""
    return (np.arange(count) + 0.5) / count
