"""A basis surrogate as a term of the likelihood: a modular surrogate for the weights, times fixed functions."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.data.observations import Measurements, Runs
from torchkoh.gp.basis.components import Basis, find_basis
from torchkoh.gp.basis.curves import Curves, curves_of
from torchkoh.gp.basis.field import BasisField, BasisFunctions
from torchkoh.gp.field import Sites
from torchkoh.posterior.basis.knots import knots_note
from torchkoh.posterior.problem import Problem, scales_of
from torchkoh.posterior.surrogate_term import SurrogateTerm
from torchkoh.posterior.unknowns import Unknowns


class BasisTerm(SurrogateTerm):
    """The inherited process, training and slots are those of the weights. `field` is that of the curves.

    Args:
        earlier: A term for the same runs and settings, whose basis is reused.

    Attributes:
        weights_problem: The surrogate of the weights, as that of a model without inputs.
    """

    curves: Curves
    basis: Basis

    def __init__(
        self,
        problem: Problem,
        unknowns: Unknowns,
        device: torch.device,
        fitted: Mapping[str, float] | None = None,
        earlier: SurrogateTerm | None = None,
    ) -> None:
        settings, runs = problem.surrogate, problem.runs
        assert settings is not None and runs is not None
        self.curves = earlier.curves if isinstance(earlier, BasisTerm) else curves_of(runs)
        self.basis = earlier.basis if isinstance(earlier, BasisTerm) else find_basis(self.curves, settings.components)
        self.functions, weights = BasisFunctions(self.basis, self.curves.grid, device), self.basis.weights
        own_runs = Runs(np.zeros((len(weights), 0)), self.curves.parameters, weights, runs.varied)
        stand_in = Measurements(np.zeros((1, 0)), weights[:1])
        self.weights_problem = replace(
            problem,
            model=problem.model._with(inputs=(), outputs=tuple(f"weight{k + 1}" for k in range(weights.shape[1]))),
            measurements=stand_in,
            runs=own_runs,
            surrogate=replace(settings, outputs="independent", fit="modular", components=None),
            standardize=True,
            scales=scales_of(stand_in, own_runs, standardize=True),
        )
        super().__init__(self.weights_problem, unknowns, device, fitted)
        self._nowhere, self._knots_note = Sites(as_tensor(stand_in.inputs, device), lasting=True), knots_note(problem)

    @property
    def description(self) -> str:
        basis = self.basis
        own = (
            f"{basis.components} principal component(s) hold {basis.share:.4%} of the variance of "
            f"{len(basis.weights):,} curves of {basis.mean.size:,} values, and the truncation error has "
            f"{basis.functions.shape[-1] - basis.components} direction(s)"
        )
        return "; ".join(filter(None, (super().description, own, self._knots_note)))

    def field(self, values: Tensor) -> BasisField:  # type: ignore[override]
        return BasisField(self.functions, super().field(values), self._nowhere)

    def left_out_curves(self) -> tuple[Array, Array]:
        """Each run less its prediction from the others' weights, and its variance, (curves, outputs, points)."""
        assert self.frozen is not None
        basis, count = self.basis, self.basis.components
        errors, variances = (as_array(part[0].T) for part in self.process.leave_one_out(self.frozen))
        components, directions = basis.functions[..., :count], basis.functions[..., count:]
        predicted = basis.mean + np.tensordot(basis.weights - errors, components, (1, 2))
        truncation = np.square(directions).sum(-1) + basis.white[:, None]
        return self.curves.values - predicted, np.tensordot(variances, components**2, (1, 2)) + truncation
