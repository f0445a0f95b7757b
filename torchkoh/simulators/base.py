"""What the likelihood needs of a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from torchkoh.arrays import Array
from torchkoh.data.dataset import Dataset
from torchkoh.data.runs import Runs
from torchkoh.findings import Finding
from torchkoh.gp.basis.components import Basis
from torchkoh.gp.basis.field import BasisFunctions
from torchkoh.gp.field import Field, Sites
from torchkoh.model.caller import Caller
from torchkoh.parameters.slots import Slot

if TYPE_CHECKING:  # Type A needs no GPyTorch.
    from torchkoh.gp.surrogate import Training

Changes = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From values to the model's changes with a small step in each inferred parameter, (batch, outputs, inferred, nodes),
and their squared errors."""


@dataclass(frozen=True)
class Cost:
    """The numbers that one member of a batch holds, and the multiplications that it takes."""

    numbers: float = 0.0
    operations: float = 0.0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.numbers + other.numbers, self.operations + other.operations)


@dataclass(frozen=True)
class Prepared:
    """What was dear to find about a model, and serves again for other priors or other measured values.

    Attributes:
        caller: A way to call the function that was checked at the measured inputs.
        fit, fitted: How a surrogate is fitted, and the hyperparameters of a modular fit by name.
        kernel, logged: The kernel that leave-one-out chose, if it did, and the outputs whose logarithm is emulated.
    """

    caller: Caller | None = None
    fit: str | None = None
    fitted: Mapping[str, float] | None = None
    basis: Basis | None = None
    kernel: str | None = None
    logged: tuple[int, ...] = ()


class Response(NamedTuple):
    """The model at a batch of values, as a known part plus a Gaussian one. Either may be absent.

    Attributes:
        table: The known part at the measured inputs, (batch, outputs, rows).
        log_density: That of any runs which count as data.
    """

    table: Tensor | None
    field: Field | None
    log_density: Tensor | float = 0.0


class Simulator(ABC):
    """Maps inputs and values of the unknowns to a mean and a covariance.

    Attributes:
        parameters: Where its parameters stand among the unknowns.
        batched: Whether a batch costs far less than its members one by one.
        differentiable: Whether autograd through it is right.
        known: Whether it has a known part, which `at` gives.
        rank: How many runs a prediction is solved against.
        calls, microseconds: How often one member calls a function, and the time that this is known to take.
        slots: Those of its hyperparameters.
        functions: The fixed functions that span its error, if there are any.
        frozen: The runs' factorisation, if the same one serves every batch.
        findings: What the user should know before any run.
    """

    parameters: Slot
    prepared: Prepared
    batched = differentiable = True
    known, rank = False, 0
    calls, microseconds = 1, 0.0
    slots: Sequence[Slot] = ()
    functions: BasisFunctions | None = None
    frozen: "Training | None" = None
    findings: Sequence[Finding] = ()

    @abstractmethod
    def respond(self, values: Tensor) -> Response: ...

    def at(self, values: Tensor, inputs: Tensor) -> Tensor:
        """The known part at other inputs, (batch, outputs, n)."""
        raise NotImplementedError

    def changes(self, rows: Tensor, nodes: Sites, measured: Tensor) -> Changes:
        """For an orthogonal discrepancy, at nodes that stand in these rows and were `measured` (1, outputs, nodes)."""
        raise NotImplementedError

    def cost(self, blocks: Sequence[tuple[int, int]], trainings: int) -> Cost:
        """For blocks of so many sites and matrices, if hyperparameters are needed this many times."""
        return Cost()

    def check(self, values: Tensor, dataset: Dataset, variances: Array) -> list[Finding]:
        """Reasons to doubt it at posterior draws, beside noise of these variances (outputs, rows)."""
        return []

    def with_drawn_runs(self, values: Tensor, generator: np.random.Generator) -> Runs | None:
        """Runs drawn from its prior, if they count as data."""
        return None

    @property
    def first_error(self) -> Exception | None:
        """The first exception that was taken for a failure at one parameter set."""
        return None

    def one_run(self, doubts: list[str], pause: Callable[[], None]) -> AbstractContextManager[Any]:
        """Hold what a run needs until it ends. Reasons why values may have been wrong are added to `doubts`.

        `pause` is called between slow calls, and may end the run.
        """
        return nullcontext()
