"""A prior made wider, to see whether a result depends on it."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.priors.base import Prior
from torchkoh.priors.families import LogUniform


class Widened(Prior):
    """A prior about twice as wide as its base.

    One with a single bound, or a log-uniform one, is stretched in the logarithm. An interval's ends move outwards
    by half its width, but at most halfway to zero, since a sign is usually physical.
    """

    def __init__(self, base: Prior) -> None:
        self.base, (low, high), median = base, base.support, float(base.quantile(0.5))
        self._anchor = 0.0 if isinstance(base, LogUniform) else None
        if math.isinf(low) != math.isinf(high):
            self._anchor = high if math.isinf(low) else low
        self._old, self._new, self._factor = median, median, 2.0
        if self._anchor is None and math.isfinite(low):
            reach = (high - low) / 2
            start = max(low - reach, low / 2) if low >= 0 else low - reach
            end = min(high + reach, high / 2) if high <= 0 else high + reach
            self._old, self._new, self._factor = low, start, (end - start) / (high - low)

    def _outwards(self, value: Any) -> Array:
        if self._anchor is None:
            return np.asarray(self._new + self._factor * (value - self._old))
        return np.asarray(
            self._anchor + (self._old - self._anchor) * ((value - self._anchor) / (self._old - self._anchor)) ** 2
        )

    def _inwards(self, value: Tensor) -> tuple[Tensor, Tensor | float]:
        """The base's value, and the log of its derivative."""
        if self._anchor is None:
            return (self._old + (value - self._new) / self._factor).clamp(*self.base.support), -math.log(self._factor)
        share = ((value - self._anchor) / (self._old - self._anchor)).sqrt()
        return self._anchor + (self._old - self._anchor) * share, -(2 * share).log()

    @property
    def support(self) -> tuple[float, float]:
        low, high = self._outwards(np.array(self.base.support))
        return float(low), float(high)

    def quantile(self, probability: Any) -> Array:
        return self._outwards(self.base.quantile(probability))

    def cdf(self, value: Any) -> Array:
        return self.base.cdf(as_array(self._inwards(as_tensor(value).clamp(*self.support))[0]))

    @classmethod
    def _stack(cls, priors: Sequence[Self], device: torch.device) -> Callable[[Tensor], Tensor]:
        bases = [type(prior.base)._stack([prior.base], device) for prior in priors]

        def log_density(values: Tensor) -> Tensor:
            mapped = [prior._inwards(column) for prior, column in zip(priors, values.split(1, 1), strict=True)]
            return torch.cat([base(value) + slope for base, (value, slope) in zip(bases, mapped, strict=True)], 1)

        return log_density
