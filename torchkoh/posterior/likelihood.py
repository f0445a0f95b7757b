"""The one likelihood behind types A to D: a mean, the covariances of some fields, and noise.

Under a surrogate, the paper's joint density of runs and measurements is computed as that of the runs times that of
the measurements given the runs.
"""

import math
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchkoh.gp.algebra import LOG_TWO_PI, factorise, solve_lower, student_log_height
from torchkoh.gp.field import Field, Projection
from torchkoh.model.calling import Caller
from torchkoh.posterior.blocks import Block
from torchkoh.posterior.noise import StatedNoise
from torchkoh.posterior.unknowns import Slot

if TYPE_CHECKING:
    from torchkoh.posterior.discrepancy_term import DiscrepancyTerm
    from torchkoh.posterior.surrogate_term import SurrogateTerm


@dataclass(frozen=True)
class ExactModel:
    """The user's function, with the measured inputs and the place of its parameters among the unknowns."""

    caller: Caller
    inputs: Tensor
    parameters: Slot

    def __call__(self, values: Tensor, inputs: Tensor | None = None) -> Tensor:
        """The outputs, (batch, outputs, n), at the measured inputs or at others."""
        return self.caller(self.inputs if inputs is None else inputs, self.parameters(values))


@dataclass(frozen=True)
class Solved:
    """One block of measurements at a batch of values.

    Attributes:
        projections: Each field at the block's sites.
        residuals: The measurements less their mean, (batch, outputs, rows).
        factor: The Cholesky factor of the covariance at the sites; None if the rows are independent.
        whitened: The sites' mean residuals solved against it, (batch, outputs, sites, 1).
    """

    projections: dict[str, Projection]
    residuals: Tensor
    log_density: Tensor
    factor: Tensor | None = None
    whitened: Tensor | None = None


@dataclass(frozen=True)
class State:
    """Everything that the likelihood computes at a batch of values. Predictions start from it.

    Attributes:
        fields: Keyed by "model" for a surrogate, and "discrepancy".
        table: The user's function at the measured inputs, (batch, outputs, rows), if there is no surrogate.
    """

    fields: dict[str, Field]
    table: Tensor | None
    noise_sd: Tensor
    solved: list[Solved]
    log_density: Tensor


@dataclass(frozen=True)
class Likelihood:
    """Exactly one of `exact` and `surrogate` is present."""

    blocks: list[Block]
    noise: StatedNoise
    noise_sd: Slot
    exact: ExactModel | None
    surrogate: "SurrogateTerm | None"
    discrepancy: "DiscrepancyTerm | None"

    def state(self, values: Tensor) -> State:
        fields: dict[str, Field] = {}
        log_density = values.new_zeros(len(values))
        if self.surrogate is not None:
            fields["model"] = field = self.surrogate.field(values)
            log_density = log_density + field.training.log_marginal
        if self.discrepancy is not None:
            fields["discrepancy"] = self.discrepancy.field(values)
        table, noise_sd = None if self.exact is None else self.exact(values), self.noise_sd(values)
        solved = [self._solve(block, fields, table, noise_sd) for block in self.blocks]
        return State(fields, table, noise_sd, solved, sum((part.log_density for part in solved), log_density))

    def row_noise(self, block: Block, residuals: Tensor, noise_sd: Tensor) -> Tensor:
        """The squared scale of each row's noise."""
        squares = block.row_noise(noise_sd)
        return squares * (block.measured - residuals).square() if self.noise.relative else squares

    def log_pointwise(self, block: Block, residuals: Tensor, noise_sd: Tensor) -> Tensor:
        """The log density of each residual, where they are independent noise."""
        squares, degrees = self.row_noise(block, residuals, noise_sd), self.noise.degrees
        misfit = residuals.square() / squares
        if degrees is None:
            return -0.5 * (misfit + squares.log() + LOG_TWO_PI)
        constant = student_log_height(degrees)
        return constant - 0.5 * (squares.log() + (degrees + 1) * (misfit / degrees).log1p())

    def _solve(self, block: Block, fields: dict[str, Field], table: Tensor | None, noise_sd: Tensor) -> Solved:
        projections = {name: field.project(block.sites) for name, field in fields.items()}
        if table is not None:
            residuals = block.measured - block.from_table(table)
        else:
            assert projections["model"].mean is not None
            residuals = block.measured - block.from_sites(block.sites.arrange(projections["model"].mean))
        if not fields and block.noise_factor is None:
            if self.noise.degrees is None and not self.noise.relative:
                return Solved({}, residuals, block.log_independent(residuals, noise_sd, len(block.rows)).sum(1))
            return Solved({}, residuals, self.log_pointwise(block, residuals, noise_sd).sum((1, 2)))
        means, log_scatter = block.merge(residuals, noise_sd)
        parts = [fields[name].covariance(part, part) for name, part in projections.items()]
        factorised = block.noise_factor
        if parts:
            factorised = factorise(block.with_noise(reduce(torch.add, parts), noise_sd), overwrite=True)
        assert factorised is not None
        factor, half_log_determinant = factorised
        whitened = solve_lower(factor, means[..., None])
        each = -0.5 * (whitened.square().sum((-2, -1)) + means.shape[-1] * LOG_TWO_PI) - half_log_determinant
        return Solved(projections, residuals, each.sum(1) + log_scatter, factor, whitened)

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
        if state.table is not None:
            for part in state.solved:
                model_failed = model_failed | ~part.residuals.sum((1, 2)).isfinite()
        return state.log_density.where(usable, -math.inf), model_failed
