"""A prior known by a table, which is how one from another library is stored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.priors.base import Prior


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
        heights = as_array(prior.log_prob(values))
        usable = np.isfinite(values) & np.isfinite(heights)
        return cls(repr(prior), prior.support, levels[rows][usable], values[usable], heights[usable])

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

        def interpolate(value: Tensor, knots: Tensor, heights: Tensor) -> Tensor:
            above = torch.searchsorted(knots, value.detach().contiguous()).clamp(1, len(knots) - 1)
            return heights[above - 1].lerp(
                heights[above], (value - knots[above - 1]) / (knots[above] - knots[above - 1])
            )

        return lambda values: torch.stack(
            [interpolate(values[:, index], *table) for index, table in enumerate(tables)], 1
        )
