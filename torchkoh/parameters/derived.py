"""Priors that the library makes from others: for a correlation, for storage, and to test a result against."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.parameters.families import Beta, LogUniform
from torchkoh.parameters.prior import Prior


@dataclass(frozen=True)
class SymmetricBeta(Prior):
    """`Beta(shape, shape)` stretched over -1 to 1."""

    shape: float

    @property
    def _base(self) -> Beta:
        return Beta(self.shape, self.shape)

    @property
    def support(self) -> tuple[float, float]:
        return -1.0, 1.0

    def quantile(self, probability: Any) -> Array:
        return np.asarray(2 * self._base.quantile(probability) - 1)

    def cdf(self, value: Any) -> Array:
        return self._base.cdf((np.asarray(value) + 1) / 2)

    @classmethod
    def _stack(cls, priors: Sequence[Self], device: torch.device) -> Callable[[Tensor], Tensor]:
        base = Beta._stack([prior._base for prior in priors], device)
        return lambda value: base((value + 1) / 2) - math.log(2)


@dataclass(frozen=True, repr=False, eq=False)
class Tabulated(Prior):
    """Quantiles at some levels, and the log density at each. Between and beyond them it is linear."""

    description: str
    bounds: tuple[float, float]
    levels: Array
    values: Array
    log_densities: Array

    @classmethod
    def of(cls, prior: Prior) -> "Tabulated":
        if isinstance(prior, cls):
            return prior
        levels = ndtr(np.linspace(-6, 6, 1201))
        values, rows = np.unique(prior.quantile(levels), return_index=True)
        log_densities = as_array(prior.log_prob(values))
        usable = np.isfinite(values) & np.isfinite(log_densities)
        return cls(repr(prior), prior.support, levels[rows][usable], values[usable], log_densities[usable])

    def __repr__(self) -> str:
        return self.description

    @property
    def support(self) -> tuple[float, float]:
        return self.bounds

    def quantile(self, probability: Any) -> Array:
        return np.asarray(np.interp(probability, self.levels, self.values))

    def cdf(self, value: Any) -> Array:
        return np.asarray(np.interp(value, self.values, self.levels, left=0, right=1))

    @classmethod
    def _stack(cls, priors: Sequence[Self], device: torch.device) -> Callable[[Tensor], Tensor]:
        tables = [(as_tensor(prior.values, device), as_tensor(prior.log_densities, device)) for prior in priors]

        def interpolate(value: Tensor, knots: Tensor, log_densities: Tensor) -> Tensor:
            above = torch.searchsorted(knots, value.detach().contiguous()).clamp(1, len(knots) - 1)
            return log_densities[above - 1].lerp(
                log_densities[above], (value - knots[above - 1]) / (knots[above] - knots[above - 1])
            )

        return lambda values: torch.stack(
            [interpolate(values[:, index], *table) for index, table in enumerate(tables)], 1
        )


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
