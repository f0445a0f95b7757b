"""Naming the unknowns, and finding each among a batch of values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import as_index, as_tensor
from torchkoh.priors import Prior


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
        self._index = as_index(self.columns.clip(0), device)
        self._multipliers = as_tensor(multipliers, device)[None]
        self._free = as_index(self.columns, device) >= 0 if (self.columns < 0).any() else None

    def __call__(self, values: Tensor) -> Tensor:
        if self.fixed:
            return self._multipliers
        picked = values[:, self._index]
        return (picked if self._free is None else picked.where(self._free, 1.0)) * self._multipliers


class Unknowns:
    """Collects the priors of what is inferred, in order."""

    def __init__(self) -> None:
        self.priors: dict[str, Prior] = {}
        self._columns: dict[str, int] = {}

    def entry(self, name: str, stated: Prior | float, multiplier: float = 1.0) -> Entry:
        """Register an unknown, unless a number fixes it or the name is known already."""
        if not isinstance(stated, Prior):
            return Entry(-1, stated * multiplier)
        self.priors.setdefault(name, stated)
        return Entry(self._columns.setdefault(name, len(self._columns)), multiplier)


def bracketed(name: str, *parts: str | None) -> str:
    """Spell a name such as `surrogate.length_x[area,L]`, leaving out the parts that are None."""
    present = [part for part in parts if part is not None]
    return f"{name}[{','.join(present)}]" if present else name
