"""The surrogate: a Gaussian process conditioned on the runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import LOG_TWO_PI, Array, as_tensor
from torchkoh.data.runs import Runs
from torchkoh.gp.algebra import add_diagonal, factorise, gaussian_terms, inner, multiply, pick, solve_lower
from torchkoh.gp.differences import PairwiseDifferences
from torchkoh.gp.field import Field, Projection, Sites
from torchkoh.gp.hyperparameters import Hyperparameters
from torchkoh.gp.kernels import kernel_product
from torchkoh.gp.process import GaussianProcess


@dataclass(frozen=True)
class Training:
    """The runs, factorised for a batch of hyperparameters.

    Attributes:
        factor: The Cholesky factor of their correlation, (batch, outputs, runs, runs).
        whitened: The centred outputs solved against it, (batch, outputs, runs, 1).
        log_marginal: Their log density, (batch,); NaN where the factorisation failed.
        left_out: What `SurrogateGP.leave_one_out` returns, if the factor is not that of the runs themselves.
    """

    hyperparameters: Hyperparameters
    factor: Tensor
    whitened: Tensor
    log_marginal: Tensor
    left_out: tuple[Tensor, Tensor] | None = None

    @property
    def weights(self) -> Tensor:
        """Those of the runs in the mean, (batch, outputs, runs, 1)."""
        return torch.linalg.solve_triangular(self.factor.mT, self.whitened, upper=True)


class SurrogateGP(GaussianProcess):
    """The model as a function of its inputs and parameters, with a constant prior mean for each output."""

    centre: Tensor

    def __init__(self, kernel: Any, runs: Runs, centre: Array, device: torch.device) -> None:
        present, points = ~np.isnan(runs.outputs.T), as_tensor(runs.points, device)
        widths = runs.inputs.shape[1], runs.parameters.shape[1]
        super().__init__(kernel, widths, device, (points, as_tensor(runs.outputs.T, device)))
        self.run_inputs, self.run_parameters = as_tensor(runs.inputs, device), as_tensor(runs.parameters, device)
        self.points, self.centre = points, as_tensor(centre[None, :, None], device)
        self.centred = as_tensor(np.nan_to_num(runs.outputs - centre).T[None, ..., None], device)
        self.present = None if present.all() else as_tensor(present[None], device)
        self._counts = as_tensor(present.sum(1), device)
        self._differences = [PairwiseDifferences(part, part) for part in (self.run_inputs, self.run_parameters)]

    @property
    def parameter_kernel(self) -> Any:
        return self.kernels[1]

    def explained(self, training: Training, points: Tensor) -> Tensor:
        """A root (batch, outputs, runs, n) of the correlation that the runs take from the prior's at some points."""
        cross = self.correlation(self.points, points, training.hyperparameters.lengths)
        return solve_lower(training.factor, cross if self.present is None else cross * self.present[..., None])

    def run_correlation(self, hyperparameters: Hyperparameters) -> Tensor:
        """The correlation of the runs with the nugget. A run that lacks an output is cut loose from the rest."""
        correlation = kernel_product(list(zip(self.kernels, self._differences, hyperparameters.lengths, strict=True)))
        assert hyperparameters.nugget is not None
        diagonal = hyperparameters.nugget[..., None]
        if self.present is not None:
            correlation = correlation * (self.present[..., None] * self.present[..., None, :])
            diagonal = diagonal * self.present + (1 - self.present)
        return add_diagonal(correlation, diagonal)

    def _log_marginal(self, misfit: Tensor, half_log_determinant: Tensor, sd: Tensor) -> Tensor:
        variances = self.task_kernel.variances(sd)
        return -(0.5 * (misfit / variances + self._counts * (variances.log() + LOG_TWO_PI)) + half_log_determinant).sum(
            1
        )

    def log_marginal(self, hyperparameters: Hyperparameters) -> Tensor:
        """The runs' log density alone, whose gradient is cheaper than that of a whole training."""
        if hyperparameters.task_cholesky is not None:
            return self.train_on(hyperparameters).log_marginal
        return self._log_marginal(
            *gaussian_terms(self.run_correlation(hyperparameters), self.centred), hyperparameters.sd
        )

    def train_on(self, hyperparameters: Hyperparameters) -> Training:
        factor, half_log_determinant = factorise(self.run_correlation(hyperparameters), overwrite=True)
        whitened = solve_lower(factor, self.centred)
        misfit, sd = whitened.square().sum((-2, -1)), hyperparameters.sd
        if (task_cholesky := hyperparameters.task_cholesky) is not None:
            # The covariance is a Kronecker product, so the outputs are whitened after the runs.
            unrelated = torch.linalg.solve_triangular(task_cholesky, whitened[..., 0] / sd[..., None], upper=False)
            misfit = unrelated.square().sum(-1) * sd.square()
            half_log_determinant = half_log_determinant + self._counts * task_cholesky.diagonal(dim1=-2, dim2=-1).log()
        return Training(hyperparameters, factor, whitened, self._log_marginal(misfit, half_log_determinant, sd))

    def leave_one_out(self, training: Training) -> tuple[Tensor, Tensor]:
        """Each run less its prediction from the others, and the variance of that, (batch, outputs, runs).

        They are NaN where a run lacks an output. See Rasmussen and Williams (2006), equation 5.12.
        """
        if training.left_out is not None:
            return training.left_out
        weights = training.weights[..., 0]
        precision = torch.cholesky_inverse(training.factor).diagonal(dim1=-2, dim2=-1)
        if self.present is not None:
            precision = precision.where(self.present > 0, torch.nan)
        return weights / precision, (training.hyperparameters.sd.square()[..., None] / precision).expand_as(weights)


class SurrogateField(Field):
    """The surrogate as a function of the inputs, at a batch of parameters (batch, p), or (batch, groups, p).

    Args:
        frozen: Whether the same training serves every batch, so that what depends on it alone may be remembered.
        nugget_is_error: Whether the nugget is part of the surrogate's error, and not a device or the simulator's own
            noise.
    """

    def __init__(
        self, process: SurrogateGP, training: Training, parameters: Tensor, *, frozen: bool, nugget_is_error: bool
    ) -> None:
        super().__init__(process, training.hyperparameters)
        self.surrogate, self.training, self.frozen = process, training, frozen
        self.white = training.hyperparameters.nugget if nugget_is_error else None
        kernel, length, self._grouped = (
            process.parameter_kernel,
            training.hyperparameters.lengths[1],
            parameters.ndim == 3,
        )
        points = parameters if self._grouped else parameters[:, None]
        self._cross_correlation = kernel.between(PairwiseDifferences(process.run_parameters, points), length)
        if process.present is not None:
            self._cross_correlation = self._cross_correlation * process.present[..., None]
        self._diagonal = None if kernel.stationary else kernel.diagonal(points, length)
        self._between = kernel.between(PairwiseDifferences(points, points), length) if self._grouped else None

    def _by_site(self, values: Tensor, sites: Sites) -> Tensor:
        """Spread the last axis, which is that of the groups."""
        values = pick(values, sites.outputs)
        return values[..., sites.groups] if self._grouped else values

    def coincident(self, first: Sites, second: Sites) -> Tensor:
        same = super().coincident(first, second)
        return same & (first.groups[:, None] == second.groups) if self._grouped else same

    def _input_correlation(self, sites: Sites) -> Tensor:
        """(batch, outputs, runs, n), with the runs adjacent in memory, as the triangular solve wants them."""

        def make() -> Tensor:
            length, runs = pick(self.hyperparameters.lengths[0], sites.outputs), self.surrogate.run_inputs
            differences = sites.remember((runs, "reversed"), lambda: PairwiseDifferences(self._own(sites).inputs, runs))
            return self.surrogate.input_kernel.between(differences, length).mT

        return sites.remember(self.surrogate, make) if self.frozen else make()

    def project(self, sites: Sites) -> Projection:
        along_inputs, along_parameters = self._input_correlation(sites), self._by_site(self._cross_correlation, sites)
        cross = along_inputs * along_parameters if self.frozen else multiply(along_inputs, along_parameters)
        explained = solve_lower(pick(self.training.factor, sites.outputs), cross)
        mean = inner(pick(self.training.whitened, sites.outputs), explained)[..., 0, :]
        return Projection(sites, mean + pick(self.surrogate.centre, sites.outputs), explained)

    def prior_correlation(self, first: Sites, second: Sites) -> Tensor:
        correlation = super().prior_correlation(first, second)
        if self._between is not None:
            return correlation * self._by_site(self._between, second).index_select(2, first.groups)
        return correlation if self._diagonal is None else correlation * pick(self._diagonal, first.outputs)[..., None]

    def prior_diagonal(self, sites: Sites) -> Tensor:
        diagonal = super().prior_diagonal(sites)
        return diagonal if self._diagonal is None else diagonal * self._by_site(self._diagonal, sites)
