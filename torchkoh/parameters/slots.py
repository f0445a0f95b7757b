"""Where numbers stand in a batch of values of the unknowns."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_index, as_tensor


def selector(columns: list[int], device: torch.device) -> slice | Tensor:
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
        self.groups = 1
        self.fixed = bool((self.columns < 0).all())
        self._index = selector(self.columns.clip(0).ravel().tolist(), device)
        self._multipliers = as_tensor(multipliers, device)[None]
        self._free = as_index(self.columns, device) >= 0 if (self.columns < 0).any() else None

    def __call__(self, values: Tensor) -> Tensor:
        if self.fixed:
            return self._multipliers
        picked = values[:, self._index].reshape(len(values), *self.columns.shape)
        return (picked if self._free is None else picked.where(self._free, 1.0)) * self._multipliers


class GroupSlot(Slot):
    """Parameters of which some differ between groups, (batch, groups, parameters).

    Values may have more columns than there are unknowns. Those hold one more group, which was not measured.

    Args:
        unknowns: Gives their number, once that is final.
        varying: For each parameter, its place among those further columns, or None if the groups share it.
    """

    def __init__(
        self, entries: Sequence[Any], device: torch.device, unknowns: Callable[[], int], varying: Sequence[int | None]
    ) -> None:
        super().__init__(entries, device, per_output=False)
        self.groups = len(entries)
        self._unknowns, self._places = unknowns, as_index([place or 0 for place in varying], device)
        self._shared = as_index([place is None for place in varying], device).bool()

    def __call__(self, values: Tensor) -> Tensor:
        known, further = super().__call__(values), values[:, self._unknowns() :]
        if not further.shape[1]:
            return known
        return torch.cat([known, known[:, 0].where(self._shared, further[:, self._places])[:, None]], 1)


class Populations:
    """The parameters that differ between groups. Each group's value is a mean plus an sd times its standard score.

    Attributes:
        columns: Those of the groups' values, (parameters, groups).
        mean, sd: They are 0 and 1 for a parameter that is not pooled.
        log: Which parameters are the exponential of that.
    """

    def __init__(
        self, columns: Array, entries: Sequence[tuple[Entry, Entry]], log: Sequence[bool], device: torch.device
    ) -> None:
        self.columns, self.index = columns, as_index(columns.ravel(), device)
        self.mean, self.sd = (Slot(own, device, per_output=False) for own in zip(*entries, strict=True))
        self.log, self._any_log = as_index(log, device).bool()[:, None], any(log)

    def read(self, values: Tensor) -> Tensor:
        return values.index_select(1, self.index).unflatten(1, self.columns.shape)

    def write(self, values: Tensor, own: Tensor) -> Tensor:
        return values.index_copy(1, self.index, own.flatten(1))

    def exponential(self, own: Tensor) -> Tensor:
        return own.where(self.log, 0.0).exp().where(self.log, own) if self._any_log else own

    def logarithm(self, own: Tensor) -> Tensor:
        return own.where(self.log, 1.0).log().where(self.log, own) if self._any_log else own

    def from_scores(self, values: Tensor, scores: Tensor) -> Tensor:
        return self.exponential(torch.addcmul(self.mean(values)[..., None], self.sd(values)[..., None], scores))

    def place(self, values: Tensor) -> Tensor:
        """Turn the scores among these values into the groups' values."""
        return self.write(values, self.from_scores(values, self.read(values)))

    def standardise(self, values: Tensor) -> Tensor:
        own = self.logarithm(self.read(values))
        return self.write(values, (own - self.mean(values)[..., None]) / self.sd(values)[..., None])

    def log_slope(self, values: Tensor) -> Tensor:
        """The log Jacobian of `place`, at the values that it gives."""
        logs = self.read(values).where(self.log, 1.0).log().sum((1, 2))
        return self.columns.shape[1] * self.sd(values).log().sum(1) + logs
