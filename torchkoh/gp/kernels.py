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
from torchkoh.gp.algebra import FAR, multiply, pick
from torchkoh.gp.buffers import buffer
from torchkoh.gp.differences import PairwiseDifferences

_BITS = math.log2(math.e)
"""Exponentials are taken to base 2, which in torch is twice as fast on an AMD processor."""


def _decay(distance: Tensor) -> Tensor:
    """exp(-distance), in its memory unless a gradient needs that."""
    return (distance * -_BITS if distance.requires_grad else distance.mul_(-_BITS)).exp2_()


def _matern(distance: Tensor, polynomial: Tensor) -> Tensor:
    return polynomial.mul_(_decay(distance))


def _matern32(differences: PairwiseDifferences, weights: Tensor) -> Tensor:
    distance = differences.distances(3 * weights, FAR)
    return _matern(distance, torch.add(distance, 1, out=buffer(distance)))


def _matern52(differences: PairwiseDifferences, weights: Tensor) -> Tensor:
    distance = differences.distances(5 * weights, FAR)
    return _matern(distance, torch.addcmul(distance, distance, distance, value=1 / 3, out=buffer(distance)).add_(1))


_PROFILES: dict[str, Callable[[PairwiseDifferences, Tensor], Tensor]] = {
    # The weights are the inverse squares of the length scales.
    "sqexp": lambda differences, weights: differences.weighted(-_BITS / 2 * weights).clamp_(min=-_BITS * FAR).exp2_(),
    "matern32": _matern32,
    "matern52": _matern52,
    "expo": lambda differences, weights: _decay(differences.distances(weights, FAR)),
    "ratquad": lambda differences, weights: differences.weighted(0.5 * weights).add_(1).reciprocal_(),
}


class BatchedKernel(gpytorch.kernels.Kernel):
    """A correlation function. Subclasses write `forward`, which is the only source of its values.

    Its keywords are `length`, the length scales (batch, outputs, d), and optionally `differences`, those of the same
    points. It returns a new tensor (batch, outputs, n, m), or with `diag` (batch, outputs, n).

    Attributes:
        stationary: Whether it depends on the differences alone, and is 1 where they are zero. Such a kernel also takes
            `packed`, and then lists each pair of points once, for `PairwiseDifferences.matrix` to lay out.
    """

    stationary = False

    def between(self, differences: PairwiseDifferences, length: Tensor, *, packed: bool = False) -> Tensor:
        first, second = differences.first, differences.second
        return self.forward(first, second, length=length, differences=differences, packed=packed)

    def diagonal(self, points: Tensor, length: Tensor) -> Tensor:
        return self.forward(points, points, diag=True, length=length)


class NamedKernel(BatchedKernel):
    """One of the paper's five stationary kernels."""

    stationary = True

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if diag:
            return x1.new_ones((1, 1, x1.shape[-2]))
        differences = params.get("differences") or PairwiseDifferences(x1, x2)
        pairs = _PROFILES[self.name](differences, params["length"].square().reciprocal())
        return pairs if params.get("packed") else differences.matrix(pairs)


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
            self.between(PairwiseDifferences(points, points), points[:2, None]).reshape(2, 1, 3, 3)
        except (RuntimeError, IndexError, ValueError) as error:
            raise InputError(
                f"The kernel {type(kernel).__name__} cannot be applied to a batch of points in {dimension} "
                f"dimension(s): {error}. Build it without ard_num_dims, active_dims or batch_shape."
            ) from None

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        scaled = [points.unsqueeze(-3) / params["length"][..., None, :] for points in (x1, x2)]
        if diag:
            return self.kernel(scaled[0], diag=True)
        batch = torch.broadcast_shapes(*(points.shape[:2] for points in scaled))
        return self.kernel(*(points.expand(*batch, -1, -1) for points in scaled)).to_dense().clone()


class TaskKernel(gpytorch.kernels.Kernel):
    """The covariance between outputs, looked up by their indices as in GPyTorch's IndexKernel."""

    def variances(self, sd: Tensor, outputs: Tensor | None = None) -> Tensor:
        """Those of some outputs or of all, (batch, outputs). Unrelated outputs need no more."""
        return self.forward(outputs, outputs, diag=True, sd=sd)

    def forward(self, x1: Any, x2: Any, diag: bool = False, **params: Any) -> Tensor:
        """Map indices (n,) and (m,), `sd` (batch, outputs) and any `task_cholesky` to covariances (batch, n, m)."""
        sd, root = params["sd"], params.get("task_cholesky")
        if diag:
            return pick(sd, x1).square()
        first, second = (sd[:, index if sd.shape[1] > 1 else 0 * index] for index in (x1, x2))
        related = x1[:, None] == x2 if root is None else (root @ root.mT)[:, x1].index_select(2, x2)
        return first[:, :, None] * second[:, None, :] * related


def kernel_product(factors: Sequence[tuple[BatchedKernel, PairwiseDifferences, Tensor]]) -> Tensor:
    """Multiply kernels, each with its length scales, over different columns of the same pairs of points."""
    factors = [factor for factor in factors if factor[2].shape[-1]] or factors[:1]
    packed = all(kernel.stationary for kernel, _, _ in factors)
    values = reduce(multiply, (kernel.between(own, length, packed=packed) for kernel, own, length in factors))
    return factors[0][1].matrix(values) if packed else values


def make_kernel(stated: Any, dimension: int, device: torch.device) -> BatchedKernel:
    """Build the kernel that a setting names. In no dimensions, every kernel is constant."""
    if not dimension:
        return NamedKernel("sqexp")
    return NamedKernel(stated) if isinstance(stated, str) else UserKernel(stated, dimension, device)
