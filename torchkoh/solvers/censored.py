"""Censored values among correlated Gaussian ones, by expectation propagation (Cunningham, Hennig and Lacoste-Julien
2011).

Each limit is replaced by a Gaussian measurement that, given all the others, leaves its value the mean and the variance
that the limit does. Where that holds for all, the likelihood's gradient is that of the Gaussian problem.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import LOG_TWO_PI, Array, as_index, as_tensor
from torchkoh.findings import Finding
from torchkoh.gp.buffers import lending
from torchkoh.observations.model import NoiseValues
from torchkoh.simulators.base import Cost
from torchkoh.solvers.base import Cavities, Conditional, Fields, Solution, Solver, with_stand_ins

_DAMPING = 0.75
"""The share of each update that is taken. All limits are updated at once, which undamped can oscillate."""
_TOLERANCE = 2e-3
"""The change in any value's mean, in its sds, at which a member stops. The likelihood's error is of its square."""
_MOST_UPDATES = 40
_LEAST_SHARE = 1e-6
"""Of a value's variance, that its limit is taken to remove and to leave."""


def _matched(means: Tensor, variances: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
    """The precision of each stand-in, and that times its distance from the limit."""
    sds = variances.sqrt()
    scores = (sides * means / sds).clamp_min(-1 / math.sqrt(_LEAST_SHARE))
    ratio = math.sqrt(2 / math.pi) / torch.special.erfcx(scores * -math.sqrt(0.5))
    removed = (ratio * (scores + ratio)).clamp(_LEAST_SHARE, 1 - _LEAST_SHARE)
    precision = removed / (variances * (1 - removed))
    return precision, precision * sides * sds * (scores + ratio / removed)


class CensoredSolver(Solver):
    """It wraps a Gaussian solver whose layout is one vector, without merged replicates."""

    def __init__(self, inner: Solver, sides: Array) -> None:
        self.inner, self.layout, own = inner, inner.layout, inner.layout.of_cells(sides)[0]
        self.rank, self.least_batch, self.width = inner.rank, inner.least_batch, inner.width
        self.cells = as_index(np.flatnonzero(own), inner.layout.measured.device)
        self.sides = as_tensor(own[own != 0], self.cells.device)
        parts = inner.approximation, "censored values are integrated out by expectation propagation"
        self.approximation = "; ".join(filter(None, parts))

    @torch.no_grad()
    def _stand_ins(self, cavities: Cavities, first: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Their shifts and variances, and the log of what their density must be multiplied by."""
        precision, pull = 1 / first, torch.zeros_like(first)
        means, variances = cavities(pull, first)
        moving = torch.ones_like(means[:, :1], dtype=torch.bool)
        for update in range(_MOST_UPDATES):
            share = moving * (_DAMPING if update else 1.0)
            precision, pull = (
                old + share * (new - old)
                for old, new in zip((precision, pull), _matched(means, variances, self.sides), strict=True)
            )
            before, (means, variances) = means, cavities(pull / precision, 1 / precision)
            moving = ((means - before).square() > _TOLERANCE**2 * variances).any(1, keepdim=True)
            if not moving.any():
                break
        shifts, total = pull / precision, variances + 1 / precision
        matched = -0.5 * ((shifts - means).square() / total + total.log() + LOG_TWO_PI)
        return shifts, 1 / precision, (torch.special.log_ndtr(self.sides * means / variances.sqrt()) - matched).sum(1)

    def solve(self, table: Tensor | None, fields: Fields, noise: NoiseValues) -> Solution:
        with torch.no_grad(), lending(None):
            cavities = self.inner.cavities(table, fields, noise, self.cells)
            first = self.layout.row_noise(noise.sd, noise.multipliers).expand(-1, -1, self.layout.measured.shape[-1])
            shifts, extra, correction = self._stand_ins(cavities, first[:, 0, self.cells])
        noise = with_stand_ins(noise, self.layout, self.cells, shifts, extra)
        return _CensoredSolution(self.inner.solve(table, fields, noise), noise, correction)

    def cost(self, matrices: int) -> Cost:
        inner, count = self.inner.cost(matrices), len(self.cells)
        return inner + Cost(
            inner.numbers, 3 * inner.operations + 10 * count**3 + 200 * min(inner.numbers, 50 * count**2)
        )

    def draws_through_covariance(self, names: Sequence[str]) -> bool:
        return self.inner.draws_through_covariance(names)

    def check(self, fields: Callable[[], Fields], noise_sd: Tensor) -> list[Finding]:
        return self.inner.check(fields, noise_sd)


class _CensoredSolution(Solution):
    def __init__(self, inner: Solution, noise: NoiseValues, correction: Tensor) -> None:
        assert noise.shifts is not None and noise.extra is not None
        self._inner, self._extra = inner, noise.extra
        self.residuals, self.log_density = (
            inner.residuals - noise.shifts.nan_to_num(0, 0, 0),
            inner.log_density + correction,
        )

    def condition(self, names: Sequence[str], inputs: Tensor) -> Conditional:
        return self._inner.condition(names, inputs)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        centres, scales = self._inner.leave_one_out()
        return centres, (scales.square() - self._extra).sqrt()

    def draw_fields(self, generator: np.random.Generator) -> Tensor | float:
        return self._inner.draw_fields(generator)
