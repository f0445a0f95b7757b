"""The named priors. Densities come from torch, quantiles from SciPy."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, distributions

from torchkoh.arrays import Array, as_tensor
from torchkoh.errors import InputError, is_number, require_finite, require_positive
from torchkoh.parameters.prior import Prior


class Family(Prior):
    """A prior given by a few numbers, which are the fields of a dataclass."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    _positive: ClassVar[tuple[str, ...]] = ()
    _unbounded: ClassVar[tuple[str, ...]] = ()
    _torch: ClassVar[Callable[..., distributions.Distribution]]

    def __post_init__(self) -> None:
        for field in fields(self):
            what, value = f"The {field.name} of a {type(self).__name__} prior", getattr(self, field.name)
            if not (field.name in self._unbounded and is_number(value) and math.isinf(value)):
                (require_positive if field.name in self._positive else require_finite)(what, value)
            object.__setattr__(self, field.name, float(value))
        if getattr(self, "low", -math.inf) >= getattr(self, "high", math.inf):
            raise InputError(f"{self!r} is impossible: low must be below high. Swap them, or give a number to fix it.")

    @abstractmethod
    def _freeze(self, stats: Any) -> Any:
        """The same distribution from `scipy.stats`."""

    @cached_property
    def _scipy(self) -> Any:
        from scipy import stats

        return self._freeze(stats)

    @cached_property
    def support(self) -> tuple[float, float]:
        low, high = self._scipy.support()
        return getattr(self, "low", float(low)), getattr(self, "high", float(high))

    def quantile(self, probability: Any) -> Array:
        return np.asarray(self._scipy.ppf(probability))

    def cdf(self, value: Any) -> Array:
        return np.asarray(self._scipy.cdf(value))

    @classmethod
    def _stack(cls, priors: Sequence[Self], device: torch.device) -> Callable[[Tensor], Tensor]:
        arguments = as_tensor([astuple(prior) for prior in priors], device).unbind(1)
        return cls._torch(*arguments, validate_args=False).log_prob


@dataclass(frozen=True)
class Uniform(Family):
    """Every value between `low` and `high` is equally likely."""

    low: float
    high: float

    def _freeze(self, stats: Any) -> Any:
        return stats.uniform(self.low, self.high - self.low)

    @classmethod
    def _stack(cls, priors: Sequence[Self], device: torch.device) -> Callable[[Tensor], Tensor]:
        # torch's Uniform excludes its upper end, where a mode may lie.
        log_density = as_tensor([-math.log(prior.high - prior.low) for prior in priors], device)
        return lambda value: log_density + 0 * value


@dataclass(frozen=True)
class Normal(Family):
    """The Gaussian distribution."""

    mean: float
    sd: float
    _positive = ("sd",)
    _torch = distributions.Normal

    def _freeze(self, stats: Any) -> Any:
        return stats.norm(self.mean, self.sd)


@dataclass(frozen=True)
class TruncatedNormal(Family):
    """`Normal(mean, sd)` kept between `low` and `high`, either of which may be infinite."""

    mean: float
    sd: float
    low: float
    high: float
    _positive = ("sd",)
    _unbounded = ("low", "high")

    def _freeze(self, stats: Any) -> Any:
        return stats.truncnorm((self.low - self.mean) / self.sd, (self.high - self.mean) / self.sd, self.mean, self.sd)

    @classmethod
    def _stack(cls, priors: Sequence[Self], device: torch.device) -> Callable[[Tensor], Tensor]:
        whole = Normal._stack([Normal(prior.mean, prior.sd) for prior in priors], device)
        medians = [float(prior.quantile(0.5)) for prior in priors]
        log_densities = [prior._scipy.logpdf(median) for prior, median in zip(priors, medians, strict=True)]
        offset = as_tensor(log_densities, device) - whole(as_tensor(medians, device))
        return lambda value: whole(value) + offset


@dataclass(frozen=True)
class LogNormal(Family):
    """A positive value whose natural logarithm is `Normal(mu, sigma)`."""

    mu: float
    sigma: float
    _positive = ("sigma",)
    _torch = distributions.LogNormal

    def __post_init__(self) -> None:
        super().__post_init__()
        if abs(self.mu) > 600:
            raise InputError(f"{self!r} is beyond floating point: mu is the logarithm of the median, not the median.")

    def _freeze(self, stats: Any) -> Any:
        return stats.lognorm(self.sigma, scale=math.exp(self.mu))


@dataclass(frozen=True)
class LogUniform(Family):
    """Every order of magnitude between `low` and `high` is equally likely."""

    low: float
    high: float
    _positive = ("low", "high")

    def _freeze(self, stats: Any) -> Any:
        return stats.loguniform(self.low, self.high)

    @classmethod
    def _stack(cls, priors: Sequence[Self], device: torch.device) -> Callable[[Tensor], Tensor]:
        log_density = as_tensor([-math.log(math.log(prior.high / prior.low)) for prior in priors], device)
        return lambda value: log_density - value.log()


@dataclass(frozen=True)
class Gamma(Family):
    """A positive value with mean `shape / rate`."""

    shape: float
    rate: float
    _positive = ("shape", "rate")
    _torch = distributions.Gamma

    def _freeze(self, stats: Any) -> Any:
        return stats.gamma(self.shape, scale=1 / self.rate)


@dataclass(frozen=True)
class InverseGamma(Family):
    """A positive value whose reciprocal is `Gamma(shape, scale)`."""

    shape: float
    scale: float
    _positive = ("shape", "scale")
    _torch = distributions.InverseGamma

    def _freeze(self, stats: Any) -> Any:
        return stats.invgamma(self.shape, scale=self.scale)


@dataclass(frozen=True)
class Beta(Family):
    """A value between 0 and 1 with mean `a / (a + b)`."""

    a: float
    b: float
    _positive = ("a", "b")
    _torch = distributions.Beta

    def _freeze(self, stats: Any) -> Any:
        return stats.beta(self.a, self.b)


@dataclass(frozen=True)
class HalfNormal(Family):
    """The absolute value of `Normal(0, scale)`."""

    scale: float
    _positive = ("scale",)
    _torch = distributions.HalfNormal

    def _freeze(self, stats: Any) -> Any:
        return stats.halfnorm(scale=self.scale)


@dataclass(frozen=True)
class Cauchy(Family):
    """A very heavy-tailed distribution with median `loc`."""

    loc: float
    scale: float
    _positive = ("scale",)
    _torch = distributions.Cauchy

    def _freeze(self, stats: Any) -> Any:
        return stats.cauchy(self.loc, self.scale)


@dataclass(frozen=True)
class HalfCauchy(Family):
    """The absolute value of `Cauchy(0, scale)`: flat below `scale`, with a heavy tail above."""

    scale: float
    _positive = ("scale",)
    _torch = distributions.HalfCauchy

    def _freeze(self, stats: Any) -> Any:
        return stats.halfcauchy(scale=self.scale)


@dataclass(frozen=True)
class Weibull(Family):
    """A positive value that exceeds x with probability exp(-(x / scale) ** shape)."""

    scale: float
    shape: float
    _positive = ("scale", "shape")
    _torch = distributions.Weibull

    def _freeze(self, stats: Any) -> Any:
        return stats.weibull_min(self.shape, scale=self.scale)


FAMILIES: dict[str, Any] = {family.__name__: family for family in Family.__subclasses__()}
