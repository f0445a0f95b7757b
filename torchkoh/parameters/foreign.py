"""Priors given as torch, Pyro or frozen SciPy distributions."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, TransformedDistribution, VonMises
from torch.distributions.transforms import _InverseTransform

from torchkoh.arrays import CPU, Array, as_array, as_tensor
from torchkoh.errors import InputError, is_number, require_finite
from torchkoh.parameters.prior import Prior

_TABULATED_DRAWS = 2**17


def _in_float64(part: Any, device: torch.device) -> Any:
    """Copy a distribution with its tensors in float64 on the device, and its validation off."""
    if isinstance(part, Tensor):
        return as_tensor(part.detach(), device) if part.is_floating_point() else part.to(device)
    if isinstance(part, list):
        return [_in_float64(item, device) for item in part]
    if not isinstance(part, Distribution | Transform):
        return part
    if isinstance(part, _InverseTransform):
        return _InverseTransform(_in_float64(part.inv, device))
    twin = copy.copy(part)
    if isinstance(twin, Transform):
        twin._inv = None  # The cached inverse points back at the original.
    vars(twin).update({name: _in_float64(value, device) for name, value in vars(twin).items()})
    vars(twin)["_validate_args"] = False
    return twin


def _bounds(distribution: Any) -> tuple[float, float]:
    """The support. torch reports only the last transform's range, so follow the base's ends through them all."""
    if isinstance(distribution, VonMises):  # Its density repeats along the whole line.
        return -math.pi, math.pi
    stated = getattr(distribution.support, "base_constraint", distribution.support)  # A mixture wraps its parts'.
    low = float(as_tensor(getattr(stated, "lower_bound", -math.inf)).min())
    high = float(as_tensor(getattr(stated, "upper_bound", math.inf)).max())
    composed = isinstance(distribution, TransformedDistribution) and not distribution.arg_constraints
    if composed and all(step.bijective for step in distribution.transforms):
        ends = as_tensor(_bounds(distribution.base_dist))
        for step in distribution.transforms:
            ends = step(ends)
        low, high = max(low, float(ends.min())), min(high, float(ends.max()))
    return low, high


class TorchPrior(Prior):
    """A torch or Pyro distribution. Few have quantiles, so these are read from a large fixed sample."""

    def __init__(self, distribution: Distribution) -> None:
        self.distribution = _in_float64(distribution, CPU)

    def __repr__(self) -> str:
        try:
            return repr(self.distribution)
        except AttributeError:  # Some of Pyro's distributions cannot print themselves.
            return type(self.distribution).__name__

    @cached_property
    def support(self) -> tuple[float, float]:
        return _bounds(self.distribution)

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(generator.integers(2**62)))
            return as_array(self.distribution.sample((count,))).reshape(count)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        values = np.sort(self.sample(_TABULATED_DRAWS, np.random.default_rng(0)))
        return (np.arange(len(values)) + 0.5) / len(values), values

    def quantile(self, probability: Any) -> Array:
        return np.asarray(np.interp(probability, *self._table))

    def cdf(self, value: Any) -> Array:
        return np.asarray(np.interp(value, *self._table[::-1], left=0, right=1))

    @classmethod
    def _stack(cls, priors: Sequence[Self], device: torch.device) -> Callable[[Tensor], Tensor]:
        moved = [_in_float64(prior.distribution, device) for prior in priors]

        def log_density(value: Tensor) -> Tensor:
            columns = [one.log_prob(value[:, column]).reshape(-1) for column, one in enumerate(moved)]
            return torch.stack(columns, 1) + 0 * value  # A flat density must still have a gradient.

        return log_density


class SciPyPrior(Prior):
    """A frozen SciPy distribution. Its density is computed on the host and differentiated numerically."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution

    def __repr__(self) -> str:
        frozen = self.distribution
        arguments = [*map(str, frozen.args), *(f"{name}={value}" for name, value in frozen.kwds.items())]
        return f"scipy.stats.{frozen.dist.name}({', '.join(arguments)})"

    @cached_property
    def support(self) -> tuple[float, float]:
        low, high = self.distribution.support()
        return float(low), float(high)

    def quantile(self, probability: Any) -> Array:
        return np.asarray(self.distribution.ppf(probability))

    def cdf(self, value: Any) -> Array:
        return np.asarray(self.distribution.cdf(value))

    def _log_density(self, value: Tensor) -> Tensor:
        points, (low, high) = as_array(value), self.support
        with np.errstate(all="ignore"):
            density = as_tensor(self.distribution.logpdf(points), value.device)
            if not value.requires_grad:
                return density
            width = np.diff(self.quantile([0.25, 0.75]))
            step = 1e-5 * np.minimum(width, np.minimum(points - low, high - points))
            slope = (self.distribution.logpdf(points + step) - self.distribution.logpdf(points - step)) / (2 * step)
        return density + as_tensor(np.nan_to_num(slope), value.device) * (value - value.detach())

    @classmethod
    def _stack(cls, priors: Sequence[Self], device: torch.device) -> Callable[[Tensor], Tensor]:
        return lambda value: torch.stack([one._log_density(value[:, column]) for column, one in enumerate(priors)], 1)


def as_prior(what: str, stated: Any) -> Prior:
    """Accept one of our priors, or a continuous scalar torch, Pyro or frozen SciPy distribution."""
    if isinstance(stated, Prior):
        return stated
    if isinstance(stated, Distribution):
        scalar = math.prod(stated.batch_shape) == 1 and not stated.event_shape
        usable = scalar and stated.support is not None and not stated.support.is_discrete
        prior: Prior = TorchPrior(stated)
    elif hasattr(stated, "dist") and hasattr(stated, "ppf"):
        usable = hasattr(stated.dist, "logpdf") and np.ndim(stated.ppf(0.5)) == 0
        prior = SciPyPrior(stated)
    else:
        raise InputError(
            f"{what} must be a prior such as torchkoh.Uniform(0, 1), a torch, Pyro or frozen SciPy distribution, "
            f"or a number; got {stated!r}."
        )
    if not usable:
        raise InputError(f"{what} must be a continuous distribution of one number; {prior!r} is not.")
    try:
        lower, upper = prior.quantile([0.25, 0.75])
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"{what}, {type(stated).__name__}, cannot be sampled ({error}). Give a proper prior with valid arguments."
        ) from error
    if not -math.inf < lower < upper < math.inf:
        raise InputError(f"{what}, {prior!r}, has no spread or impossible arguments. Check them.")
    return prior


def as_prior_or_number(what: str, stated: Any, *, positive: bool = False) -> Prior | float:
    """Accept a prior, or a number that fixes the unknown. A scale must be `positive`."""
    if is_number(stated):
        if require_finite(what, stated) <= 0 and positive:
            raise InputError(f"{what} must be above zero, not {stated!r}.")
        return float(stated)
    prior = as_prior(what, stated)
    if positive and prior.support[0] < 0:
        raise InputError(
            f"{what} must be positive, but {prior!r} allows negative values. Use Gamma, LogNormal or HalfNormal."
        )
    return prior
