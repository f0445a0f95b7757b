"""Dense, exact linear algebra on (batch, outputs, rows, columns) tensors.

GPyTorch's own solvers turn random above 800 rows, add jitter, and fail a whole batch for one member, so they are
not used.
"""

import math
import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchkoh.arrays import as_tensor
from torchkoh.gp.buffers import buffer

FAR = 100.0
"""The largest exponent. Beyond it correlations are nil, and would slow the arithmetic by turning subnormal."""


def _is_plain(tensor: Tensor) -> bool:
    """Whether it can be an `out=` argument, which neither differentiation nor the transforms of torch.func allow."""
    try:
        tensor.data_ptr()
    except RuntimeError:  # A transform's tensors have no memory of their own.
        return False
    return not tensor.requires_grad and forward_ad.unpack_dual(tensor).tangent is None


def factorise(covariance: Tensor, *, overwrite: bool = False) -> tuple[Tensor, Tensor]:
    """Return the Cholesky factors and half the log determinants, which are NaN for a matrix that failed.

    With `overwrite`, the factors may take the covariance's memory, which spares the CPU a copy.
    """
    factor = covariance.mT  # The same matrix, in LAPACK's order of memory.
    if overwrite and covariance.is_cpu and covariance.is_contiguous() and _is_plain(covariance):
        failure = covariance.new_empty(covariance.shape[:-2], dtype=torch.int32)
        torch.linalg.cholesky_ex(factor, out=(factor, failure))
    else:
        factor, failure = torch.linalg.cholesky_ex(factor)
    half_log_determinant = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return factor, half_log_determinant.masked_fill(failure != 0, math.nan)


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    """Solve factor @ x = right. Members that share a factor become the columns of one solve."""
    for axis in (0, 1):
        if factor.shape[axis] == 1 < right.shape[axis]:
            columns = right.movedim(axis, -2)
            solved = solve_lower(factor, columns.flatten(-2).unsqueeze(axis))
            return solved.squeeze(axis).unflatten(-1, columns.shape[-2:]).movedim(-2, axis)
    out = buffer(right.mT) if all(map(operator.le, factor.shape[:-2], right.shape)) else None
    return torch.linalg.solve_triangular(factor, right, upper=False, out=None if out is None else out.mT)


def inner(first: Tensor, second: Tensor) -> Tensor:
    """first.mT @ second, without copying what `solve_lower` gives for a factor that the batch shares."""
    if len(first) == 1 < len(second):
        columns = second.movedim(0, -2)
        return (first[0].mT @ columns.flatten(-2)).unflatten(-1, columns.shape[-2:]).movedim(-2, 0)
    if second.stride(0) < second.stride(1):
        return (first.transpose(0, 1).mT @ second.transpose(0, 1)).transpose(0, 1)
    out = buffer(first, *first.mT.shape[:-1], second.shape[-1]) if first.shape[:2] == second.shape[:2] else None
    return torch.matmul(first.mT, second, out=out)


def add_diagonal(matrix: Tensor, diagonal: Tensor) -> Tensor:
    """Add (batch, outputs, rows or 1) to the diagonal, in place unless the matrix is shared or has a gradient."""
    shape = (max(len(matrix), len(diagonal)), max(matrix.shape[1], diagonal.shape[1]), *matrix.shape[2:])
    if matrix.shape != shape or matrix.requires_grad:
        matrix = matrix.expand(shape).clone()
    matrix.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    return matrix


def _can_hold(matrix: Tensor, other: Tensor) -> bool:
    fits = all(mine >= theirs for mine, theirs in zip(matrix.shape, other.shape, strict=True))
    return fits and not (matrix.requires_grad or other.requires_grad)


def multiply(matrix: Tensor, other: Tensor) -> Tensor:
    """The elementwise product, in the memory of `matrix` unless that is too small or a gradient needs it."""
    return matrix.mul_(other) if _can_hold(matrix, other) else matrix * other


def add(matrix: Tensor, other: Tensor) -> Tensor:
    """The sum, likewise."""
    return matrix.add_(other) if _can_hold(matrix, other) else matrix + other


class _GaussianTerms(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, covariance: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
        factor, half_log_determinant = factorise(covariance)
        whitened = solve_lower(factor, vectors)
        context.save_for_backward(factor, whitened)
        return whitened.square().sum((-2, -1)), half_log_determinant

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, by_misfit: Tensor, by_determinant: Tensor) -> tuple[Tensor, None]:
        factor, whitened = context.saved_tensors
        usable = factor.diagonal(dim1=-2, dim2=-1).amin(-1, keepdim=True)[..., None] > 0
        factor = factor.where(usable, 1.0)  # The inverse raises an error at a zero pivot.
        weights = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)
        outer = (weights * by_misfit[..., None, None]) @ weights.mT
        gradient = torch.cholesky_inverse(factor).mul_(by_determinant[..., None, None] / 2)
        return gradient.sub_(outer.sum_to_size(gradient.shape)), None


def gaussian_terms(covariance: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """The quadratic form of fixed vectors and half the log determinant, with their gradient in closed form.

    That gradient costs a sixth of the arithmetic of differentiating through the factorisation.
    """
    return _GaussianTerms.apply(covariance, vectors)


def pick(values: Tensor, outputs: Tensor | None) -> Tensor:
    """Select along the axis of outputs, unless they all share one member or all are wanted."""
    return values if outputs is None or values.shape[1] == 1 else values.index_select(1, outputs)


def sample_gaussian(mean: Tensor, covariance: Tensor, generator: np.random.Generator) -> Tensor:
    """Draw from Gaussians whose covariance may be singular, and whose entries may differ in units."""
    sd = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0).sqrt()
    unit = sd.where(sd > 0, math.inf)  # Rounding error about a known entry must not pass for a correlation.
    variances, axes = torch.linalg.eigh((covariance / unit[..., None] / unit[..., None, :]).clamp(-1, 1).nan_to_num())
    normal = as_tensor(generator.standard_normal(mean.shape), mean.device)
    return mean + sd * (axes @ (variances.clamp_min(0).sqrt() * normal)[..., None])[..., 0]


def standard_normal(generator: np.random.Generator, like: Tensor) -> Tensor:
    return as_tensor(generator.standard_normal(like.shape), like.device)
