"""Dense, exact linear algebra on (batch, outputs, rows, columns) tensors.

GPyTorch's own solvers turn random above 800 rows, add jitter, and fail a whole batch for one member, so they are
not used.
"""

import math

import torch
from torch import Tensor

LOG_TWO_PI = math.log(2 * math.pi)


def factorise(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Cholesky factors and half the log determinants, which are NaN for a matrix that failed."""
    factor, failure = torch.linalg.cholesky_ex(covariance)
    half_log_determinant = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return factor, half_log_determinant.masked_fill(failure != 0, math.nan)


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    """Solve factor @ x = right. Members that share a factor become the columns of one solve."""
    for axis in (0, 1):
        if factor.shape[axis] == 1 < right.shape[axis]:
            columns = right.movedim(axis, -2)
            solved = solve_lower(factor, columns.flatten(-2).unsqueeze(axis))
            return solved.squeeze(axis).unflatten(-1, columns.shape[-2:]).movedim(-2, axis)
    return torch.linalg.solve_triangular(factor, right, upper=False)


def add_diagonal(matrix: Tensor, diagonal: Tensor) -> Tensor:
    """Add (batch, outputs, rows or 1) to the diagonal, in place unless the matrix is shared or has a gradient."""
    shape = (max(len(matrix), len(diagonal)), max(matrix.shape[1], diagonal.shape[1]), *matrix.shape[2:])
    if matrix.shape != shape or matrix.requires_grad:
        matrix = matrix.expand(shape).clone()
    matrix.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    return matrix


def pick(values: Tensor, outputs: Tensor | None) -> Tensor:
    """Select along the axis of outputs, unless they all share one member or all are wanted."""
    return values if outputs is None or values.shape[1] == 1 else values.index_select(1, outputs)
