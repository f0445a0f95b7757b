"""From a surrogate's or discrepancy's settings to named hyperparameters with priors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array
from torchkoh.errors import InputError, listing, suggestion
from torchkoh.gp.settings import Discrepancy, Surrogate
from torchkoh.parameters.derived import SymmetricBeta
from torchkoh.parameters.prior import Prior
from torchkoh.parameters.slots import Entry, Slot
from torchkoh.parameters.space import ParameterSpace, bracketed


@dataclass(frozen=True)
class Hyperparameters:
    """A batch of hyperparameters.

    Attributes:
        lengths: Length scales (batch, outputs, d) for each factor of the kernel: the inputs, then the parameters.
        sd: The amplitude, (batch, outputs).
        nugget: The variance of each run about the process as a share of sd², (batch, outputs).
        task_cholesky: The Cholesky factor of the outputs' correlation, (batch, outputs, outputs), if they have one.
    """

    lengths: tuple[Tensor, ...]
    sd: Tensor
    nugget: Tensor | None = None
    task_cholesky: Tensor | None = None


def task_cholesky_of(partial: Tensor) -> Tensor:
    """The Cholesky factor of a correlation matrix, from partial correlations below a unit diagonal.

    Each is that of two outputs given all outputs before both, so any values between -1 and 1 are possible.
    """
    unexplained = (1 - partial.tril(-1).square()).sqrt().cumprod(-1)
    return partial * torch.cat([torch.ones_like(unexplained[..., :1]), unexplained[..., :-1]], -1)


@dataclass(frozen=True)
class HyperparameterSlots:
    """Where a process finds its hyperparameters among the values of the unknowns."""

    lengths: tuple[Slot, ...]
    sd: Slot
    nugget: Slot | None = None
    correlations: Slot | None = None

    @property
    def all(self) -> list[Slot]:
        return [*self.lengths, self.sd, *filter(None, (self.nugget, self.correlations))]

    def __call__(self, values: Tensor) -> Hyperparameters:
        lengths = tuple(slot(values) for slot in self.lengths)
        task_cholesky = task_cholesky_of(self.correlations(values)) if self.correlations else None
        return Hyperparameters(lengths, self.sd(values), self.nugget(values) if self.nugget else None, task_cholesky)


class Hyperpriors:
    """Registers one process's hyperparameters, each with the user's prior or else the default.

    A default that serves several inputs or outputs is, under `standardize`, a multiple of each one's own size.
    Everything else is in the user's units.
    """

    def __init__(
        self, settings: Surrogate | Discrepancy, outputs: Sequence[str], space: ParameterSpace, *, standardize: bool
    ) -> None:
        self.settings, self.outputs, self.space, self.device = settings, outputs, space, space.device
        self.standardize, self.owner = standardize, settings._owner.lower()
        self._keys: dict[str, None] = {}

    def _labels(self, separate: bool) -> list[str | None]:
        return [name if separate else None for name in self.outputs]

    def _entry(
        self,
        name: str,
        labels: tuple[str | None, str | None],
        default: Callable[[float], Prior],
        size: float,
        sizes: Array,
    ) -> Entry:
        """Register one number of this `size`. `labels` are its output and column, each None where it is shared.

        `sizes` are those of all the columns, or for an sd of all the outputs.
        """
        output, column = labels
        keys = [*(bracketed(name, *parts) for parts in ((output, column), (column,), (output,)) if any(parts)), name]
        self._keys.update(dict.fromkeys(reversed(keys)))
        shown = (output if len(self.outputs) > 1 else None, column if len(sizes) > 1 else None)
        full_name = bracketed(f"{self.owner}.{name}", *shown)
        for key in keys:
            if key in self.settings.priors:
                return self.space.entry(full_name, self.settings.priors[key], "scale")
        if len(sizes) == 1 or (output if name == "sd" else column) is not None:
            return self.space.entry(full_name, default(size), "scale")
        if self.standardize:
            return self.space.entry(full_name, default(1.0), "scale", size)
        return self.space.entry(full_name, default(float(np.sqrt(np.mean(sizes**2)))), "scale")

    def lengths(self, name: str, columns: Sequence[str], extents: Array, default: Callable[[float], Prior]) -> Slot:
        entries = [
            [
                self._entry(name, (output, column if self.settings.ard else None), default, size, extents)
                for column, size in zip(columns, extents, strict=True)
            ]
            for output in self._labels(self.settings.outputs == "independent")
        ]
        return Slot(entries, self.device)

    def sds(self, spreads: Array, default: Callable[[float], Prior]) -> Slot:
        labels = zip(self._labels(self.settings.outputs != "shared"), spreads, strict=True)
        return Slot([self._entry("sd", (output, None), default, size, spreads) for output, size in labels], self.device)

    def nuggets(self, default: Prior | float) -> Slot:
        if not isinstance(default, Prior):
            return Slot([Entry(-1, default)], self.device)
        labels = self._labels(self.settings.outputs == "independent")
        entries = [self._entry("nugget", (output, None), lambda _: default, 1, np.ones(1)) for output in labels]
        return Slot(entries, self.device)

    def _correlation(self, first: int, second: int) -> Entry:
        """By default every correlation matrix is equally likely (Lewandowski, Kurowicka and Joe 2009)."""
        name = bracketed("partial_correlation" if first else "correlation", self.outputs[first], self.outputs[second])
        self._keys.update({"correlation": None, name: None})
        default = SymmetricBeta((len(self.outputs) - first) / 2)
        stated = self.settings.priors.get(name, self.settings.priors.get("correlation", default))
        low, high = stated.support if isinstance(stated, Prior) else (stated, stated)
        if low < -1 or high > 1 or abs(low + high) == 2:
            raise InputError(f"The {self.owner}'s {name} must lie between -1 and 1, but is given as {stated!r}.")
        return self.space.entry(f"{self.owner}.{name}", stated, "correlation")

    def correlations(self) -> Slot | None:
        """Partial correlations below a unit diagonal, if the outputs are related."""
        count = len(self.outputs)
        if self.settings.outputs != "correlated" or count == 1:
            return None
        entries = [
            [
                self._correlation(column, row) if column < row else Entry(-1, float(column == row))
                for column in range(count)
            ]
            for row in range(count)
        ]
        return Slot(entries, self.device, per_output=False)

    def check_keys(self) -> None:
        for key in self.settings.priors:
            if key not in self._keys:
                raise InputError(
                    f"The {self.owner} has no hyperparameter {key!r} with these settings; its priors may be keyed by "
                    f"{listing(self._keys)}.{suggestion(key, self._keys)}"
                )
