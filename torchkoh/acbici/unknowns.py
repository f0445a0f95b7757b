"""ACBICI's hyperparameters and noise: their labels, their counterparts in torchkoh, and their priors restated."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from scipy.spatial.distance import pdist
from torch import Tensor

from torchkoh.arrays import Array
from torchkoh.errors import InputError
from torchkoh.parameters.families import Gamma
from torchkoh.parameters.prior import Prior


@dataclass(frozen=True)
class Unknown:
    """A column of samples.npy, which is torchkoh's `name` to this `power`."""

    label: str
    name: str
    power: int = 1


BETA_X = Unknown(r"$\beta_x$", "surrogate.length_x")
BETA_T = Unknown(r"$\beta_t$", "surrogate.length_theta")
LAMBDA_X = Unknown(r"$\lambda_x$", "surrogate.sd")  # ACBICI multiplies both factors of the kernel by it.
BETA_D = Unknown(r"$\beta_d$", "discrepancy.length")
LAMBDA_D = Unknown(r"$\lambda_d$", "discrepancy.sd", power=2)
SIGMA = Unknown(r"$\sigma$", "noise.sd")

SURROGATE = (BETA_X, BETA_T, LAMBDA_X)
DISCREPANCY = (BETA_D, LAMBDA_D)


def _mean_distance(rows: Array) -> float:
    return float(pdist(rows).mean()) if len(rows) > 1 else 0.0


def _size(unknown: Unknown, inputs: Array, outputs: Array, run_parameters: Array | None) -> float:
    """ACBICI holds a row for each output, and its inputs carry the output's index."""
    count = outputs.shape[1]
    if unknown is SIGMA:
        return float(np.nanmean(np.abs(outputs)))
    if unknown in (LAMBDA_X, LAMBDA_D):
        return float(np.nanstd(outputs))
    if unknown is not BETA_X and run_parameters is not None:
        return _mean_distance(np.repeat(run_parameters, count, axis=0))
    return _mean_distance(np.column_stack([np.repeat(inputs, count, axis=0), np.tile(np.arange(count), len(inputs))]))


def default_prior(unknown: Unknown, inputs: Array, outputs: Array, run_parameters: Array | None) -> Prior:
    """ACBICI's default, from the measurements and, if there is a surrogate, the parameters of its runs."""
    size = _size(unknown, inputs, outputs, run_parameters)
    if unknown is SIGMA:
        if size > 0 and (prior := Gamma(size, 10)).quantile(0.01) > 1e-300:
            return prior
        raise InputError(
            f"The default noise prior is Gamma(mean |y|, 10), and with mean |y| = {size:.3g} it is nearly all at zero. "
            "Call setExperimentalSTDPrior or setExperimentalSTDValue, or rescale the outputs to about 1."
        )
    if not size > 0:
        raise InputError(
            f"The default prior of {unknown.label} is scaled by the spread of the data, and they have none. "
            "Add data that differ, or give a prior with replaceHyperparameterPrior."
        )
    return Gamma(5, 5 / size)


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
