"""GPyTorch kernels that take their hyperparameters as arguments, a batch at a time.

GPyTorch's setters cut gradients and fix the batch shape, so these kernels hold no parameters of their own.
"""

import copy
import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchkoh.errors import InputError
from torchkoh.gp.algebra import multiply
from torchkoh.gp.separation import Separation

_FAR = 100.0
"""The largest exponent. Beyond it correlations are nil, and would slow the arithmetic by turning subnormal."""
_BITS = math.log2(math.e)
"""Exponentials are taken to base 2, which in torch is twice as fast on an AMD processor."""


def _decay(distance: Tensor) -> Tensor:
    """exp(-distance), in its memory unless a gradient needs that."""
    return (distance * -_BITS if distance.requires_grad else distance.mul_(-_BITS)).exp2_()


def _matern(distance: Tensor, polynomial: Tensor) -> Tensor:
    return polynomial.mul_(_decay(distance))


def _matern32(separation: Separation, weights: Tensor) -> Tensor:
    distance = separation.distances(3 * weights, _FAR)
    return _matern(distance, distance + 1)


def _matern52(separation: Separation, weights: Tensor) -> Tensor:
    distance = separation.distances(5 * weights, _FAR)
    return _matern(distance, torch.addcmul(distance, distance, distance, value=1 / 3).add_(1))


_PROFILES: dict[str, Callable[[Separation, Tensor], Tensor]] = {
    # The weights are the inverse squares of the length scales.
    "sqexp": lambda separation, weights: separation.weighted(-_BITS / 2 * weights).clamp_(min=-_BITS * _FAR).exp2_(),
    "matern32": _matern32,
    "matern52": _matern52,
    "expo": lambda separation, weights: _decay(separation.distances(weights, _FAR)),
    "ratquad": lambda separation, weights: separation.weighted(0.5 * weights).add_(1).reciprocal_(),
}


class BatchedKernel(gpytorch.kernels.Kernel):
    """A correlation function whose length scales, (batch, outputs, d), are given at each call."""

    unit_diagonal = False

    def between(self, separation: Separation, length: Tensor) -> Tensor:
        """The correlations, (batch, outputs, n, m), in a new tensor."""
        raise NotImplementedError

    def diagonal(self, points: Tensor, length: Tensor) -> Tensor:
        """The correlation of each point with itself, (batch, outputs, n)."""
        raise NotImplementedError

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        length = params["length"]
        return self.diagonal(x1, length) if diag else self.between(Separation(x1, x2), length)


class NamedKernel(BatchedKernel):
    """One of the paper's five stationary kernels."""

    unit_diagonal = True

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def pairwise(self, separation: Separation, length: Tensor) -> Tensor:
        """The correlations as a list over the pairs, (batch, outputs, pairs)."""
        return _PROFILES[self.name](separation, length.square().reciprocal())

    def between(self, separation: Separation, length: Tensor) -> Tensor:
        return separation.matrix(self.pairwise(separation, length))

    def diagonal(self, points: Tensor, length: Tensor) -> Tensor:
        return points.new_ones((1, 1, points.shape[-2]))


class UserKernel(BatchedKernel):
    """A user's GPyTorch kernel, with its own parameters frozen, applied to points divided by the length scales."""

    def __init__(self, kernel: gpytorch.kernels.Kernel, dimension: int, device: torch.device) -> None:
        super().__init__()
        self.kernel = copy.deepcopy(kernel).to(device=device, dtype=torch.float64).requires_grad_(False)
        for part in self.kernel.modules():
            for name in ("lengthscale", "outputscale"):
                raw = getattr(part, f"raw_{name}", None)
                if raw is None or raw.any():
                    continue
                limits = getattr(part, f"raw_{name}_constraint")
                if ((limits.lower_bound < 1) & (limits.upper_bound > 1)).all():
                    setattr(part, name, torch.ones_like(raw))  # GPyTorch starts at log 2, which would hide in ours.
        points = torch.ones((3, dimension), dtype=torch.float64, device=device).cumsum(0)
        try:
            self.between(Separation(points, points), points[:2, None]).reshape(2, 1, 3, 3)
        except (RuntimeError, IndexError, ValueError) as error:
            raise InputError(
                f"The kernel {type(kernel).__name__} cannot be applied to a batch of points in {dimension} "
                f"dimension(s): {error}. Build it without ard_num_dims, active_dims or batch_shape."
            ) from None

    def between(self, separation: Separation, length: Tensor) -> Tensor:
        scaled = [points.unsqueeze(-3) / length[..., None, :] for points in (separation.first, separation.second)]
        batch = torch.broadcast_shapes(*(points.shape[:2] for points in scaled))
        first, second = (points.expand(*batch, -1, -1) for points in scaled)
        return self.kernel(first, second).to_dense().clone()

    def diagonal(self, points: Tensor, length: Tensor) -> Tensor:
        return self.kernel(points.unsqueeze(-3) / length[..., None, :], diag=True)


class TaskKernel(gpytorch.kernels.Kernel):
    """The covariance between outputs, looked up by their indices as in GPyTorch's IndexKernel."""

    def variances(self, sd: Tensor) -> Tensor:
        """The diagonal, shaped to scale (batch, outputs, n, m) correlations. Unrelated outputs need no more."""
        return sd.square()[..., None, None]

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Map indices (n,) and (m,), `sd` (batch, outputs) and any `relation` to covariances (batch, n, m)."""
        sd, relation = params["sd"], params.get("relation")
        first, second = (sd[:, index if sd.shape[1] > 1 else 0 * index] for index in (x1, x2))
        if diag:
            return first.square()
        related = x1[:, None] == x2 if relation is None else (relation @ relation.mT)[:, x1].index_select(2, x2)
        return first[:, :, None] * second[:, None, :] * related


def product(factors: Sequence[tuple[BatchedKernel, Separation, Tensor]]) -> Tensor:
    """Multiply kernels, each with its length scales, over different columns of the same pairs of points."""
    factors = [factor for factor in factors if factor[2].shape[-1]] or factors[:1]
    lists = [kernel.pairwise(own, length) for kernel, own, length in factors if isinstance(kernel, NamedKernel)]
    if len(lists) == len(factors):
        return factors[0][1].matrix(reduce(multiply, lists))
    return reduce(multiply, (kernel.between(separation, length) for kernel, separation, length in factors))


def relation_from(partial: Tensor) -> Tensor:
    """The Cholesky factor of a correlation matrix, from partial correlations below a unit diagonal.

    Each is that of two outputs given all outputs before both, so any values between -1 and 1 are possible.
    """
    unexplained = (1 - partial.tril(-1).square()).sqrt().cumprod(-1)
    return partial * torch.cat([torch.ones_like(unexplained[..., :1]), unexplained[..., :-1]], -1)


def make_kernel(stated: Any, dimension: int, device: torch.device) -> BatchedKernel:
    """Build the kernel that a setting names. In no dimensions, every kernel is constant."""
    if not dimension:
        return NamedKernel("sqexp")
    return NamedKernel(stated) if isinstance(stated, str) else UserKernel(stated, dimension, device)
