"""Measurements that are independent given the unknowns: a known model, and noise of any shape."""

import numpy as np
import torch
from torch import Tensor

from torchkoh.gp.buffers import buffer
from torchkoh.observations.model import ObservationModel
from torchkoh.simulators.base import Cost
from torchkoh.solvers.base import Fields, Solution, Solver
from torchkoh.solvers.layout import OutputLayout


class DiagonalSolver(Solver):
    independent = True
    layout: OutputLayout

    def __init__(self, layout: OutputLayout, observation: ObservationModel) -> None:
        self.layout, self.observation = layout, observation

    def solve(self, table: Tensor | None, fields: Fields, noise_sd: Tensor) -> Solution:
        assert table is not None and not fields
        return _DiagonalSolution(self, self.layout.from_table(table), noise_sd)

    def cost(self, matrices: int) -> Cost:
        return Cost(self.layout.measured.numel())


class _DiagonalSolution(Solution):
    def __init__(self, solver: DiagonalSolver, signal: Tensor, noise_sd: Tensor) -> None:
        self._solver, self._signal, self._noise_sd = solver, signal, noise_sd
        self.residuals = torch.sub(solver.layout.measured, signal, out=buffer(signal))
        if solver.observation.plain:
            self.log_density = solver.layout.log_independent(self.residuals, noise_sd, signal.shape[-1]).sum(1)
        else:
            self.log_density = solver.observation.log_density(self.residuals, self.leave_one_out()[1]).sum((1, 2))

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        fixed = self._solver.layout.row_noise(self._noise_sd).sqrt()
        return self._signal, self._solver.observation.scales(fixed, self._signal)

    def draw_fields(self, generator: np.random.Generator) -> float:
        return 0.0
