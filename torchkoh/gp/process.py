"""The GPyTorch module behind the surrogate and the discrepancy."""

from typing import Any

import gpytorch
import torch
from linear_operator import to_linear_operator
from torch import Tensor

from torchkoh.gp.field import Field, Hyperparameters
from torchkoh.gp.kernels import BatchedKernel, TaskKernel, make_kernel


class GaussianProcess(gpytorch.models.ExactGP):
    """A task kernel times a kernel over the inputs, and for a surrogate one over the parameters.

    Called as a module, it is the plain dense model. The likelihood and the predictions reach the same kernels
    through a `Field`, which uses the structure.
    """

    def __init__(
        self, kernel: Any, inputs: int, device: torch.device, training: tuple[Any, Any] = (None, None)
    ) -> None:
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive())
        super().__init__(*training, likelihood.to(device=device, dtype=torch.float64).requires_grad_(False))
        self.input_kernel = make_kernel(kernel, inputs, device)
        self.task_kernel = TaskKernel()

    def _kernels(self) -> tuple[BatchedKernel, ...]:
        return (self.input_kernel,)

    def _prior_mean(self, tasks: Tensor) -> Tensor | float:
        return 0.0

    def forward(self, points: Tensor, tasks: Tensor, *, hyperparameters: Hyperparameters) -> Any:
        """The prior of the outputs `tasks` (n, 1) at `points` (n, d), for each member of the batch."""
        tasks, lengths = tasks.reshape(-1), hyperparameters.lengths
        rows = torch.arange(len(tasks), device=tasks.device)
        covariance = self.task_kernel.forward(tasks, tasks, sd=hyperparameters.sd)
        parts = points.split([length.shape[-1] for length in lengths], -1)
        for kernel, part, length in zip(self._kernels(), parts, lengths, strict=True):
            each_output = kernel.forward(part, part, length=length)
            covariance = covariance * each_output[:, tasks if each_output.shape[1] > 1 else 0 * tasks, rows]
        mean = covariance.new_zeros(covariance.shape[:-1]) + self._prior_mean(tasks)
        return gpytorch.distributions.MultivariateNormal(mean, to_linear_operator(covariance))


class DiscrepancyGP(GaussianProcess):
    """The model's bias. It is never seen directly, so it has no training data."""

    def given(self, hyperparameters: Hyperparameters) -> Field:
        return Field(self, hyperparameters)
