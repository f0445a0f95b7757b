"""A Gaussian process over the inputs, at one batch of values of the unknowns."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from torch import Tensor

from torchkoh.gp.algebra import multiply, pick
from torchkoh.gp.separation import Separation

if TYPE_CHECKING:
    from torchkoh.gp.process import GaussianProcess

Remembered = TypeVar("Remembered")


@dataclass(frozen=True)
class Hyperparameters:
    """A batch of hyperparameters.

    Attributes:
        lengths: Length scales (batch, outputs, d) for each factor of the kernel: the inputs, then the parameters.
        sd: The amplitude, (batch, outputs).
        nugget: The variance of each run about the process as a share of sd², (batch, outputs).
    """

    lengths: tuple[Tensor, ...]
    sd: Tensor
    nugget: Tensor | None = None


class Sites:
    """Where a process is wanted: some outputs at some inputs. It remembers what does not change between batches.

    Args:
        inputs: (n, d).
        outputs: Their indices, or None for all.
        lasting: Whether they serve a whole run, so that dear preparations pay.
    """

    def __init__(self, inputs: Tensor, outputs: Tensor | None = None, *, lasting: bool = False) -> None:
        self.inputs, self.outputs, self.lasting = inputs, outputs, lasting
        self._memory: dict[Hashable, Any] = {}

    def remember(self, key: Hashable, make: Callable[[], Remembered]) -> Remembered:
        if key not in self._memory:
            self._memory[key] = make()
        return self._memory[key]

    def separation(self, points: Tensor) -> Separation:
        """From fixed points to these inputs."""
        return self.remember(points, lambda: Separation(points, self.inputs))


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

    def prior_correlation(self, first: Sites, second: Sites) -> Tensor:
        length = pick(self.hyperparameters.lengths[0], first.outputs)
        return self.process.input_kernel.between(second.separation(first.inputs), length)

    def prior_diagonal(self, sites: Sites) -> Tensor:
        return self.process.input_kernel.diagonal(sites.inputs, pick(self.hyperparameters.lengths[0], sites.outputs))

    def correlation(self, first: Projection, second: Projection) -> Tensor:
        """The covariance in units of sd², (batch, outputs, n, m), in a new tensor."""
        correlation = self.prior_correlation(first.sites, second.sites)
        if self.white is not None:
            same = second.sites.separation(first.sites.inputs).coincident
            correlation = correlation + pick(self.white, first.sites.outputs)[..., None, None] * same
        if first.explained is not None and second.explained is not None:
            explained = first.explained.mT @ second.explained
            return explained.neg_().add_(correlation)
        return correlation

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        """The covariance in the user's units, in a new tensor."""
        sd = pick(self.hyperparameters.sd, first.sites.outputs)
        return multiply(self.correlation(first, second), self.process.task_kernel.variances(sd))

    def variance(self, projection: Projection) -> Tensor:
        """The diagonal of the covariance, (batch, outputs, n)."""
        sites = projection.sites
        share = self.prior_diagonal(sites)
        if projection.explained is not None:
            share = share - projection.explained.square().sum(-2)
        if self.white is not None:
            share = share + pick(self.white, sites.outputs)[..., None]
        return share * pick(self.hyperparameters.sd, sites.outputs).square()[..., None]
