"""A problem made ready to evaluate on a device."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchkoh.arrays import as_index, as_tensor
from torchkoh.errors import InputError, listing, suggestion
from torchkoh.model.calling import Caller
from torchkoh.model.probing import choose_caller
from torchkoh.posterior.basis.block import BasisBlock
from torchkoh.posterior.basis.likelihood import BasisLikelihood
from torchkoh.posterior.blocks import Block, cut_into_blocks
from torchkoh.posterior.likelihood import ExactModel, Likelihood
from torchkoh.posterior.problem import Problem
from torchkoh.posterior.sizing import require_memory, workload_of
from torchkoh.posterior.space import Space
from torchkoh.posterior.stacked import StackedBlock
from torchkoh.posterior.unknowns import Slot, Unknowns

if TYPE_CHECKING:
    from torchkoh.posterior.surrogate_term import SurrogateTerm


class Posterior:
    """The space of the unknowns and their likelihood.

    Args:
        fitted: The hyperparameters of an earlier modular fit to the same runs.
        caller: A way to call the model that was checked at the same inputs.
        earlier: The surrogate of an earlier posterior with the same runs, whose basis is reused.

    Attributes:
        notes: Warnings about how the model has to be called.
        stored: The record from which it was restored, if it was.
        lacking: The code that a restored posterior needs for predictions and was not given, with the remedy.
    """

    def __init__(
        self,
        problem: Problem,
        device: torch.device,
        *,
        fitted: Mapping[str, float] | None = None,
        caller: Caller | None = None,
        earlier: "SurrogateTerm | None" = None,
    ) -> None:
        self.problem, self.device, model = problem, device, problem.model
        self.notes: list[str] = []
        self.stored: dict[str, Any] | None = None
        self.lacking: str | None = None
        unknowns, exact, surrogate, discrepancy = Unknowns(), None, None, None
        parameters = [unknowns.entry(name, stated) for name, stated in model.parameters.items()]
        if problem.surrogate is None:
            inputs = as_tensor(problem.measurements.inputs, device)
            if caller is None:
                caller, self.notes = choose_caller(model, inputs)
            exact = ExactModel(caller, inputs, Slot(parameters, device, per_output=False))
        require_memory(problem, device)
        if problem.type != "A":
            from torchkoh.posterior.basis.term import BasisTerm  # Type A needs no GPyTorch.
            from torchkoh.posterior.discrepancy_term import DiscrepancyTerm
            from torchkoh.posterior.surrogate_term import SurrogateTerm

            basis = BasisTerm(problem, unknowns, device, fitted, earlier) if problem.basis else None
            surrogate = basis or (SurrogateTerm(problem, unknowns, device, fitted) if problem.surrogate else None)
            discrepancy = DiscrepancyTerm(problem, unknowns, device) if problem.discrepancy else None
        noise_sd = problem.noise.slot(model.outputs, problem.scales.outputs, unknowns, device)
        if discrepancy is not None:
            discrepancy.follow(exact or surrogate, noise_sd)
        if problem.low_rank:
            assert basis is not None
            blocks: list[Block] = [BasisBlock(problem, basis.functions, device)]
        elif problem.stacked:
            blocks = [StackedBlock(problem.measurements, problem.noise, device)]
        else:
            blocks = cut_into_blocks(problem.measurements, problem.noise.factors, device, merge=problem.type != "A")
        self.space = Space(unknowns.priors, device)
        kind = BasisLikelihood if problem.low_rank else Likelihood
        self.likelihood = kind(blocks, problem.noise, noise_sd, exact, surrogate, discrepancy)
        self.workload = workload_of(self.likelihood, device)

    @property
    def differentiable(self) -> bool:
        exact = self.likelihood.exact
        return exact is None or exact.parameters.fixed or exact.caller.differentiable

    @property
    def evaluable(self) -> bool:
        return self.lacking is None

    def with_problem(self, problem: Problem) -> "Posterior":
        """The posterior for other priors or other measured values, without probing the model or refitting."""
        exact, surrogate = self.likelihood.exact, self.likelihood.surrogate
        same = problem.runs is self.problem.runs and problem.surrogate is self.problem.surrogate
        fitted = surrogate.fitted if surrogate and same else None
        caller, earlier = exact.caller if exact else None, surrogate if same else None
        return Posterior(problem, self.device, fitted=fitted, caller=caller, earlier=earlier)

    def log_likelihood(self, values: Tensor) -> Tensor:
        """Map values (batch, unknowns) in the user's units to log densities, a part at a time.

        The covariances see only the squares of sds and lengths, so negative ones are rejected here.
        """
        if not len(values):
            return values.sum(1)
        signed = (*self.problem.model.parameters, *(name for name in self.space.names if "correlation[" in name))
        scales = [index for index, name in enumerate(self.space.names) if name not in signed]
        negative = (values[:, as_index(scales, self.device)] < 0).any(1)
        densities = torch.cat([self.likelihood(part)[0] for part in values.split(self.workload.batch)])
        return densities.masked_fill(negative, -math.inf)

    def stack(self, values: Mapping[str, Any]) -> tuple[Tensor, torch.Size]:
        """Turn a mapping from names to scalars or batches into (batch, unknowns), and return the batch's shape."""
        names = self.space.names
        if not hasattr(values, "keys"):
            raise InputError(f"The values must be a mapping from each of {listing(names)} to a number or a batch.")
        given = list(values.keys())
        for name in given:
            if name not in names:
                raise InputError(
                    f"{name!r} is not inferred; the unknowns are {listing(names)}.{suggestion(name, names)}"
                )
        if missing := [name for name in names if name not in given]:
            raise InputError(f"No value is given for {listing(missing)}. Give one for each of {listing(names)}.")
        try:
            columns = torch.broadcast_tensors(*(as_tensor(values[name], self.device) for name in names))
        except (RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"The values must be numbers, or batches of one shape: {error}") from None
        if not columns:
            return torch.zeros((1, 0), dtype=torch.float64, device=self.device), torch.Size()
        return torch.stack(columns, -1).reshape(-1, len(names)), columns[0].shape
