"""The surrogate's mean alone, at fixed inputs: a matrix product for each batch, and no covariance."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.gp.field import Sites
from torchkoh.gp.separation import Separation
from torchkoh.posterior.basis.term import BasisTerm
from torchkoh.posterior.problem import Problem
from torchkoh.posterior.surrogate_term import SurrogateTerm
from torchkoh.posterior.unknowns import Unknowns

_MOST_DIFFERENCES = 2**19


class SurrogateMean:
    """Maps all of the model's parameters (batch, p) to outputs (batch, outputs, n).

    Args:
        term: A calibration's surrogate. Unless its hyperparameters are settled, they are fitted to the runs.

    Attributes:
        error: The mean squared leave-one-out error of each output's runs.
    """

    def __init__(self, problem: Problem, term: SurrogateTerm | None, inputs: Array, device: torch.device) -> None:
        assert problem.surrogate is not None and problem.runs is not None
        if term is None or term.frozen is None:
            modular = replace(problem, surrogate=replace(problem.surrogate, fit="modular"))
            term = (BasisTerm if problem.basis else SurrogateTerm)(modular, Unknowns(), device)
        self._curve = term.functions.at(Sites(as_tensor(inputs, device))) if isinstance(term, BasisTerm) else None
        inputs = inputs if self._curve is None else np.zeros((1, 0))
        process, training = term.process, term.frozen
        assert training is not None
        length_x, self._length = training.hyperparameters.lengths
        self._process = process
        self._varied = [list(problem.model.parameters).index(name) for name in problem.runs.varied]
        weights = torch.linalg.solve_triangular(training.factor.mT, training.whitened, upper=True)
        nearness = [
            process.input_kernel.between(Separation(process.run_inputs, part), length_x)
            for part in as_tensor(inputs, device).split(256)
        ]
        self._weights = weights * torch.cat(nearness, -1)
        self.error = as_array(process.leave_one_out(training)[0].square().nanmean(-1))[0]
        if isinstance(term, BasisTerm):
            self.error = np.square(term.left_out_curves()[0]).mean((0, 2))

    def __call__(self, parameters: Tensor) -> Tensor:
        kernel, runs = self._process.parameter_kernel, self._process.run_parameters
        means = [
            kernel.between(Separation(part, runs), self._length) @ self._weights
            for part in parameters[:, self._varied].split(max(1, _MOST_DIFFERENCES // runs.numel()))
        ]
        outputs = torch.cat(means, 2)[0].transpose(0, 1) + self._process.centre
        if self._curve is None:
            return outputs
        mean, functions = self._curve
        return mean + torch.tensordot(outputs[..., 0], functions[: outputs.shape[1]], 1)
