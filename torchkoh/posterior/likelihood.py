"""The one likelihood behind types A to D: a simulator, perhaps a discrepancy, and noise, over independent blocks.

Under a surrogate, the paper's joint density of runs and measurements is computed as that of the runs times that of
the measurements given the runs.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchkoh.observations.model import NoiseValues, ObservationModel
from torchkoh.parameters.slots import Slot
from torchkoh.simulators.base import Response, Simulator
from torchkoh.solvers.base import Fields, Solution, Solver

if TYPE_CHECKING:  # Type A needs no GPyTorch.
    from torchkoh.posterior.discrepancy import DiscrepancyTerm


class State(NamedTuple):
    """What the likelihood computes at a batch of values, with a solution for each solver. Predictions start here."""

    table: Tensor | None
    fields: Fields
    noise: NoiseValues
    solutions: list[Solution]
    log_density: Tensor


@dataclass(frozen=True)
class Likelihood:
    simulator: Simulator
    discrepancy: "DiscrepancyTerm | None"
    noise_sd: Slot
    solvers: list[Solver]
    observation: ObservationModel
    noise_length: Slot | None
    noise_variances: Slot | None
    log_jacobian: float

    def noise(self, values: Tensor, table: Tensor | None = None) -> NoiseValues:
        """Relative noise needs the model's `table` for its multipliers."""
        length, multipliers = (slot(values) if slot else None for slot in (self.noise_length, self.noise_variances))
        if self.observation.relative and table is not None:
            multipliers = self.observation.sizes(table).square() * (1 if multipliers is None else multipliers)
        return NoiseValues(self.noise_sd(values), length, multipliers)

    def fields(self, values: Tensor, response: Response | None = None) -> Fields:
        field = (response or self.simulator.respond(values)).field
        fields = {} if field is None else {"model": field}
        if self.discrepancy is not None:
            fields["discrepancy"] = self.discrepancy.field(values, self.noise_sd(values))
        return fields

    def state(self, values: Tensor) -> State:
        response = self.simulator.respond(values)
        fields, noise = self.fields(values, response), self.noise(values, response.table)
        solutions = [solver.solve(response.table, fields, noise) for solver in self.solvers]
        log_density = sum(
            (own.log_density for own in solutions),
            values.new_full((len(values),), self.log_jacobian) + response.log_density,
        )
        return State(response.table, fields, noise, solutions, log_density)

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
