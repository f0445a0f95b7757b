"""The discrepancy as a term of the likelihood: from values of the unknowns to a field."""

from functools import partial

import torch
from torch import Tensor

from torchkoh.gp.field import Field
from torchkoh.gp.process import DiscrepancyGP
from torchkoh.posterior import defaults
from torchkoh.posterior.hyperpriors import HyperparameterSlots, Hyperpriors
from torchkoh.posterior.problem import Problem
from torchkoh.posterior.unknowns import Unknowns


class DiscrepancyTerm:
    """The difference between the real process and the model."""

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

    def field(self, values: Tensor) -> Field:
        return self.process.given(self.slots(values))
