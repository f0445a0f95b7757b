"""The parameter space: what is inferred, where each unknown stands in a batch of values, and its prior."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import CPU, Array, as_index, as_tensor
from torchkoh.errors import InputError, listing, suggestion
from torchkoh.parameters.prior import Prior
from torchkoh.parameters.transforms import Transform, crowds_a_bound, support_kind

Role = Literal["parameter", "scale", "correlation"]
"""One of the model's own; an sd, a length or a nugget, which cannot be negative; or a correlation between outputs."""


def _selector(columns: list[int], device: torch.device) -> slice | Tensor:
    """A slice where that is possible, since its gradient is several times cheaper than an index's."""
    adjacent = columns and columns == list(range(columns[0], columns[-1] + 1))
    return slice(columns[0], columns[-1] + 1) if adjacent else as_index(columns, device)


class Entry(NamedTuple):
    """A number that is a multiple of one unknown. Column -1 stands for the constant 1."""

    column: int
    multiplier: float


class Slot:
    """A list or a table of entries, read from values (batch, unknowns) as a tensor with a leading batch axis.

    That axis has length 1 if every entry is fixed. With `per_output`, so has the next if all outputs are alike.
    """

    def __init__(self, entries: Sequence[Any], device: torch.device, *, per_output: bool = True) -> None:
        if per_output and all(row == entries[0] for row in entries):
            entries = entries[:1]
        table = np.array(entries, dtype=float)
        table = table if table.size else table.reshape(*table.shape, 2)
        self.columns, multipliers = table[..., 0].astype(int), table[..., 1]
        self.fixed = bool((self.columns < 0).all())
        self._index = _selector(self.columns.clip(0).ravel().tolist(), device)
        self._multipliers = as_tensor(multipliers, device)[None]
        self._free = as_index(self.columns, device) >= 0 if (self.columns < 0).any() else None

    def __call__(self, values: Tensor) -> Tensor:
        if self.fixed:
            return self._multipliers
        picked = values[:, self._index].reshape(len(values), *self.columns.shape)
        return (picked if self._free is None else picked.where(self._free, 1.0)) * self._multipliers


class ParameterSpace:
    """The unknowns, in order. Each owner adds its own with `entry`, and `close` then sets the coordinates.

    Args:
        stored: The priors of a stored result, which stand in place of any that are given later.
    """

    def __init__(self, device: torch.device = CPU, stored: Mapping[str, Prior] | None = None) -> None:
        self.device, self.priors = device, dict(stored or {})
        self.roles: dict[str, Role] = {}

    def __len__(self) -> int:
        return len(self.priors)

    @property
    def names(self) -> list[str]:
        return list(self.priors)

    def entry(self, name: str, stated: Prior | float, role: Role, multiplier: float = 1.0) -> Entry:
        """Register an unknown, unless a number fixes it or the name is known already."""
        if not isinstance(stated, Prior):
            return Entry(-1, stated * multiplier)
        self.priors.setdefault(name, stated)
        self.roles[name] = role
        return Entry(self.names.index(name), multiplier)

    def slot(self, parameters: Mapping[str, Prior | float]) -> Slot:
        """Register parameters of the model."""
        entries = [self.entry(name, stated, "parameter") for name, stated in parameters.items()]
        return Slot(entries, self.device, per_output=False)

    def having(self, role: Role) -> Array:
        """Which unknowns have this role."""
        return np.array([self.roles.get(name) == role for name in self.priors], dtype=bool)

    def close(self, coordinates: Sequence[str] | None = None) -> Self:
        """A "usual" coordinate maps a support to the whole line. A "linear" or "log" one has walls at its ends."""
        self.coordinates = coordinates or ["usual"] * len(self)
        members: dict[tuple[str, type], list[int]] = defaultdict(list)
        names, priors = self.names, list(self.priors.values())
        for index, prior in enumerate(priors):
            members[
                support_kind(prior) if self.coordinates[index] == "usual" else self.coordinates[index], type(prior)
            ].append(index)
        self._transforms = []
        for (kind, _), indices in members.items():
            transform = Transform(kind, [priors[index] for index in indices], self.device)
            for index, scale in zip(indices, transform.scale.tolist(), strict=True):
                if not 0 < scale < math.inf or crowds_a_bound(priors[index]):
                    raise InputError(
                        f"The prior of {names[index]!r}, {priors[index]!r}, has much of its mass too near one value "
                        "for floating point. For a vague prior on a scale, use LogUniform(low, high)."
                    )
            self._transforms.append((_selector(indices, self.device), transform))
        order = [index for indices in members.values() for index in indices]
        self._order = None if order == sorted(order) else as_index(np.argsort(order), self.device)
        self._scales = as_index(np.flatnonzero(self.having("scale")), self.device)
        return self

    def _join(self, parts: list[Tensor], like: Tensor) -> Tensor:
        joined = torch.cat(parts, 1) if len(parts) > 1 else parts[0] if parts else like
        return joined if self._order is None else joined[:, self._order]

    def constrain(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Map (batch, unknowns) coordinates to values, and to the prior's log density in those coordinates."""
        parts, log_density = [], points.new_zeros(len(points))
        for columns, transform in self._transforms:
            values, own = transform.constrain(points[:, columns])
            parts.append(values)
            log_density = log_density + own
        return self._join(parts, points), log_density.nan_to_num(-math.inf, -math.inf, -math.inf)

    def unconstrain(self, values: Tensor) -> Tensor:
        return self._join([own.unconstrain(values[:, columns]) for columns, own in self._transforms], values)

    def log_prior(self, values: Tensor) -> Tensor:
        """The log density in the user's units; minus infinity outside the support."""
        total = values.new_zeros(len(values))
        for columns, transform in self._transforms:
            part = values[:, columns]
            inside = part.isfinite() & (part >= transform.low) & (part <= transform.high)
            safe = part.where(inside, transform.median)  # A density that is NaN would leave a NaN gradient.
            total = total + transform.log_prior(safe).where(inside, -math.inf).sum(1)
        return total.masked_fill(total.isnan(), -math.inf)

    def impossible(self, values: Tensor) -> Tensor:
        """Which members have a negative scale. The covariances see only squares, and would not notice."""
        return (values[:, self._scales] < 0).any(1)

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        """Draw values from the prior, (count, unknowns)."""
        return np.column_stack([prior.sample(count, generator) for prior in self.priors.values()])

    def stack(self, values: Mapping[str, Any]) -> tuple[Tensor, torch.Size]:
        """Turn a mapping from names to scalars or batches into (batch, unknowns), and return the batch's shape."""
        names = self.names
        if not hasattr(values, "keys"):
            raise InputError(f"The values must be a mapping from each of {listing(names)} to a number or a batch.")
        given = list(values.keys())
        for name in given:
            if name not in names:
                raise InputError(
                    f"{name!r} is not inferred; the unknowns are {listing(names)}.{suggestion(name, names)}"
                )
        if missing := [name for name in names if name not in given]:
            raise InputError(f"No value is given for {listing(missing)}. Give one for each of {listing(names)}.")
        try:
            columns = torch.broadcast_tensors(*(as_tensor(values[name], self.device) for name in names))
        except (RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"The values must be numbers, or batches of one shape: {error}") from None
        if not columns:
            return torch.zeros((1, 0), dtype=torch.float64, device=self.device), torch.Size()
        return torch.stack(columns, -1).reshape(-1, len(names)), columns[0].shape


def bracketed(name: str, *parts: str | None) -> str:
    """Spell a name such as `surrogate.length_x[area,L]`, leaving out the parts that are None."""
    present = [part for part in parts if part is not None]
    return f"{name}[{','.join(present)}]" if present else name
