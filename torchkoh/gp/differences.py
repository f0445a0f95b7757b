"""Differences between points, kept so that a whole batch of length scales costs one matrix product."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import as_index
from torchkoh.gp.buffers import buffer


class PairwiseDifferences:
    """Two sets of points, (..., n, d) and (..., m, d), whose differences are computed once.

    Values come as a list over the pairs, which `matrix` lays out. A set against itself lists each pair only once.
    """

    def __init__(self, first: Tensor, second: Tensor) -> None:
        self.first, self.second = first, second
        self._symmetric = first is second and first.ndim == 2

    def _differences(self) -> Tensor:
        """(..., d, pairs)."""
        if not self._symmetric:
            return (self.first.mT[..., :, None] - self.second.mT[..., None, :]).flatten(-2).contiguous()
        rows, columns = (as_index(index, self.first.device) for index in np.tril_indices(len(self.first)))
        return (self.first[rows] - self.first[columns]).mT.contiguous()

    @cached_property
    def _squares(self) -> Tensor:
        return self._differences().square()

    @cached_property
    def _gaps(self) -> Tensor:
        return self._differences().abs()

    @cached_property
    def _places(self) -> Tensor:
        """Where in the list each entry of a symmetric matrix is."""
        rows = np.arange(len(self.first))
        later = np.maximum(rows[:, None], rows)
        return as_index((later * (later + 1) // 2 + np.minimum(rows[:, None], rows)).reshape(-1), self.first.device)

    @cached_property
    def coincident(self) -> Tensor:
        """Which pairs are the same point, (..., n, m)."""
        return (self.first[..., :, None, :] == self.second[..., None, :, :]).all(-1)

    def matrix(self, values: Tensor) -> Tensor:
        """Turn (batch, outputs, pairs) into (batch, outputs, n, m)."""
        if self._symmetric:
            places = self._places.expand(*values.shape[:-1], -1)
            values = torch.gather(values, -1, places, out=buffer(values, *places.shape))
        return values.unflatten(-1, (self.first.shape[-2], self.second.shape[-2]))

    def weighted(self, weights: Tensor) -> Tensor:
        """Sum the squared differences with (batch, outputs, d) weights, giving (batch, outputs, pairs)."""
        shared = self._squares.ndim == 2
        out = buffer(weights, *weights.shape[:2], self._squares.shape[1]) if shared else None
        return torch.matmul(weights, self._squares, out=out)

    def distances(self, weights: Tensor, far: float) -> Tensor:
        """The root of `weighted`, at most `far`. In one dimension no root has to be taken."""
        if weights.shape[-1] == 1:
            out = buffer(weights, *weights.shape[:2], self._gaps.shape[1]) if self._gaps.ndim == 2 else None
            return torch.mul(self._gaps, weights.sqrt(), out=out).clamp_(max=far)
        # The lower limit keeps the gradient of the root finite at zero distance.
        squares = self.weighted(weights).clamp_(1e-100, far**2)
        # On an AMD processor, torch's sqrt takes over twice as long as these two.
        return squares.sqrt_() if squares.requires_grad else squares.rsqrt_().reciprocal_()
