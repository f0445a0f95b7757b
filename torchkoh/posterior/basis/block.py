"""The measurements of a curve, rotated once so that all that depends on the unknowns lies in a few rows."""

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import as_array, as_index, as_tensor
from torchkoh.gp.basis.field import BasisFunctions
from torchkoh.gp.field import Sites
from torchkoh.posterior.basis.knots import choose_knots
from torchkoh.posterior.problem import Problem
from torchkoh.posterior.stacked import StackedBlock


class BasisBlock(StackedBlock):
    """Each output's values, divided by their noise factors, on orthonormal axes that span the knots and the basis.

    Outputs with fewer values than the longest are padded with zeros, which `freedom` takes out again.

    Attributes:
        knots: Where the discrepancy is computed; None if there is none.
        spreading: From the knots to the distinct measured inputs, (sites, knots).
        padded: Indices (output, place) of each measured value among the padded ones.
        row_sds: The fixed factor of each value's noise sd, (values,).
        white: The basis's white variance, (outputs,), where it is not already in `row_sds`.
        axes: (outputs, places, reduced).
        knot_rows: The knots on the first axes, (outputs, head, knots). They have no part in the others.
        basis_rows: The basis on the axes, (outputs, reduced, rank).
        reduced, outside: The values less the mean curve: on the axes, and what those leave (outputs, places).
        freedom: The number of each output's values less that of the axes.
    """

    def __init__(self, problem: Problem, functions: BasisFunctions, device: torch.device) -> None:
        super().__init__(problem.measurements, problem.noise, device)
        assert self.sites.cells is not None and self.factors is not None
        outputs, sites = self.sites.cells
        counts = np.bincount(self.places[1][0], minlength=len(self.outputs))
        self.padded = outputs, as_index(np.concatenate([np.arange(count) for count in counts]), device)
        self._shape = (len(counts), int(counts.max()))
        # An sd from a column is never scaled, so the white variance can join it. Other outputs have factors of 1.
        by_column = as_tensor([isinstance(sd, str) for sd in problem.noise.sds], device)
        white = functions.white.reshape(-1)
        self.row_sds = (self.factors[0, 0] + (white * by_column)[outputs]).sqrt()
        self.white = white * (1 - by_column)
        mean, basis = functions.at(self.sites)
        self.knots, self.spreading = None, self.measured.new_zeros((len(self.sites.inputs), 0))
        if problem.discrepancy is not None:
            knots, spreading = choose_knots(as_array(self.sites.inputs))
            self.knots, self.spreading = Sites(as_tensor(knots, device), lasting=True), as_tensor(spreading, device)
        count = self.spreading.shape[1]
        self.axes, rows = torch.linalg.qr(self._pad(torch.cat([self.spreading[sites], basis[:, outputs, sites].T], 1)))
        self.knot_rows, self.basis_rows = rows[:, :count, :count].contiguous(), rows[..., count:].contiguous()
        centred = self._pad((self.measured[0, 0] - mean[outputs, sites])[:, None])
        self.reduced = (self.axes.mT @ centred)[..., 0]
        self.outside = (centred - self.axes @ self.reduced[..., None])[..., 0]
        self.scatter = self.outside.square().sum(1)
        self.freedom = as_tensor(counts - self.axes.shape[-1], device)
        self.log_row_sds = self.row_sds.log().sum()

    def _pad(self, columns: Tensor) -> Tensor:
        padded = columns.new_zeros((*self._shape, columns.shape[1]))
        padded[self.padded] = columns / self.row_sds[:, None]
        return padded
