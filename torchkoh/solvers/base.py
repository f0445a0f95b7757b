"""What the likelihood, the predictions and the checks need of a solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from torch import Tensor

from torchkoh.findings import Finding
from torchkoh.gp.field import Field
from torchkoh.observations.model import NoiseValues
from torchkoh.simulators.base import Cost
from torchkoh.solvers.layout import Layout

Fields = Mapping[str, Field]
"""The Gaussian parts of the process: "model" for a surrogate, and "discrepancy"."""


Cavities = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From the shifts and extra variances (batch, cells) of some values, to the mean of each less its measured value and
its variance, given all the others."""


def with_stand_ins(noise: NoiseValues, layout: Layout, cells: Tensor, shifts: Tensor, extra: Tensor) -> NoiseValues:
    whole = shifts.new_zeros((len(shifts), *layout.measured.shape[1:]))
    return noise._replace(
        shifts=whole.index_copy(2, cells, shifts[:, None]), extra=whole.index_copy(2, cells, extra[:, None])
    )


def residuals_of(
    layout: Layout, table: Tensor | None, noise: NoiseValues, means: Iterable[Tensor | None]
) -> tuple[Tensor, Tensor]:
    """The values that are solved for, and those less the known part of the model and the fields' means at the sites."""
    measured = layout.measured if noise.shifts is None else layout.measured + noise.shifts
    residuals = measured if table is None else measured - layout.from_table(table)
    for mean in means:
        if mean is not None:
            residuals = residuals - layout.from_sites(layout.sites.arrange(mean))
    return measured, residuals


class Conditional(ABC):
    """The sum of some fields at new inputs, given a block of measurements.

    Attributes:
        mean: (batch, outputs, n).
    """

    mean: Tensor

    @abstractmethod
    def variance(self) -> Tensor:
        """Shaped to broadcast with the mean."""

    @abstractmethod
    def covariance(self) -> Tensor:
        """For each output (batch, outputs, n, n), or between all of them (batch, 1, outputs · n, outputs · n)."""

    @abstractmethod
    def draw(self, count: int, generator: np.random.Generator) -> Tensor:
        """One joint draw for each of the `count` members, shaped as the mean."""

    @abstractmethod
    def field_errors(self) -> dict[str, Tensor]:
        """The parts of the variance that each field causes. The rest comes from the measurements' noise."""


class Solution(ABC):
    """One block of measurements at a batch of values.

    Attributes:
        residuals: The measurements less their mean, in the block's layout.
        log_density: (batch,); NaN where it could not be computed.
    """

    residuals: Tensor
    log_density: Tensor

    def condition(self, names: Sequence[str], inputs: Tensor) -> Conditional:
        """Predict the sum of these fields. A solver that takes no fields is never asked."""
        raise NotImplementedError

    @abstractmethod
    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The centre and the scale of each measured value given all the others."""

    @abstractmethod
    def draw_fields(self, generator: np.random.Generator) -> Tensor | float:
        """The fields about their mean at the measured values, drawn from the covariance that the density uses."""


class Solver(ABC):
    """The density of one block of measurements, for one structure of their covariance.

    Attributes:
        independent: Whether the values are independent given the unknowns.
        rank: How many rows a prediction is solved against.
        least_batch: The batch below which its many small operations cost more than leaving the cache does.
        width: How many new inputs are best conditioned on the measurements at once.
        approximation: In words, if it makes one.
    """

    layout: Layout
    independent, rank, least_batch, width = False, 0, 1, 512
    approximation: str | None = None

    @abstractmethod
    def solve(self, table: Tensor | None, fields: Fields, noise: NoiseValues) -> Solution:
        """`table` is the known part of the model at all rows, if it has one."""

    def cavities(self, table: Tensor | None, fields: Fields, noise: NoiseValues, cells: Tensor) -> "Cavities":
        """For a layout of one vector, and these places in it."""

        def given_the_others(shifts: Tensor, extra: Tensor) -> tuple[Tensor, Tensor]:
            solution = self.solve(table, fields, with_stand_ins(noise, self.layout, cells, shifts, extra))
            centres, scales = (part[:, 0, cells] for part in solution.leave_one_out())
            return centres - self.layout.measured[:, 0, cells], scales.square() - extra

        return given_the_others

    @abstractmethod
    def cost(self, matrices: int) -> Cost:
        """If so many of its outputs need a covariance of their own; 0 if there are no fields."""

    def draws_through_covariance(self, names: Sequence[str]) -> bool:
        """Whether a joint draw of these fields needs a matrix over the new inputs."""
        return bool(names)

    def check(self, fields: Callable[[], Fields], noise_sd: Tensor) -> list[Finding]:
        """Reasons to doubt its approximation at a few posterior draws."""
        return []
