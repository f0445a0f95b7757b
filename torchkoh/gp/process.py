"""The GPyTorch module behind the surrogate and the discrepancy."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import gpytorch
import torch
from linear_operator import to_linear_operator
from torch import Tensor

from torchkoh.gp.algebra import add_diagonal
from torchkoh.gp.differences import PairwiseDifferences
from torchkoh.gp.hyperparameters import Hyperparameters
from torchkoh.gp.kernels import TaskKernel, kernel_product, make_kernel

_NO_NOISE = -700.0
"""A raw noise whose softplus is nil. The nugget differs between outputs and members, so `forward` adds it."""


class GaussianProcess(gpytorch.models.ExactGP):
    """A task kernel times a kernel over each group of columns: the inputs, and for a surrogate the parameters.

    Its kernels give every covariance. The solves are ours, for the reasons in `gp.algebra`.
    """

    def __init__(
        self, kernel: Any, widths: Sequence[int], device: torch.device, training: tuple[Any, Any] = (None, None)
    ) -> None:
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive())
        likelihood.to(device=device, dtype=torch.float64).requires_grad_(False)
        likelihood.noise_covar.raw_noise.fill_(_NO_NOISE)
        super().__init__(*training, likelihood)
        self.widths, self.task_kernel = list(widths), TaskKernel()
        self.kernels: Any = torch.nn.ModuleList(make_kernel(kernel, width, device) for width in widths)
        self.centre: Tensor | float = 0.0
        self.envelope: Callable[[Tensor], Tensor] | None = None

    @property
    def input_kernel(self) -> Any:
        return self.kernels[0]

    def correlation(self, first: Tensor, second: Tensor, lengths: Sequence[Tensor]) -> Tensor:
        """Between points with all the columns, (batch, outputs, n, m)."""
        pairs = map(PairwiseDifferences, first.split(self.widths, -1), second.split(self.widths, -1))
        return kernel_product(list(zip(self.kernels, pairs, lengths, strict=True)))

    def diagonal(self, points: Tensor, lengths: Sequence[Tensor]) -> Tensor:
        factors = zip(self.kernels, points.split(self.widths, -1), lengths, strict=True)
        return reduce(torch.mul, (kernel.diagonal(part, length) for kernel, part, length in factors))

    def across_outputs(self, correlation: Tensor, hyperparameters: Hyperparameters, outputs: int) -> Tensor:
        """Turn one member's correlation (1, outputs, n, m) into a covariance (outputs, n, outputs, m)."""
        every, own = torch.arange(outputs, device=correlation.device), hyperparameters
        tasks = self.task_kernel.forward(every, every, sd=own.sd, task_cholesky=own.task_cholesky)
        return tasks[0, :, None, :, None] * correlation[0, :, :, None]

    def forward(self, points: Tensor, *, hyperparameters: Hyperparameters) -> Any:
        """The prior of each member and output, taken alone, with the nugget."""
        correlation = self.correlation(points, points, hyperparameters.lengths)
        if hyperparameters.nugget is not None:
            correlation = add_diagonal(correlation, hyperparameters.nugget[..., None])
        covariance = correlation * self.task_kernel.variances(hyperparameters.sd)[..., None, None]
        mean = covariance.new_zeros(covariance.shape[:-1]) + self.centre
        return gpytorch.distributions.MultivariateNormal(mean, to_linear_operator(covariance))
