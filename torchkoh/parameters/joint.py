"""Joint priors: mixtures of Gaussians in coordinates that have no bounds."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy.linalg import solve_triangular
from scipy.special import ndtr, ndtri, softmax
from torch import Tensor

from torchkoh.arrays import LOG_TWO_PI, Array, as_array, as_tensor
from torchkoh.errors import InputError, listing
from torchkoh.parameters.prior import Prior

_BISECTIONS = 60


def unbound(values: Tensor, low: float, high: float) -> tuple[Tensor, Tensor]:
    """Map values between these bounds to the whole line, and give the log of that map's slope."""
    if math.isfinite(low) and math.isfinite(high):
        free = torch.special.ndtri(((values - low) / (high - low)).clamp(1e-300, 1 - 1e-16))
        return free, 0.5 * (free.square() + LOG_TWO_PI) - math.log(high - low)
    if math.isinf(low) and math.isinf(high):
        return values, torch.zeros_like(values)
    gap = (values - low if math.isfinite(low) else high - values).clamp_min(1e-300).log()
    return gap if math.isfinite(low) else -gap, -gap


def _bound(free: Array, low: float, high: float) -> Array:
    if math.isfinite(low):
        return low + ((high - low) * ndtr(free) if math.isfinite(high) else np.exp(free))
    return high - np.exp(-free) if math.isfinite(high) else free


def _mixture_quantile(levels: Array, weights: Array, means: Array, sds: Array) -> Array:
    """The components are on the last axis."""
    ends = means + sds * ndtri(levels)[..., None]
    low, high = ends.min(-1), ends.max(-1)
    for _ in range(_BISECTIONS if ends.shape[-1] > 1 else 0):
        middle = (low + high) / 2
        below = (weights * ndtr((middle[..., None] - means) / sds)).sum(-1) < levels
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return high


@dataclass(frozen=True, eq=False, repr=False)
class JointPrior:
    """A prior of several parameters together.

    Attributes:
        bounds: (size, 2).
        weights, means, covariances: Those of the components, in the coordinates that `unbound` gives.
        names: The unknowns whose posterior it was fitted to, if it was.
    """

    bounds: Array
    weights: Array
    means: Array
    covariances: Array
    names: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.bounds)

    def __repr__(self) -> str:
        if self.names:
            return f"<the posterior of {listing(self.names)} from another calibration>"
        return f"MultivariateNormal(mean={self.means[0].tolist()}, covariance={self.covariances[0].tolist()})"

    @cached_property
    def marginals(self) -> list["Marginal"]:
        return [Marginal(self, index) for index in range(len(self))]

    @cached_property
    def _roots(self) -> Array:
        return np.linalg.cholesky(self.covariances)

    def part(self, indices: Sequence[int]) -> "JointPrior":
        own, names = list(indices), tuple(self.names[index] for index in indices if self.names)
        return JointPrior(self.bounds[own], self.weights, self.means[:, own], self.covariances[:, own][..., own], names)

    def log_density(self, device: torch.device) -> Callable[[Tensor], Tensor]:
        """That of values (batch, size) in the user's units."""
        whiteners = as_tensor([solve_triangular(root, np.eye(len(self)), lower=True) for root in self._roots], device)
        means, constants = as_tensor(self.means, device), as_tensor(np.log(self.weights), device)
        constants = constants + whiteners.diagonal(dim1=1, dim2=2).log().sum(1) - len(self) * LOG_TWO_PI / 2

        def log_density(values: Tensor) -> Tensor:
            free, slopes = zip(*map(unbound, values.T, *self.bounds.T.tolist()), strict=True)
            scores = torch.einsum("cij,bcj->bci", whiteners, torch.stack(free, 1)[:, None] - means)
            return (constants - 0.5 * scores.square().sum(2)).logsumexp(1) + sum(slopes)

        return log_density

    def _in_turn(self, count: int, choose: Callable[[int, Array, Array, Array], Array]) -> None:
        """Take the parameters in order. `choose` gives each one's coordinate, from its mixture given the earlier."""
        log_weights, scores = np.tile(np.log(self.weights), (count, 1)), np.zeros((count, *self.means.shape))
        for index in range(len(self)):
            means, sds = self.means[:, index] + (scores * self._roots[:, index]).sum(-1), self._roots[:, index, index]
            scores[..., index] = (choose(index, softmax(log_weights, 1), means, sds)[:, None] - means) / sds
            log_weights -= 0.5 * scores[..., index] ** 2 + np.log(sds)

    def quantile(self, levels: Array) -> Array:
        """Map independent uniform numbers (count, size) to draws (Rosenblatt 1952)."""
        values = np.empty(levels.shape)

        def choose(index: int, *mixture: Array) -> Array:
            free = _mixture_quantile(levels[:, index].clip(1e-16, 1 - 1e-16), *mixture)
            values[:, index] = _bound(free, *self.bounds[index])
            return free

        self._in_turn(len(levels), choose)
        return values

    def levels(self, values: Array) -> Array:
        """The inverse of `quantile`."""
        levels = np.empty(values.shape)

        def choose(index: int, weights: Array, means: Array, sds: Array) -> Array:
            free = as_array(unbound(as_tensor(values[:, index]), *self.bounds[index])[0])
            levels[:, index] = (weights * ndtr((free[:, None] - means) / sds)).sum(1)
            return free

        self._in_turn(len(values), choose)
        return levels


class MultivariateNormal:
    """Correlated normal priors: those of a vector, or of several names under a tuple key such as `("E", "nu")`."""

    def __init__(self, mean: Any, covariance: Any) -> None:
        try:
            centre, matrix = as_array(as_tensor(mean)), as_array(as_tensor(covariance))
        except (TypeError, ValueError):
            raise InputError("MultivariateNormal needs a list of means and a square matrix, both of numbers.") from None
        if centre.ndim != 1 or not centre.size or matrix.shape != 2 * centre.shape or not np.isfinite(centre).all():
            raise InputError(
                "MultivariateNormal needs n finite means and an n by n covariance, but their shapes are "
                f"{centre.shape} and {matrix.shape}."
            )
        matrix = checked_covariance("MultivariateNormal's covariance", matrix)
        self._joint = JointPrior(
            np.tile([-math.inf, math.inf], (len(centre), 1)), np.ones(1), centre[None].copy(), matrix[None]
        )

    def __repr__(self) -> str:
        return repr(self._joint)


def checked_covariance(what: str, matrix: Array) -> Array:
    with np.errstate(all="ignore"):
        correlation = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    symmetric = np.isfinite(correlation).all() and np.allclose(correlation, correlation.T, rtol=0, atol=1e-6)
    if not symmetric or torch.linalg.cholesky_ex(as_tensor(correlation)).info:
        raise InputError(f"{what} must be finite, symmetric and positive definite. Check its entries and rounding.")
    return (matrix + matrix.T) / 2


@dataclass(frozen=True, eq=False, repr=False)
class Marginal(Prior):
    """One parameter of a joint prior."""

    joint: JointPrior
    index: int

    def __repr__(self) -> str:
        return repr(self.joint) if len(self.joint) == 1 else f"element {self.index} of {self.joint!r}"

    @cached_property
    def _alone(self) -> JointPrior:
        return self.joint.part([self.index])

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.joint.bounds[self.index]
        return float(low), float(high)

    def quantile(self, probability: Any) -> Array:
        return self._alone.quantile(np.reshape(probability, (-1, 1)).astype(float)).reshape(np.shape(probability))

    def cdf(self, value: Any) -> Array:
        return self._alone.levels(np.reshape(value, (-1, 1)).astype(float)).reshape(np.shape(value))

    @classmethod
    def _stack(cls, priors: Sequence[Self], device: torch.device) -> Callable[[Tensor], Tensor]:
        densities = [prior._alone.log_density(device) for prior in priors]
        return lambda values: torch.stack(
            [own(part) for own, part in zip(densities, values.split(1, 1), strict=True)], 1
        )


def joint_priors(parameters: Mapping[str, Any]) -> list[tuple[JointPrior, list[str]]]:
    """Each prior of several of these parameters together, with their names in its order."""
    found: dict[int, tuple[JointPrior, list[str]]] = {}
    for name, prior in parameters.items():
        if isinstance(prior, Marginal) and len(prior.joint) > 1:
            found.setdefault(id(prior.joint), (prior.joint, []))[1].append(name)
    return [(joint.part([parameters[name].index for name in names]), names) for joint, names in found.values()]
