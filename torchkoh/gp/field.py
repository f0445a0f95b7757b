"""A Gaussian process over the inputs, at one batch of values of the unknowns."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from torch import Tensor

from torchkoh.arrays import as_index
from torchkoh.data.points import GROUP_INDEX
from torchkoh.gp.algebra import inner, multiply, pick
from torchkoh.gp.buffers import lending
from torchkoh.gp.differences import PairwiseDifferences
from torchkoh.gp.hyperparameters import Hyperparameters

if TYPE_CHECKING:
    from torchkoh.gp.process import GaussianProcess

Remembered = TypeVar("Remembered")


class Sites:
    """Where a process is wanted: some outputs at some inputs. It remembers what does not change between batches.

    Args:
        inputs: Points (n, columns), as in `data.points`.
        outputs: Their indices, or None for all.
        cells: Indices (output, input) of single values to stack in one vector, where outputs are related. Without
            them, each output has a vector and a matrix of its own.
        lasting: Whether they serve a whole run, so that dear preparations pay.
    """

    def __init__(
        self,
        inputs: Tensor,
        outputs: Tensor | None = None,
        *,
        cells: tuple[Tensor, Tensor] | None = None,
        lasting: bool = False,
    ) -> None:
        self.inputs, self.outputs, self.cells, self.lasting = inputs, outputs, cells, lasting
        self._memory: dict[Hashable, Any] = {}

    @classmethod
    def stacked(cls, inputs: Tensor, outputs: int) -> "Sites":
        """Every output at every input, in one vector."""
        first, second = (as_index(index.ravel(), inputs.device) for index in np.indices((outputs, len(inputs))))
        return cls(inputs, cells=(first, second))

    def remember(self, key: Hashable, make: Callable[[], Remembered]) -> Remembered:
        if key not in self._memory:
            with lending(None):
                self._memory[key] = make()
        return self._memory[key]

    def leading(self, width: int) -> "Sites":
        """These sites by their first columns alone, which are those of a kernel."""
        if width == self.inputs.shape[1]:
            return self
        inputs = self.inputs[:, :width]
        return self.remember(
            ("leading", width), lambda: Sites(inputs.contiguous(), self.outputs, cells=self.cells, lasting=self.lasting)
        )

    @property
    def groups(self) -> Tensor:
        return self.remember("groups", lambda: self.inputs[:, GROUP_INDEX].long())

    def differences(self, points: Tensor) -> PairwiseDifferences:
        """From fixed points to these inputs."""
        return self.remember(points, lambda: PairwiseDifferences(points, self.inputs))

    def arrange(self, values: Tensor) -> Tensor:
        """Put (batch, outputs, n) values in the layout of these sites."""
        if self.cells is None:
            return values
        outputs, inputs = self.cells
        return values[:, outputs if values.shape[1] > 1 else 0 * outputs, inputs][:, None]


@dataclass(frozen=True)
class Projection:
    """A field at some sites.

    Attributes:
        mean: (batch, outputs, n), or None for zero.
        explained: A root (batch, outputs, rank, n) of the correlation that conditioning has taken from the prior's.
    """

    sites: Sites
    mean: Tensor | None = None
    explained: Tensor | None = None


class Field:
    """A process with zero mean that is conditioned on nothing. Subclasses change `project`.

    Attributes:
        white: Variance that only sites with the same inputs share, as a share of sd², (batch, outputs).
    """

    white: Tensor | None = None

    def __init__(self, process: "GaussianProcess", hyperparameters: Hyperparameters) -> None:
        self.process, self.hyperparameters = process, hyperparameters

    def project(self, sites: Sites) -> Projection:
        return Projection(sites)

    def _own(self, sites: Sites) -> Sites:
        return sites.leading(self.process.widths[0])

    def coincident(self, first: Sites, second: Sites) -> Tensor:
        return self._own(second).differences(self._own(first).inputs).coincident

    def envelope(self, sites: Sites) -> Tensor | None:
        """What multiplies the process at each site, (n,), if anything does."""
        envelope = self.process.envelope
        return None if envelope is None else sites.remember(envelope, lambda: envelope(sites.inputs))

    def prior_correlation(self, first: Sites, second: Sites) -> Tensor:
        length = pick(self.hyperparameters.lengths[0], first.outputs)
        correlation = self.process.input_kernel.between(self._own(second).differences(self._own(first).inputs), length)
        here, there = self.envelope(first), self.envelope(second)
        return correlation if here is None or there is None else correlation * (here[:, None] * there)

    def prior_diagonal(self, sites: Sites) -> Tensor:
        length, envelope = pick(self.hyperparameters.lengths[0], sites.outputs), self.envelope(sites)
        diagonal = self.process.input_kernel.diagonal(self._own(sites).inputs, length)
        return diagonal if envelope is None else diagonal * envelope.square()

    def correlation(self, first: Projection, second: Projection) -> Tensor:
        """The covariance in units of sd², (batch, outputs, n, m), in a new tensor."""
        correlation = self.prior_correlation(first.sites, second.sites)
        if self.white is not None:
            same = self.coincident(first.sites, second.sites)
            correlation = correlation + pick(self.white, first.sites.outputs)[..., None, None] * same
        if first.explained is not None and second.explained is not None:
            return inner(first.explained, second.explained).neg_().add_(correlation)
        return correlation

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        """The covariance in the layout of the sites and the user's units, in a new tensor."""
        correlation, task_kernel, own = self.correlation(first, second), self.process.task_kernel, self.hyperparameters
        if first.sites.cells is None or second.sites.cells is None:
            return multiply(correlation, task_kernel.variances(own.sd, first.sites.outputs)[..., None, None])
        (outputs, rows), (other_outputs, columns) = first.sites.cells, second.sites.cells
        members = outputs if correlation.shape[1] > 1 else 0 * outputs
        tasks = task_kernel.forward(outputs, other_outputs, sd=own.sd, task_cholesky=own.task_cholesky)
        return multiply(correlation[:, members, rows].index_select(2, columns), tasks)[:, None]

    def variance(self, projection: Projection) -> Tensor:
        """The diagonal of the covariance, in the layout of the sites."""
        sites = projection.sites
        share = self.prior_diagonal(sites)
        if projection.explained is not None:
            share = share - projection.explained.square().sum(-2)
        if self.white is not None:
            share = share + pick(self.white, sites.outputs)[..., None]
        variances = self.process.task_kernel.variances(self.hyperparameters.sd, sites.outputs)
        return sites.arrange(share * variances[..., None])
