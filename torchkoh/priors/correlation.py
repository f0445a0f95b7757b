"""The prior of a correlation."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array
from torchkoh.priors.base import Prior
from torchkoh.priors.families import Beta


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
