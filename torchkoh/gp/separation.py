"""Differences between points, kept so that a whole batch of length scales costs one matrix product."""

from functools import cached_property

from torch import Tensor


class Separation:
    """Two sets of points, (..., n, d) and (..., m, d), whose differences are computed once."""

    def __init__(self, first: Tensor, second: Tensor) -> None:
        self.first, self.second = first, second

    @cached_property
    def _squares(self) -> Tensor:
        return (self.first.mT[..., :, None] - self.second.mT[..., None, :]).square().flatten(-2).contiguous()

    @cached_property
    def coincident(self) -> Tensor:
        """Which pairs are the same point, (..., n, m)."""
        return (self.first[..., :, None, :] == self.second[..., None, :, :]).all(-1)

    def weighted(self, weights: Tensor) -> Tensor:
        """Sum the squared differences with (batch, outputs, d) weights, giving (batch, outputs, n, m)."""
        return (weights @ self._squares).unflatten(-1, (self.first.shape[-2], self.second.shape[-2]))

    @cached_property
    def _gaps(self) -> Tensor:
        return (self.first - self.second.mT).abs().unsqueeze(-3)

    def distances(self, weights: Tensor, far: float) -> Tensor:
        """The root of `weighted`, at most `far`. In one dimension no root has to be taken."""
        if weights.shape[-1] == 1:
            return (self._gaps * weights.sqrt()[..., None]).clamp_(max=far)
        # The lower limit keeps the gradient of the root finite at zero distance.
        return self.weighted(weights).clamp_(1e-100, far**2).sqrt_()
