"""The surrogate as a term of the likelihood: from values of the unknowns to a field."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import as_tensor
from torchkoh.data.scaling import extent
from torchkoh.errors import InputError
from torchkoh.gp.anchors import AnchoredField, find_anchors
from torchkoh.gp.inducing import through_inducing_points
from torchkoh.gp.surrogate import SurrogateField, SurrogateGP, Training
from torchkoh.posterior import defaults
from torchkoh.posterior.blocks import distinct_rows
from torchkoh.posterior.fitting import fit_to_runs
from torchkoh.posterior.hyperpriors import HyperparameterSlots, Hyperpriors
from torchkoh.posterior.problem import Problem
from torchkoh.posterior.unknowns import Slot, Unknowns

_MOST_JOINT_NUMBERS = 8000
"""In the covariances of one evaluation: about 90 rows for one output, or 60 for two."""
_MOST_JOINT_HYPERPARAMETERS = 10


def _surrogate_slots(problem: Problem, fit: str, unknowns: Unknowns, device: torch.device) -> HyperparameterSlots:
    settings, runs, model = problem.surrogate, problem.runs, problem.model
    assert settings is not None and runs is not None
    priors = Hyperpriors(settings, model.outputs, unknowns, device, standardize=problem.standardize)
    default = partial(defaults.surrogate_length, dimension=len(model.inputs) + len(runs.varied))
    lengths = (
        priors.lengths("length_x", model.inputs, extent(runs.inputs), default),
        priors.lengths("length_theta", runs.varied, extent(runs.parameters), default),
    )
    sd = priors.sds(problem.scales.run_outputs, defaults.surrogate_sd)
    if settings.nugget == "learned" or (settings.nugget is None and fit == "modular"):
        nugget = priors.nuggets(defaults.surrogate_nugget())
    else:
        nugget = priors.nuggets(defaults.JOINT_NUGGET if settings.nugget is None else float(settings.nugget))
    slots = HyperparameterSlots(lengths, sd, nugget, priors.correlations())
    priors.check_keys()
    if slots.correlations is not None and np.isnan(runs.outputs).any():
        raise InputError(
            f"A correlated surrogate needs every output of each run, but {np.isnan(runs.outputs).any(1).sum()} runs "
            "lack some. Remove those runs, or use Surrogate(outputs='independent')."
        )
    return slots


def _choose_fit(problem: Problem, device: torch.device) -> str:
    assert problem.surrogate is not None and problem.runs is not None
    if problem.surrogate.fit != "auto":
        return problem.surrogate.fit
    slots = _surrogate_slots(problem, "joint", trial := Unknowns(), device)
    rows = len(problem.runs.inputs) + len(distinct_rows(problem.measurements.inputs)[0])
    numbers = max(len(slot.columns) for slot in slots.lengths) * rows**2
    return "joint" if numbers <= _MOST_JOINT_NUMBERS and len(trial.priors) <= _MOST_JOINT_HYPERPARAMETERS else "modular"


class SurrogateTerm:
    """The model, as far as its runs show it.

    Args:
        fitted: The hyperparameters of an earlier modular fit, which is then not repeated.

    Attributes:
        fit: "joint" or "modular".
        fitted: The hyperparameters of a modular fit by name; empty for a joint one.
        condensed: Whether it works through inducing points.
    """

    def __init__(
        self, problem: Problem, unknowns: Unknowns, device: torch.device, fitted: Mapping[str, float] | None = None
    ) -> None:
        settings, runs = problem.surrogate, problem.runs
        assert settings is not None and runs is not None
        entries = [unknowns.entry(name, problem.model.parameters[name]) for name in runs.varied]
        self.parameters = Slot(entries, device, per_output=False)
        self.fit, self.fitted = _choose_fit(problem, device), dict(fitted or {})
        self.rough = self.fit == "modular" and settings.nugget is None
        own = unknowns if self.fit == "joint" else Unknowns()
        self.slots = _surrogate_slots(problem, self.fit, own, device)
        if self.fit == "modular" and fitted is None:
            self.fitted = fit_to_runs(problem, self.slots, own.priors, device)
        self.frozen: Training | None = None
        self.condensed = self.fit == "modular" and len(runs.outputs) > settings.inducing
        values = as_tensor([[self.fitted[name] for name in own.priors if self.fitted]], device)
        centre, self._runs = problem.scales.run_centre, len(runs.outputs)
        if self.condensed:
            self.process, training = through_inducing_points(
                settings.kernel, runs, centre, self.slots(values), settings.inducing
            )
            self._freeze(training)
        else:
            self.process = SurrogateGP(settings.kernel, runs, centre, device)
            if self.fit == "modular" or all(slot.fixed for slot in self.slots.all):
                self._freeze(self.process.train_on(self.slots(values)))
        self.anchors = None
        if self.rough and self.frozen is not None:
            self.anchors = find_anchors(self.process, self.frozen, len(distinct_rows(problem.measurements.inputs)[0]))

    def _freeze(self, training: Training) -> None:
        if not training.log_marginal.isfinite().all():
            raise InputError(
                "The covariance of the runs cannot be factorised: some runs are too alike for this kernel and these "
                "length scales. Leave Surrogate's nugget at its default, or raise it."
            )
        # A modular posterior is conditional on the runs, so their own density is no part of its likelihood.
        keep = self.fit == "joint"
        self.frozen = training if keep else replace(training, log_marginal=torch.zeros_like(training.log_marginal))

    @property
    def description(self) -> str:
        if self.fit == "joint":
            return "joint: its hyperparameters are sampled with the parameters"
        parts = ["modular: its hyperparameters are fitted to the runs first"]
        if self.condensed:
            parts.append(
                f"{self._runs:,} runs are condensed to {len(self.process.run_inputs):,} inducing points (FITC)"
            )
        if self.anchors is not None:
            parts.append(f"its variance is interpolated between {len(self.anchors.points)} parameter sets (Nyström)")
        return "; ".join(parts)

    def training(self, values: Tensor) -> Training:
        return self.frozen or self.process.train_on(self.slots(values))

    def field(self, values: Tensor) -> SurrogateField:
        frozen, parameters = self.frozen is not None, self.parameters(values)
        if self.anchors is not None:
            return AnchoredField(self.process, self.training(values), parameters, self.anchors)
        return SurrogateField(self.process, self.training(values), parameters, frozen=frozen, rough=self.rough)
