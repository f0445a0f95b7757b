"""A fitted process as an ordinary GPyTorch model, which GPyTorch's own inference then serves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from torchkoh.arrays import as_tensor
from torchkoh.errors import InputError, listing

_IGNORED = 1e20
"""The noise that hides a missing value, as a multiple of its variance: an `ExactGP` wants every output."""


class Observed(NamedTuple):
    """Values (outputs, n) with NaN for gaps, and what gives their errors' covariance (outputs, n, outputs, n)."""

    points: Tensor
    values: Tensor
    noise: Callable[[], Tensor]


class FixedProcess(NamedTuple):
    """A Gaussian process at fixed hyperparameters, in the user's units.

    Attributes:
        columns: The names of a point's columns.
        mean, covariance: Its prior, as (outputs, n) and (outputs, n, outputs, m).
        observed: What it is conditioned on. The errors of different parts are independent.
        noise: The variance of a new observation of each output.
    """

    columns: tuple[str, ...]
    mean: Callable[[Tensor], Tensor]
    covariance: Callable[[Tensor, Tensor], Tensor]
    observed: tuple[Observed, ...]
    noise: Tensor


def _interleaved(covariance: Tensor) -> Tensor:
    """GPyTorch's order is all outputs at one point, and then at the next."""
    return covariance.permute(1, 0, 3, 2).flatten(2).flatten(0, 1)


def _over_batch(function: Callable[..., Tensor], *points: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(*(part.shape[:-2] for part in points))
    flat = [part.expand(*batch, -1, -1).reshape(batch.numel(), *part.shape[-2:]) for part in points]
    members = torch.stack(list(map(function, *flat)))
    return members.reshape(*batch, *members.shape[1:])


class _Kernel(gpytorch.kernels.Kernel):
    def __init__(self, process: FixedProcess) -> None:
        super().__init__()
        self.process = process

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return len(self.process.noise)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        matrix = _over_batch(lambda *pair: _interleaved(self.process.covariance(*pair)), x1, x2)
        return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix


class _Mean(gpytorch.means.Mean):
    def __init__(self, process: FixedProcess) -> None:
        super().__init__()
        self.process = process

    def forward(self, points: Tensor) -> Tensor:
        return _over_batch(self.process.mean, points).mT.squeeze(-1)


class _Likelihood(gpytorch.likelihoods.GaussianLikelihood):
    """The training data have errors of a known covariance. Any other point has independent noise."""

    def __init__(self, process: FixedProcess, points: Tensor | None) -> None:
        super().__init__(noise_constraint=gpytorch.constraints.Positive())
        self.to(process.noise).requires_grad_(False)
        self.noise, self.process, self.points = process.noise.mean().clamp_min(1e-300), process, points

    def _training_noise(self, variances: Tensor) -> Tensor:
        missing = torch.cat([part.values.T.flatten() for part in self.process.observed]).isnan()
        noise = torch.block_diag(*(_interleaved(part.noise()) for part in self.process.observed))
        return noise + (_IGNORED * (variances + noise.diagonal())).where(missing, 0).diag_embed()

    def marginal(self, function_dist: Any, *params: Any, **kwargs: Any) -> Any:
        covariance, outputs = function_dist.lazy_covariance_matrix, len(self.process.noise)
        count, given = covariance.shape[-1] // outputs, params and params[0]
        given = given[0] if isinstance(given, list | tuple) and given else given
        # GPyTorch passes the training inputs when it predicts, and none under a marginal likelihood.
        if (
            self.points is not None
            and count == len(self.points)
            and (torch.equal(given, self.points) if params else self.training)
        ):
            noise = self._training_noise(covariance.diagonal(dim1=-2, dim2=-1))
        else:
            noise = self.process.noise.repeat(count).diag()
        return type(function_dist)(function_dist.mean, to_linear_operator(covariance.to_dense() + noise))


class FixedGP(gpytorch.models.ExactGP):
    """It starts in evaluation mode. Several outputs come as a `MultitaskMultivariateNormal`."""

    def __init__(self, process: FixedProcess) -> None:
        points = targets = None
        if process.observed:
            points = torch.cat([part.points for part in process.observed])
            values = torch.cat([part.values for part in process.observed], 1)
            targets = values.where(~values.isnan(), process.mean(points)).T.squeeze(-1).contiguous()
        super().__init__(points, targets, _Likelihood(process, points))
        self.mean_module, self.covar_module, self._process = _Mean(process), _Kernel(process), process
        self.eval()

    def forward(self, points: Tensor) -> MultivariateNormal:
        kind = MultivariateNormal if len(self._process.noise) == 1 else MultitaskMultivariateNormal
        return kind(self.mean_module(points), to_linear_operator(self.covar_module.forward(points, points)))

    def __call__(self, points: Any, **options: Any) -> MultivariateNormal:
        columns, points = self._process.columns, as_tensor(points, self._process.noise.device)
        points = points[:, None] if points.ndim == 1 else points
        if points.shape[-1:] != (len(columns),):
            raise InputError(
                f"The points must have shape (n, {len(columns)}), with the columns {listing(columns)}; got "
                f"{tuple(points.shape)}."
            )
        # Above 800 rows GPyTorch would solve by conjugate gradients, which fail on a surrogate's covariance.
        with gpytorch.settings.fast_computations(False, False, False):
            return super().__call__(points, **options)
