"""Measurements that are independent given the unknowns: a known model, and noise of any shape."""

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_tensor
from torchkoh.gp.buffers import buffer
from torchkoh.observations.distributions import log_density
from torchkoh.observations.model import NoiseValues, ObservationModel
from torchkoh.simulators.base import Cost
from torchkoh.solvers.base import Fields, Solution, Solver
from torchkoh.solvers.layout import OutputLayout


class DiagonalSolver(Solver):
    independent = True
    layout: OutputLayout

    def __init__(self, layout: OutputLayout, observation: ObservationModel, sides: Array | None) -> None:
        self.layout, self.observation = layout, observation
        self.sides = None if sides is None else as_tensor(layout.of_cells(sides), layout.measured.device)

    def solve(self, table: Tensor | None, fields: Fields, noise: NoiseValues) -> Solution:
        assert table is not None and not fields
        return _DiagonalSolution(self, self.layout.from_table(table), noise)

    def cost(self, matrices: int) -> Cost:
        return Cost(self.layout.measured.numel())


class _DiagonalSolution(Solution):
    def __init__(self, solver: DiagonalSolver, signal: Tensor, noise: NoiseValues) -> None:
        self._solver, self._signal, self._noise = solver, signal, noise
        self.residuals = torch.sub(solver.layout.measured, signal, out=buffer(signal))
        if solver.observation.plain and solver.sides is None:
            self.log_density = solver.layout.log_independent(self.residuals, noise.sd, signal.shape[-1]).sum(1)
        else:
            scales, distribution = self.leave_one_out()[1], solver.observation.distribution
            self.log_density = log_density(distribution, self.residuals, scales, solver.sides).sum((1, 2))

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        return self._signal, self._solver.layout.row_noise(self._noise.sd, self._noise.multipliers).sqrt()

    def draw_fields(self, generator: np.random.Generator) -> float:
        return 0.0
