"""A function that is written for one group, evaluated for many in as few calls as give the same values."""

import warnings
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_index, as_tensor
from torchkoh.data.scaling import rows_by_group
from torchkoh.model.caller import Caller
from torchkoh.model.probing import agree


class GroupedCalls:
    """Groups with the same inputs join the batch of one call. If each row stands alone, one call serves all.

    Args:
        inputs, groups: (rows, d) and (rows,).

    Attributes:
        together: Whether all rows go into one call, with parameters for each.
    """

    def __init__(self, caller: Caller, inputs: Tensor, groups: Array) -> None:
        self.caller, self.inputs, self.groups, self.together = caller, inputs, as_index(groups, inputs.device), False
        alike: dict[bytes, list[Array]] = {}
        table = as_array(inputs)
        for rows in rows_by_group(groups):
            alike.setdefault(len(rows).to_bytes(8) + table[rows].tobytes(), []).append(rows)
        self._calls = [
            (as_tensor(table[own[0]], inputs.device), as_index([groups[rows[0]] for rows in own], inputs.device))
            for own in alike.values()
        ]
        order = np.concatenate([rows for own in alike.values() for rows in own])
        self._order = None if (order == np.arange(len(order))).all() else as_index(np.argsort(order), inputs.device)

    def __len__(self) -> int:
        """The number of distinct sequences of inputs."""
        return len(self._calls)

    def __call__(self, parameters: Tensor) -> Tensor:
        """Map (batch, p) or (batch, groups, p) to (batch, outputs, rows)."""
        shared, parts = parameters.ndim == 2, []
        if self.together:
            return self.caller(self.inputs, parameters if shared else parameters.index_select(1, self.groups))
        for inputs, groups in self._calls:
            sets = parameters[:, None] if shared else parameters.index_select(1, groups)
            table = self.caller(inputs, sets.flatten(0, 1)).unflatten(0, sets.shape[:2])
            parts.append(table.expand(-1, len(groups), -1, -1).transpose(1, 2).flatten(2))
        table = torch.cat(parts, 2) if len(parts) > 1 else parts[0]
        return table if self._order is None else table.index_select(2, self._order)

    @torch.no_grad()
    def try_together(self, parameters: Tensor) -> None:
        """Use one call from now on if that gives the same values at these trial parameters."""
        if len(self) == 1 or not self.caller.batched or self.caller.model.history:
            return
        apart, caller = self(parameters), self.caller
        self.together, self.caller = True, replace(caller, divide=False)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self.together = bool(apart.isfinite().any()) and agree(self(parameters), apart)
        except Exception:  # Any exception of the user's code only rules this way out.
            self.together = False
        self.caller = caller
