"""How a block of measurements, independent of the others given the unknowns, is laid out in tensors."""

from abc import ABC, abstractmethod
from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import LOG_TWO_PI, Array, as_index, as_tensor
from torchkoh.data.dataset import Dataset
from torchkoh.data.scaling import distinct_rows
from torchkoh.gp.algebra import pick
from torchkoh.gp.field import Sites


class Layout(ABC):
    """Some measured values, as (outputs, rows) or as one vector (1, values).

    Attributes:
        outputs: The outputs that it covers.
        places: Indices that take its values from a table (all outputs, all rows).
        measured: Those values, with a leading axis of length 1.
        sites: The distinct inputs.
        member: The site of each row, or None unless replicates are merged.
        factors: The variance of each value over its output's noise sd², or None if all are 1.
    """

    outputs: Array
    places: tuple[Array, Array]
    measured: Tensor
    sites: Sites
    member: Tensor | None = None
    factors: Tensor | None

    @abstractmethod
    def sites_at(self, inputs: Tensor) -> Sites:
        """These outputs at other inputs."""

    @abstractmethod
    def from_table(self, values: Tensor) -> Tensor:
        """Select this block from (batch, all outputs, all rows)."""

    @abstractmethod
    def by_value(self, values: Tensor) -> Tensor:
        """Spread (batch, all outputs) so that it broadcasts with the values."""

    def row_noise(self, sd: Tensor, multipliers: Tensor | None = None) -> Tensor:
        """The noise variance of each value, for sds (batch, all outputs) and any multipliers by cell."""
        variance = self.by_value(sd.square())
        variance = variance if self.factors is None else variance * self.factors
        return variance if multipliers is None else variance * self.from_table(multipliers)

    def of_cells(self, table: Array) -> Array:
        """Select this block from a table (all rows, all outputs), or from a column (all rows, 1)."""
        outputs, rows = np.broadcast_arrays(*self.places)
        return table[rows, outputs % table.shape[1]]

    def from_sites(self, values: Tensor) -> Tensor:
        """Spread (batch, outputs, sites) over the rows."""
        return values if self.member is None else values[..., self.member]

    def site_noise(self, sd: Tensor) -> Tensor:
        """The noise variance of the mean at each site."""
        return self.row_noise(sd)

    def merge(self, residuals: Tensor, sd: Tensor) -> tuple[Tensor, Tensor | float]:
        """Return the mean residual at each site, and the log density (batch,) of the scatter about it."""
        return residuals, 0.0


class OutputLayout(Layout):
    """Outputs that were measured in the same rows, each with a matrix of its own.

    Rows with the same inputs are replicates. With `merge` they reduce to a weighted mean at each site and a scatter
    about it, which concerns the noise alone.
    """

    def __init__(
        self, dataset: Dataset, points: Array, factors: Array, outputs: Array, device: torch.device, *, merge: bool
    ) -> None:
        rows = np.flatnonzero(dataset.present[outputs[0]])
        self.outputs, self.places = outputs, (outputs[:, None], rows[None])
        inputs, (all_rows, all_outputs) = points[rows], dataset.outputs.shape
        first, member = distinct_rows(inputs) if merge else (np.arange(len(rows)), np.arange(len(rows)))
        chosen = None if len(outputs) == all_outputs else as_index(outputs, device)
        self.sites = Sites(as_tensor(inputs[first], device), chosen, lasting=True)
        self.measured = as_tensor(dataset.outputs.T[self.places][None], device)
        self._rows = None if len(rows) == all_rows else as_index(rows, device)
        self.member = None if len(first) == len(rows) else as_index(member, device)
        variances = factors.T[self.places] ** 2
        variances = variances[:1] if (variances == variances[0]).all() else variances
        totals = np.array([np.bincount(member, 1 / row, len(first)) for row in variances])
        self.factors = None if (variances == 1).all() else as_tensor(variances[None], device)
        self._site_factors = as_tensor(1 / totals[None], device)
        self._log_factors = as_tensor(np.log(variances).sum(1), device)
        self._log_totals = as_tensor(np.log(totals).sum(1), device)

    def sites_at(self, inputs: Tensor) -> Sites:
        return Sites(inputs, self.sites.outputs)

    def from_table(self, values: Tensor) -> Tensor:
        values = pick(values, self.sites.outputs)
        return values if self._rows is None else values[..., self._rows]

    def by_value(self, values: Tensor) -> Tensor:
        return pick(values, self.sites.outputs)[..., None]

    def site_noise(self, sd: Tensor) -> Tensor:
        return pick(sd, self.sites.outputs).square()[..., None] * self._site_factors

    def log_independent(self, residuals: Tensor, sd: Tensor, freedom: int) -> Tensor:
        """The log density, (batch, outputs), of Gaussian noise with these degrees of freedom."""
        sd = pick(sd, self.sites.outputs)
        squares = torch.linalg.vecdot(residuals, residuals if self.factors is None else residuals / self.factors)
        return -0.5 * (squares / sd.square() + self._log_factors) - freedom * (sd.log() + LOG_TWO_PI / 2)

    def merge(self, residuals: Tensor, sd: Tensor) -> tuple[Tensor, Tensor | float]:
        if self.member is None:
            return residuals, 0.0
        weighted, sites = residuals if self.factors is None else residuals / self.factors, len(self.sites.inputs)
        sums = residuals.new_zeros((*residuals.shape[:2], sites)).index_add(2, self.member, weighted)
        means = sums * self._site_factors
        scatter = self.log_independent(residuals - means[..., self.member], sd, len(self.member) - sites)
        return means, (scatter - 0.5 * self._log_totals).sum(1)


def output_layouts(
    dataset: Dataset, points: Array, factors: Array, device: torch.device, *, merge: bool, apart: bool = False
) -> list[OutputLayout]:
    """With `apart`, each output has a layout of its own."""
    patterns = defaultdict(list)
    for output, rows in enumerate(dataset.present):
        patterns[rows.tobytes(), output * apart].append(output)
    return [OutputLayout(dataset, points, factors, np.array(own), device, merge=merge) for own in patterns.values()]


class StackedLayout(Layout):
    """All measured values in long form, for outputs or noise that are correlated. Replicates stay apart."""

    factors: Tensor

    def __init__(self, dataset: Dataset, points: Array, factors: Array, device: torch.device) -> None:
        outputs, rows = dataset.cells
        first, member = distinct_rows(points[rows])
        self.outputs, self.places = np.arange(len(dataset.present)), (outputs[None], rows[None])
        self._outputs, self._rows = as_index(outputs, device), as_index(rows, device)
        inputs = as_tensor(points[rows[first]], device)
        self.sites = Sites(inputs, cells=(self._outputs, as_index(member, device)), lasting=True)
        self.measured = as_tensor(dataset.values[None, None], device)
        self.factors = as_tensor(factors.T[self.places][None] ** 2, device)

    def sites_at(self, inputs: Tensor) -> Sites:
        return Sites.stacked(inputs, len(self.outputs))

    def from_table(self, values: Tensor) -> Tensor:
        return values[:, self._outputs, self._rows][:, None]

    def by_value(self, values: Tensor) -> Tensor:
        return values[:, None, self._outputs if values.shape[1] > 1 else 0 * self._outputs]
