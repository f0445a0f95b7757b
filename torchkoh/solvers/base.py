"""What the likelihood, the predictions and the checks need of a solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from torch import Tensor

from torchkoh.findings import Finding
from torchkoh.gp.field import Field
from torchkoh.simulators.base import Cost
from torchkoh.solvers.layout import Layout

Fields = Mapping[str, Field]
"""The Gaussian parts of the process: "model" for a surrogate, and "discrepancy"."""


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
        approximation: In words, if it makes one.
    """

    layout: Layout
    independent, rank, least_batch = False, 0, 1
    approximation: str | None = None

    @abstractmethod
    def solve(self, table: Tensor | None, fields: Fields, noise_sd: Tensor) -> Solution:
        """`table` is the known part of the model at all rows, if it has one."""

    @abstractmethod
    def cost(self, matrices: int) -> Cost:
        """If so many of its outputs need a covariance of their own; 0 if there are no fields."""

    def draws_through_covariance(self, names: Sequence[str]) -> bool:
        """Whether a joint draw of these fields needs a matrix over the new inputs."""
        return bool(names)

    def check(self, discrepancy: Callable[[], Field], noise_sd: Tensor) -> list[Finding]:
        """Reasons to doubt its approximation at a few posterior draws."""
        return []
