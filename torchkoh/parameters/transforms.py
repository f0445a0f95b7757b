"""The map between the user's units and the unbounded coordinates in which samplers work.

Coordinates are centred and scaled so that each prior is close to a standard normal, whatever its units.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from torchkoh.arrays import LOG_TWO_PI, as_tensor
from torchkoh.parameters.families import LogNormal, LogUniform, Normal, Uniform
from torchkoh.parameters.prior import Prior

_LEVELS = ndtr([-1, 0, 1])
_STANDARD = {("line", Normal), ("half line", LogNormal), ("interval", Uniform), ("log interval", LogUniform)}
"""The priors that are exactly standard normal in their coordinates."""
_LIMIT = 700.0


def support_kind(prior: Prior) -> str:
    bounded = sum(map(math.isfinite, prior.support))
    if bounded:
        return "log interval" if isinstance(prior, LogUniform) else ("half line", "interval")[bounded - 1]
    outer_low, low, high, outer_high = prior.quantile([0.01, 0.25, 0.75, 0.99])
    return "heavy" if outer_high - outer_low > 6 * (high - low) else "line"


def crowds_a_bound(prior: Prior) -> bool:
    """Whether 1% of the prior cannot be told from one of its bounds, so that no coordinate would reach it."""
    low, high = prior.quantile([0.01, 0.99])
    return not (prior.support[0] < low and high < prior.support[1])


class Transform:
    """Unknowns with one class of prior and one kind of support, which are transformed together."""

    def __init__(self, kind: str, priors: Sequence[Prior], device: torch.device) -> None:
        self.kind, self._standard = kind, (kind, type(priors[0])) in _STANDARD
        self.log_prior = type(priors[0])._stack(priors, device)
        low, high = np.array([prior.support for prior in priors]).T
        self.low, self.high = as_tensor(low, device), as_tensor(high, device)
        quantiles = np.array([prior.quantile(_LEVELS) for prior in priors]).T
        self.median = as_tensor(quantiles[1], device)
        if kind == "log":
            anchor, width = np.zeros_like(low), np.ones_like(low)
        elif kind == "half line":
            anchor, width = np.where(np.isfinite(low), low, high), np.where(np.isfinite(low), 1.0, -1.0)
        elif kind in ("line", "heavy", "linear"):
            anchor, width = quantiles[1], (quantiles[2] - quantiles[0]) / 2
        else:
            anchor, end = (np.log(low), np.log(high)) if kind == "log interval" else (low, high)
            width = end - anchor
        self.anchor, self.width = as_tensor(anchor, device), as_tensor(width, device)
        lower, self.centre, upper = self._unbound(as_tensor(quantiles, device))
        self.scale = (upper - lower).abs() / 2
        self.log_scale = (self.scale.log() + self.width.abs().log()).sum()

    def _unbound(self, values: Tensor) -> Tensor:
        share = ((values.log() if self.kind == "log interval" else values) - self.anchor) / self.width
        if self.kind in ("half line", "log"):
            return share.log().clamp(-_LIMIT, _LIMIT)
        if self.kind in ("line", "heavy", "linear"):
            return share.asinh() if self.kind == "heavy" else share
        return torch.special.ndtri(share.clamp(1e-300, 1 - 1e-16))

    def unconstrain(self, values: Tensor) -> Tensor:
        return (self._unbound(values) - self.centre) / self.scale

    def _bound(self, free: Tensor) -> Tensor:
        if self.kind in ("interval", "log interval"):
            values = torch.addcmul(self.anchor, self.width / 2, torch.special.erfc(free * -math.sqrt(0.5)))
            return (values.exp() if self.kind == "log interval" else values).clamp(self.low, self.high)
        share = free.exp() if self.kind in ("half line", "log") else free.sinh() if self.kind == "heavy" else free
        return torch.addcmul(self.anchor, self.width, share)

    def constrain(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values, and the prior's log density in the coordinates."""
        values = self._bound(free := torch.addcmul(self.centre, self.scale, points))
        if self._standard:
            return values, -0.5 * (torch.linalg.vecdot(points, points) + points.shape[1] * LOG_TWO_PI)
        slopes = free.cosh().log() if self.kind == "heavy" else free if self.kind in ("half line", "log") else 0.0
        if self.kind == "interval":
            slopes = -0.5 * (free.square() + LOG_TWO_PI)
        if self.kind in ("linear", "log"):
            inside = (values >= self.low) & (values <= self.high)
            values, slopes = values.where(inside, self.median), torch.where(inside, slopes, -math.inf)
        return values, (self.log_prior(values) + slopes).sum(1) + self.log_scale
