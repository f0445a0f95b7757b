"""The map between the user's units and the unbounded coordinates in which samplers work.

Coordinates are centred and scaled so that each prior is close to a standard normal, whatever its units.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import CPU, Array, as_array, as_index, as_tensor
from torchkoh.errors import InputError
from torchkoh.gp.algebra import LOG_TWO_PI
from torchkoh.priors import Prior
from torchkoh.priors.families import LogUniform

_LEVELS = (0.158655, 0.5, 0.841345)
_LIMIT = 700.0


def _kind(prior: Prior) -> str:
    bounded = sum(map(math.isfinite, prior.support))
    if bounded:
        return "log interval" if isinstance(prior, LogUniform) else ("half line", "interval")[bounded - 1]
    outer_low, low, high, outer_high = prior.quantile([0.01, 0.25, 0.75, 0.99])
    return "heavy" if outer_high - outer_low > 6 * (high - low) else "line"


def _crowds_a_bound(prior: Prior) -> bool:
    """Whether 1% of the prior cannot be told from one of its bounds, so that no coordinate would reach it."""
    low, high = prior.quantile([0.01, 0.99])
    return not (prior.support[0] < low and high < prior.support[1])


class _Group:
    """Unknowns with one class of prior and one kind of support, which are transformed together."""

    def __init__(self, kind: str, priors: Sequence[Prior], device: torch.device) -> None:
        self.kind = kind
        self.log_prior = type(priors[0])._stack(priors, device)
        low, high = np.array([prior.support for prior in priors]).T
        self.low, self.high = as_tensor(low, device), as_tensor(high, device)
        quantiles = np.array([prior.quantile(_LEVELS) for prior in priors]).T
        self.median = as_tensor(quantiles[1], device)
        if kind == "half line":
            anchor, width = np.where(np.isfinite(low), low, high), np.where(np.isfinite(low), 1.0, -1.0)
        elif kind in ("line", "heavy"):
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
        if self.kind == "half line":
            return share.log().clamp(-_LIMIT, _LIMIT)
        if self.kind in ("line", "heavy"):
            return share.asinh() if self.kind == "heavy" else share
        return torch.special.ndtri(share.clamp(1e-300, 1 - 1e-16))

    def unconstrain(self, values: Tensor) -> Tensor:
        return (self._unbound(values) - self.centre) / self.scale

    def constrain(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values, and the log Jacobian summed over the columns."""
        free = torch.addcmul(self.centre, self.scale, points)
        if self.kind == "line":
            return self.anchor + self.width * free, self.log_scale
        if self.kind == "half line":
            return self.anchor + self.width * free.exp(), free.sum(1) + self.log_scale
        if self.kind == "heavy":
            return self.anchor + self.width * free.sinh(), free.cosh().log().sum(1) + self.log_scale
        values = self.anchor + self.width / 2 * torch.special.erfc(free * -math.sqrt(0.5))
        slope = -0.5 * free.square() - 0.5 * LOG_TWO_PI
        if self.kind == "log interval":
            values, slope = values.exp(), slope + values
        return values.clamp(self.low, self.high), slope.sum(1) + self.log_scale


class Space:
    """The unknowns that are inferred, in order, with their priors."""

    def __init__(self, priors: Mapping[str, Prior], device: torch.device = CPU) -> None:
        self.priors, self.names, self.device = dict(priors), list(priors), device
        members: dict[tuple[str, type], list[int]] = defaultdict(list)
        for index, prior in enumerate(priors.values()):
            members[_kind(prior), type(prior)].append(index)
        self._groups = []
        for (kind, _), indices in members.items():
            group = _Group(kind, [priors[self.names[index]] for index in indices], device)
            for index, scale in zip(indices, group.scale.tolist(), strict=True):
                name = self.names[index]
                if not 0 < scale < math.inf or _crowds_a_bound(priors[name]):
                    raise InputError(
                        f"The prior of {name!r}, {priors[name]!r}, has much of its mass too near one value for "
                        "floating point. For a vague prior on a scale, use LogUniform(low, high)."
                    )
            self._groups.append((as_index(indices, device), group))
        self._order = as_index(np.argsort([index for indices in members.values() for index in indices]), device)

    def __len__(self) -> int:
        return len(self.names)

    def _join(self, parts: list[Tensor], like: Tensor) -> Tensor:
        return torch.cat(parts, 1)[:, self._order] if parts else like

    def constrain(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Map (batch, unknowns) coordinates to values, and to the prior's log density in those coordinates."""
        parts, log_density = [], points.new_zeros(len(points))
        for columns, group in self._groups:
            values, log_jacobian = group.constrain(points[:, columns])
            parts.append(values)
            log_density = log_density + log_jacobian + group.log_prior(values).sum(1)
        return self._join(parts, points), log_density.nan_to_num(-math.inf, -math.inf, -math.inf)

    def unconstrain(self, values: Tensor) -> Tensor:
        return self._join([group.unconstrain(values[:, columns]) for columns, group in self._groups], values)

    def log_prior(self, values: Tensor) -> Tensor:
        """The log density in the user's units; minus infinity outside the support."""
        total = values.new_zeros(len(values))
        for columns, group in self._groups:
            part = values[:, columns]
            inside = part.isfinite() & (part >= group.low) & (part <= group.high)
            safe = part.where(inside, group.median)  # A density that is NaN would leave a NaN gradient.
            total = total + group.log_prior(safe).where(inside, -math.inf).sum(1)
        return total.masked_fill(total.isnan(), -math.inf)

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        """Draw coordinates from the prior."""
        values = np.column_stack([prior.sample(count, generator) for prior in self.priors.values()])
        return as_array(self.unconstrain(as_tensor(values, self.device)))
