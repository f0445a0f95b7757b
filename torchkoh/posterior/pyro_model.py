"""The posterior as a Pyro model, in the user's units."""

import math
from dataclasses import astuple
from typing import Any

import numpy as np
import pyro
import torch
from pyro import distributions
from torch import Tensor
from torch.distributions import constraints

from torchkoh.arrays import CPU, as_tensor
from torchkoh.parameters.families import FAMILIES
from torchkoh.parameters.prior import Prior
from torchkoh.posterior.density import Density
from torchkoh.posterior.posterior import Posterior

_LIKELIHOOD_SITE = "log likelihood"
"""No argument of a function has this name."""
_NATIVE = {FAMILIES[name]: name for name in FAMILIES.keys() - {"TruncatedNormal", "LogUniform"}}
"""The families that Pyro has under the same name, with the same arguments."""


class PriorDistribution(distributions.TorchDistribution):
    """Any prior as a Pyro distribution."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, prior: Prior, device: torch.device, batch_shape: Any = ()) -> None:
        self.prior, self.device = prior, device
        super().__init__(torch.Size(batch_shape), validate_args=False)

    def __repr__(self) -> str:
        return repr(self.prior)

    @property
    def support(self) -> constraints.Constraint:
        low, high = self.prior.support
        if math.isfinite(low):
            return constraints.interval(low, high) if math.isfinite(high) else constraints.greater_than(low)
        return constraints.less_than(high) if math.isfinite(high) else constraints.real

    def expand(self, batch_shape: Any, _instance: Any = None) -> "PriorDistribution":
        return PriorDistribution(self.prior, self.device, batch_shape)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(sample_shape)
        generator = np.random.default_rng(int(torch.randint(2**62, (), device=CPU)))
        return as_tensor(self.prior.sample(shape.numel(), generator), self.device).reshape(shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.prior.log_prob(value).expand(torch.broadcast_shapes(value.shape, self.batch_shape))


def _distribution(prior: Any, device: torch.device) -> Any:
    if type(prior) not in _NATIVE:
        return PriorDistribution(prior, device)
    return getattr(distributions, _NATIVE[type(prior)])(*as_tensor(astuple(prior), device), validate_args=False)


class PyroModel:
    """A Pyro model without arguments: a sample site for each unknown, and the likelihood as a factor.

    Calling it returns the sampled values by name.

    Raises:
        InputError: If the likelihood has no gradients.
    """

    def __init__(self, posterior: Posterior) -> None:
        Density(posterior)._require_gradients("A Pyro model")
        self._posterior = posterior

    def __call__(self) -> dict[str, Tensor]:
        posterior = self._posterior
        values = {
            name: pyro.sample(name, _distribution(prior, posterior.device))
            for name, prior in posterior.space.priors.items()
        }
        stacked, shape = posterior.space.stack(values)
        log_density = posterior.log_likelihood(stacked).reshape(shape)
        if not posterior.space.independent:  # The sites have the marginal priors, which this corrects.
            marginals = sum(prior.log_prob(values[name]) for name, prior in posterior.space.priors.items())
            log_density = log_density + posterior.space.log_prior(stacked).reshape(shape) - marginals
        pyro.factor(_LIKELIHOOD_SITE, log_density)
        return values
