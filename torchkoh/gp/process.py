"""The GPyTorch module behind the surrogate and the discrepancy."""

from typing import Any

import gpytorch
import torch
from linear_operator import to_linear_operator
from torch import Tensor

from torchkoh.gp.field import Field, Hyperparameters
from torchkoh.gp.kernels import BatchedKernel, TaskKernel, make_kernel

_NO_NOISE = -700.0
"""A raw noise whose softplus is nil. The nugget differs between outputs and members, so `forward` adds it."""


class GaussianProcess(gpytorch.models.ExactGP):
    """A task kernel times a kernel over the inputs, and for a surrogate one over the parameters.

    Called as a module, it is the plain dense model. The likelihood and the predictions reach the same kernels
    through a `Field`, which uses the structure.
    """

    def __init__(
        self, kernel: Any, inputs: int, device: torch.device, training: tuple[Any, Any] = (None, None)
    ) -> None:
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive())
        likelihood.to(device=device, dtype=torch.float64).requires_grad_(False)
        likelihood.noise_covar.raw_noise.fill_(_NO_NOISE)
        super().__init__(*training, likelihood)
        self.input_kernel = make_kernel(kernel, inputs, device)
        self.task_kernel = TaskKernel()

    @property
    def kernels(self) -> tuple[BatchedKernel, ...]:
        return (self.input_kernel,)

    def _prior_mean(self, tasks: Tensor) -> Tensor | float:
        return 0.0

    def _nuggets(self, points: Tensor, tasks: Tensor, hyperparameters: Hyperparameters) -> Tensor | None:
        """The covariance (batch, n, n) to add to the runs, which GPyTorch puts before any other points."""
        if self.train_inputs is None or hyperparameters.nugget is None:
            return None
        runs = self.train_inputs[0]
        if not torch.equal(points[: len(runs)], runs):
            return None
        sd, is_run = (
            hyperparameters.nugget.sqrt() * hyperparameters.sd,
            torch.arange(len(tasks), device=tasks.device) < len(runs),
        )
        # Outputs of one run stand at the same place in each output's part, and only they share a nugget.
        period = len(runs) if hyperparameters.relation is None else len(runs) // hyperparameters.relation.shape[-1]
        run = torch.arange(len(tasks), device=tasks.device) % period
        same_run = (run[:, None] == run) & is_run & is_run[:, None]
        return self.task_kernel.forward(tasks, tasks, sd=sd, relation=hyperparameters.relation) * same_run

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self.prediction_strategy = None  # GPyTorch would reuse the solve of other hyperparameters.
        with gpytorch.settings.fast_computations(False, False, False), gpytorch.settings.detach_test_caches(False):
            return super().__call__(*args, **kwargs)

    def forward(self, points: Tensor, tasks: Tensor, *, hyperparameters: Hyperparameters) -> Any:
        """The prior of the outputs `tasks` (n, 1) at `points` (n, d), for each member of the batch."""
        tasks, lengths = tasks.reshape(-1), hyperparameters.lengths
        rows = torch.arange(len(tasks), device=tasks.device)
        covariance = self.task_kernel.forward(tasks, tasks, sd=hyperparameters.sd, relation=hyperparameters.relation)
        parts = points.split([length.shape[-1] for length in lengths], -1)
        for kernel, part, length in zip(self.kernels, parts, lengths, strict=True):
            each_output = kernel.forward(part, part, length=length)
            covariance = covariance * each_output[:, tasks if each_output.shape[1] > 1 else 0 * tasks, rows]
        if (nuggets := self._nuggets(points, tasks, hyperparameters)) is not None:
            covariance = covariance + nuggets
        mean = covariance.new_zeros(covariance.shape[:-1]) + self._prior_mean(tasks)
        return gpytorch.distributions.MultivariateNormal(mean, to_linear_operator(covariance))


class DiscrepancyGP(GaussianProcess):
    """The model's bias. It is never seen directly, so it has no training data."""

    def given(self, hyperparameters: Hyperparameters) -> Field:
        return Field(self, hyperparameters)
