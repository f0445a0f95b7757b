"""All measured values as one block, for outputs or noise that are correlated."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import as_index, as_tensor
from torchkoh.data.observations import Measurements
from torchkoh.gp.algebra import add_diagonal, factorise
from torchkoh.gp.field import Sites
from torchkoh.posterior.blocks import Block, distinct_rows
from torchkoh.posterior.noise import StatedNoise


class StackedBlock(Block):
    """The measured values in one vector, by output and then by row. Replicates stay apart."""

    def __init__(self, measurements: Measurements, noise: StatedNoise, device: torch.device) -> None:
        outputs, self.rows = np.nonzero(~np.isnan(measurements.outputs.T))
        first, member = distinct_rows(measurements.inputs[self.rows])
        self.outputs, self.places = np.arange(measurements.outputs.shape[1]), (self.rows[None], outputs[None])
        self._cells = as_index(outputs, device), as_index(self.rows, device)
        inputs = as_tensor(measurements.inputs[self.rows[first]], device)
        self.sites = Sites(inputs, cells=(self._cells[0], as_index(member, device)), lasting=True)
        self.measured, self.member = as_tensor(measurements.outputs[self.places][None], device), None
        self.factors = as_tensor(noise.factors[self.places][None] ** 2, device)
        self._known = None if noise.covariance is None else as_tensor(noise.covariance[None, None], device)

    @cached_property
    def noise_factor(self) -> tuple[Tensor, Tensor] | None:
        return None if self._known is None else factorise(self._known)

    def sites_at(self, inputs: Tensor) -> Sites:
        outputs, rows = (
            as_index(index.reshape(-1), inputs.device) for index in np.indices((len(self.outputs), len(inputs)))
        )
        return Sites(inputs, cells=(outputs, rows))

    def from_table(self, values: Tensor) -> Tensor:
        return values[:, self._cells[0], self._cells[1]][:, None]

    def row_noise(self, sd: Tensor) -> Tensor:
        assert self.factors is not None
        return sd.square()[:, None, self._cells[0] if sd.shape[1] > 1 else 0 * self._cells[0]] * self.factors

    def with_noise(self, covariance: Tensor, sd: Tensor) -> Tensor:
        return add_diagonal(covariance, self.row_noise(sd)) if self._known is None else covariance + self._known
