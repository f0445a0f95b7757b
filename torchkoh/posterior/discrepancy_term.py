"""The discrepancy as a term of the likelihood: from values of the unknowns to a field."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_index, as_tensor
from torchkoh.gp.field import Field, Sites
from torchkoh.gp.orthogonal import OrthogonalField
from torchkoh.gp.process import DiscrepancyGP
from torchkoh.gp.scaled import ScaledField
from torchkoh.posterior import defaults
from torchkoh.posterior.blocks import distinct_rows
from torchkoh.posterior.hyperpriors import HyperparameterSlots, Hyperpriors
from torchkoh.posterior.likelihood import ExactModel
from torchkoh.posterior.model_changes import FunctionChanges, SurrogateChanges
from torchkoh.posterior.problem import Problem
from torchkoh.posterior.surrogate_term import SurrogateTerm
from torchkoh.posterior.unknowns import Slot, Unknowns
from torchkoh.priors import Prior


def _measure(problem: Problem) -> tuple[Array, Array]:
    """A row for each distinct measured input, and their weights in least squares at a noise sd of 1, by output."""
    present = ~np.isnan(problem.measurements.outputs)
    rows = np.flatnonzero(present.any(1))
    first, member = distinct_rows(problem.measurements.inputs[rows])
    precisions = np.where(present, problem.noise.factors, np.inf)[rows] ** -2.0
    return rows[first], np.array([np.bincount(member, column, len(first)) for column in precisions.T])


def _penalties(weights: Array, scaling: float | None) -> Array:
    """Share out each output's scaling among its nodes. Outputs that are all alike keep one row."""
    totals = weights.sum(1, keepdims=True)
    scalings = (weights > 0).sum(1, keepdims=True) / 2 if scaling is None else scaling
    penalties = scalings * weights / np.where(totals > 0, totals, 1)
    return penalties[:1] if (penalties == penalties[0]).all() else penalties


class DiscrepancyTerm:
    """The difference between the real process and the model.

    Attributes:
        nodes: The distinct measured inputs, over which a scaled or orthogonal discrepancy is summed.
        directions: How many parameters it is orthogonal to.
    """

    def __init__(self, problem: Problem, unknowns: Unknowns, device: torch.device) -> None:
        settings, model, scales = problem.discrepancy, problem.model, problem.scales
        assert settings is not None
        priors = Hyperpriors(settings, model.outputs, unknowns, device, standardize=problem.standardize)
        default = partial(defaults.discrepancy_length, dimension=len(model.inputs))
        length = priors.lengths("length", model.inputs, scales.inputs, default)
        sd = priors.sds(scales.outputs, defaults.discrepancy_sd)
        self.slots = HyperparameterSlots((length,), sd, None, priors.correlations())
        priors.check_keys()
        self.process = DiscrepancyGP(settings.kernel, len(model.inputs), device)
        self.kind, self._problem = settings.kind, problem
        inferred = sum(isinstance(stated, Prior) for stated in model.parameters.values())
        self.directions = inferred if self.kind == "orthogonal" else 0
        if self.kind != "gp":
            rows, weights = _measure(problem)
            self._rows, self.nodes = as_index(rows, device), Sites(as_tensor(problem.measurements.inputs[rows], device))
            weights = _penalties(weights, settings.scaling) if self.kind == "scaled" else weights
            self._weights = as_tensor(weights[None], device)

    def follow(self, model: ExactModel | SurrogateTerm | None, noise_sd: Slot) -> None:
        """Give an orthogonal discrepancy the model whose gradient it needs, and the noise that weighs the outputs."""
        if not self.directions:
            return
        assert model is not None
        self._noise_sd = noise_sd
        self._changes: FunctionChanges | SurrogateChanges
        if isinstance(model, ExactModel):
            self._changes = FunctionChanges(self._problem, model, self._rows, self._weights > 0)
        else:
            self._changes = SurrogateChanges(self._problem, model, self.nodes)

    def field(self, values: Tensor) -> Field:
        hyperparameters = self.slots(values)
        if self.kind == "scaled":
            return ScaledField(self.process, hyperparameters, self.nodes, self._weights)
        if not self.directions:
            return self.process.given(hyperparameters)
        noise_sd = self._noise_sd(values)
        weights = self._weights if noise_sd.shape[1] == 1 else self._weights / noise_sd.square()[..., None]
        return OrthogonalField(self.process, hyperparameters, self.nodes, weights, *self._changes(values))
