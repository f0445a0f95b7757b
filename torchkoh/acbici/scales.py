"""A prior stated for ACBICI's hyperparameter, restated for the length or sd that torchkoh infers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array
from torchkoh.parameters.prior import Prior


@dataclass(frozen=True, repr=False)
class Root(Prior):
    """A positive value whose `power` follows the part of `base` above zero."""

    base: Prior
    power: int

    def __repr__(self) -> str:
        base = f"{self.base!r} cut at zero" if self.base.support[0] < 0 else repr(self.base)
        return base if self.power == 1 else f"square root of {base}"

    @property
    def _cut(self) -> float:
        return float(self.base.cdf(0.0))

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.base.support
        return max(low, 0.0) ** (1 / self.power), high ** (1 / self.power)

    def quantile(self, probability: Any) -> Array:
        values = self.base.quantile(self._cut + (1 - self._cut) * np.asarray(probability))
        return np.asarray(np.maximum(values, 0) ** (1 / self.power))

    def cdf(self, value: Any) -> Array:
        return np.asarray((self.base.cdf(np.maximum(value, 0) ** self.power) - self._cut) / (1 - self._cut))

    def _log_density(self, device: torch.device) -> Callable[[Tensor], Tensor]:
        base, constant = type(self.base)._stack([self.base], device), math.log(self.power / (1 - self._cut))
        low, high = self.base.support
        if self.power == 1:
            return lambda value: base(value) + constant
        return lambda value: base((value**self.power).clamp(low, high)) + (self.power - 1) * value.log() + constant

    @classmethod
    def _stack(cls, priors: Sequence[Self], device: torch.device) -> Callable[[Tensor], Tensor]:
        parts = [prior._log_density(device) for prior in priors]
        return lambda values: torch.cat([part(one) for part, one in zip(parts, values.split(1, 1), strict=True)], 1)


def restate(prior: Prior, power: int) -> Prior:
    """The prior of a positive value, given that of its `power`."""
    return prior if power == 1 and prior.support[0] >= 0 else Root(prior, power)
