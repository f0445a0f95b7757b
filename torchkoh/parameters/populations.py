"""Parameters that differ between groups. Taken as a prior, each is the distribution of a new group's value."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from torchkoh.arrays import LOG_TWO_PI, Array, as_tensor
from torchkoh.errors import InputError, require_flag
from torchkoh.parameters import defaults
from torchkoh.parameters.foreign import as_prior, as_prior_or_number
from torchkoh.parameters.prior import Prior, by_column, middle_levels

_TABULATED = 14
"""A new group's value is tabulated at two to the power of this many quasi-random draws."""
_COMPONENTS = 512
"""Its density is a mixture over this many of the means and sds."""


class Varying(Prior):
    """A parameter with a value for each group."""


def _not_varying(what: str, stated: Any) -> Any:
    if isinstance(stated, Varying | list | tuple):
        raise InputError(
            f"{what} must be one prior, not {stated!r}. For a vector, give a list with one for each element."
        )
    return stated


@dataclass(frozen=True)
class PerGroup(Varying):
    """Each group has a value of its own with this prior, and learns nothing from the others."""

    prior: Any

    def __post_init__(self) -> None:
        what = "PerGroup's prior"
        object.__setattr__(self, "prior", as_prior(what, _not_varying(what, self.prior)))

    @property
    def support(self) -> tuple[float, float]:
        return self.prior.support

    def quantile(self, probability: Any) -> Array:
        return self.prior.quantile(probability)

    def cdf(self, value: Any) -> Array:
        return self.prior.cdf(value)

    @classmethod
    def _stack(cls, priors: Sequence[Self], device: torch.device) -> Callable[[Tensor], Tensor]:
        return by_column([own.prior.log_prob for own in priors])


@dataclass(frozen=True)
class Hierarchical(Varying):
    """Each group's value is drawn from a normal population, whose mean and sd are inferred with them.

    Args:
        mean, sd: Priors or numbers. By default the sd is half-normal, and as wide as the prior of the mean.
        log: Whether they are those of the natural logarithm, which keeps the values positive.
    """

    mean: Any
    sd: Any = None
    _: KW_ONLY
    log: bool = False

    def __post_init__(self) -> None:
        require_flag("Hierarchical's log", self.log)
        mean, sd = as_prior_or_number("Hierarchical's mean", _not_varying("Hierarchical's mean", self.mean)), self.sd
        if sd is None and not isinstance(mean, Prior):
            raise InputError(
                "Hierarchical's mean is a number, so its sd has no default. Give one, as in sd=HalfNormal(1)."
            )
        if sd is None and isinstance(mean, Prior):
            sd = defaults.population_sd(mean)
        object.__setattr__(self, "mean", mean)
        sd = as_prior_or_number("Hierarchical's sd", _not_varying("Hierarchical's sd", sd), positive=True)
        object.__setattr__(self, "sd", sd)
        if self.log and abs(centre := float(mean.quantile(0.5) if isinstance(mean, Prior) else mean)) > 100:
            raise InputError(
                f"With log=True, Hierarchical's mean is that of the natural logarithm, and exp({centre:g}) is no "
                f"plausible value. For values near {abs(centre):g}, give a mean near {math.log(abs(centre)):.2g}."
            )

    @cached_property
    def _table(self) -> tuple[Array, Array, Array]:
        """Draws of the mean and of the sd, and sorted ones of the value before any exponential."""
        from scipy.stats import qmc

        levels = qmc.Sobol(3, rng=0).random_base2(_TABULATED).T
        mean, sd = (
            stated.quantile(own) if isinstance(stated, Prior) else np.full(len(own), stated)
            for stated, own in zip((self.mean, self.sd), levels, strict=False)
        )
        return mean, sd, np.sort(mean + sd * ndtri(levels[2]))

    @property
    def support(self) -> tuple[float, float]:
        return 0.0 if self.log else -math.inf, math.inf

    def quantile(self, probability: Any) -> Array:
        values = np.interp(probability, middle_levels(2**_TABULATED), self._table[2])
        return np.asarray(np.exp(values) if self.log else values)

    def cdf(self, value: Any) -> Array:
        scaled = np.log(np.clip(value, 1e-300, None)) if self.log else value
        return np.asarray(np.interp(scaled, self._table[2], middle_levels(2**_TABULATED), left=0, right=1))

    def _log_density(self, value: Tensor) -> Tensor:
        mean, sd = (as_tensor(part[:_COMPONENTS], value.device) for part in self._table[:2])
        scaled = value.log() if self.log else value
        each = -0.5 * (((scaled[:, None] - mean) / sd).square() + LOG_TWO_PI) - sd.log()
        return each.logsumexp(1) - math.log(_COMPONENTS) - scaled * self.log

    @classmethod
    def _stack(cls, priors: Sequence[Self], device: torch.device) -> Callable[[Tensor], Tensor]:
        return by_column([own._log_density for own in priors])
