"""The one likelihood behind types A to D: a simulator, perhaps a discrepancy, and noise, over independent blocks.

Under a surrogate, the paper's joint density of runs and measurements is computed as that of the runs times that of
the measurements given the runs.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchkoh.parameters.space import Slot
from torchkoh.posterior.problem import Problem
from torchkoh.simulators.base import Simulator
from torchkoh.solvers.base import Fields, Solution, Solver
from torchkoh.solvers.dense import DenseSolver
from torchkoh.solvers.diagonal import DiagonalSolver
from torchkoh.solvers.layout import StackedLayout, output_layouts
from torchkoh.solvers.low_rank import LowRankSolver

if TYPE_CHECKING:  # Type A needs no GPyTorch.
    from torchkoh.posterior.discrepancy import DiscrepancyTerm


def choose_solvers(problem: Problem, simulator: Simulator, device: torch.device) -> list[Solver]:
    """A solver for each block of measurements. This is the only place where one is chosen."""
    dataset, observation, biased = problem.dataset, problem.observation, problem.discrepancy is not None
    if problem.stacked:
        layout = StackedLayout(dataset, observation.factors, device)
        if problem.low_rank and simulator.functions is not None:
            return [LowRankSolver(layout, observation, simulator.functions, problem.numerics, discrepancy=biased)]
        return [DenseSolver(layout, observation.covariance)]
    layouts = output_layouts(dataset, observation.factors, device, merge=problem.type != "A")
    return [DiagonalSolver(own, observation) if problem.type == "A" else DenseSolver(own) for own in layouts]


class State(NamedTuple):
    """What the likelihood computes at a batch of values, with a solution for each solver. Predictions start here."""

    table: Tensor | None
    fields: Fields
    noise_sd: Tensor
    solutions: list[Solution]
    log_density: Tensor


@dataclass(frozen=True)
class Likelihood:
    simulator: Simulator
    discrepancy: "DiscrepancyTerm | None"
    noise_sd: Slot
    solvers: list[Solver]

    def state(self, values: Tensor) -> State:
        response, noise_sd = self.simulator.respond(values), self.noise_sd(values)
        fields = {} if response.field is None else {"model": response.field}
        if self.discrepancy is not None:
            fields["discrepancy"] = self.discrepancy.field(values, noise_sd)
        solutions = [solver.solve(response.table, fields, noise_sd) for solver in self.solvers]
        log_density = sum((own.log_density for own in solutions), values.new_zeros(len(values)) + response.log_density)
        return State(response.table, fields, noise_sd, solutions, log_density)

    def __call__(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log density (batch,), minus infinity where it failed, and where the model was the cause.

        A member that fails has a zero gradient, and leaves the others' as they are.
        """
        values = values.clone() if values.requires_grad else values
        state = self.state(values)
        usable = state.log_density.isfinite()
        if values.requires_grad:
            values.register_hook(lambda gradient: None if gradient is None else gradient.where(usable[:, None], 0))
        model_failed = torch.zeros_like(usable)
        for solution in state.solutions if state.table is not None else ():
            model_failed = model_failed | ~solution.residuals.sum((1, 2)).isfinite()
        return state.log_density.where(usable, -math.inf), model_failed
