"""The measurements, cut into blocks that are independent given the unknowns."""

from collections import defaultdict
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_index, as_tensor
from torchkoh.data.observations import Measurements
from torchkoh.gp.algebra import LOG_TWO_PI, add_diagonal, pick
from torchkoh.gp.field import Sites


def distinct_rows(inputs: Array) -> tuple[Array, Array]:
    """The rows that first show each input, in order, and the place among them of every row."""
    if not inputs.size:
        return np.arange(min(len(inputs), 1)), np.zeros(len(inputs), dtype=int)
    _, first, member = np.unique(inputs, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[member.reshape(-1)]


class Block:
    """Outputs that were measured in the same rows.

    Rows with the same inputs are replicates. They reduce to a weighted mean at each site and a scatter about it,
    which concerns the noise alone.

    Attributes:
        outputs, rows: Indices into the table of measurements.
        places: Indices that take (outputs, rows) from a table (all rows, all outputs).
        measured: (1, outputs, rows).
        sites: The distinct inputs.
        member: The site of each row, or None if there are no replicates.
        factors: (1, outputs, rows), or None if all are 1: the variance of each row over its output's noise sd².
    """

    def __init__(
        self,
        measurements: Measurements,
        factors: Array,
        outputs: Array,
        rows: Array,
        device: torch.device,
        *,
        merge: bool,
    ) -> None:
        self.outputs, self.rows, self.places = outputs, rows, (rows[None], outputs[:, None])
        inputs, (all_rows, all_outputs) = measurements.inputs[rows], measurements.outputs.shape
        first, member = distinct_rows(inputs) if merge else (np.arange(len(rows)), np.arange(len(rows)))
        chosen = None if len(outputs) == all_outputs else as_index(outputs, device)
        self.sites = Sites(as_tensor(inputs[first], device), chosen, lasting=True)
        self.measured = as_tensor(measurements.outputs[np.ix_(rows, outputs)].T[None], device)
        self._rows = None if len(rows) == all_rows else as_index(rows, device)
        self.member = None if len(first) == len(rows) else as_index(member, device)
        variances = factors[np.ix_(rows, outputs)].T ** 2
        variances = variances[:1] if (variances == variances[0]).all() else variances
        totals = np.array([np.bincount(member, 1 / row, len(first)) for row in variances])
        self.factors = None if (variances == 1).all() else as_tensor(variances[None], device)
        self._site_factors = as_tensor(1 / totals[None], device)
        self._log_factors = as_tensor(np.log(variances).sum(1), device)
        self._log_totals = as_tensor(np.log(totals).sum(1), device)

    @cached_property
    def noise_factor(self) -> tuple[Tensor, Tensor] | None:
        """The Cholesky factor and half the log determinant of the noise's covariance, if that is known in full."""
        return None

    def sites_at(self, inputs: Tensor) -> Sites:
        """These outputs at other inputs."""
        return Sites(inputs, self.sites.outputs)

    def from_table(self, values: Tensor) -> Tensor:
        """Select this block from (batch, all outputs, all rows)."""
        values = pick(values, self.sites.outputs)
        return values if self._rows is None else values[..., self._rows]

    def from_sites(self, values: Tensor) -> Tensor:
        """Spread (batch, outputs, sites) over the rows."""
        return values if self.member is None else values[..., self.member]

    def row_noise(self, sd: Tensor) -> Tensor:
        """The noise variance of each row, for sds (batch, all outputs)."""
        variance = pick(sd, self.sites.outputs).square()[..., None]
        return variance if self.factors is None else variance * self.factors

    def with_noise(self, covariance: Tensor, sd: Tensor) -> Tensor:
        """Add the noise of the mean at each site to a covariance, which may be overwritten."""
        return add_diagonal(covariance, pick(sd, self.sites.outputs).square()[..., None] * self._site_factors)

    def log_independent(self, residuals: Tensor, sd: Tensor, freedom: int) -> Tensor:
        """The log density, (batch, outputs), of residuals that are noise alone and have these degrees of freedom."""
        sd = pick(sd, self.sites.outputs)
        squares = torch.linalg.vecdot(residuals, residuals if self.factors is None else residuals / self.factors)
        return -0.5 * (squares / sd.square() + self._log_factors) - freedom * (sd.log() + LOG_TWO_PI / 2)

    def merge(self, residuals: Tensor, sd: Tensor) -> tuple[Tensor, Tensor | float]:
        """Return the mean residual at each site, and the log density (batch,) of the scatter about it."""
        if self.member is None:
            return residuals, 0.0
        weighted, sites = residuals if self.factors is None else residuals / self.factors, len(self.sites.inputs)
        sums = residuals.new_zeros((*residuals.shape[:2], sites)).index_add(2, self.member, weighted)
        means = sums * self._site_factors
        scatter = self.log_independent(residuals - means[..., self.member], sd, len(self.rows) - sites)
        return means, (scatter - 0.5 * self._log_totals).sum(1)


def cut_into_blocks(measurements: Measurements, factors: Array, device: torch.device, *, merge: bool) -> list[Block]:
    present, patterns = ~np.isnan(measurements.outputs.T), defaultdict(list)
    for output, rows in enumerate(present):
        patterns[rows.tobytes()].append(output)
    return [
        Block(measurements, factors, np.array(outputs), present[outputs[0]].nonzero()[0], device, merge=merge)
        for outputs in patterns.values()
    ]
