"""How the model changes with each inferred parameter: its gradient times a small step, by central differences.

Differences serve every kind of function alike, and autograd passes through them wherever it does through the model.
"""

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import as_index, as_tensor
from torchkoh.data.scaling import extent
from torchkoh.gp.field import Sites
from torchkoh.gp.separation import Separation
from torchkoh.gp.surrogate import SurrogateField, Training
from torchkoh.posterior.likelihood import ExactModel
from torchkoh.posterior.problem import Problem
from torchkoh.posterior.surrogate_term import SurrogateTerm
from torchkoh.priors import Prior

_STEP = 1e-4
"""As a share of the parameter's size, or of its prior's interquartile range if that is smaller."""
_SURROGATE_STEP = 1e-3
"""As a share of the parameter's range in the runs."""
_ROUNDING = 1e-14


class FunctionChanges:
    """For the user's function, which is called at all measured rows, and never across a bound of a prior.

    Args:
        rows: The row of the measurements for each node.
        measured: Whether each output was measured at each node, (1, outputs, nodes).
    """

    def __init__(self, problem: Problem, exact: ExactModel, rows: Tensor, measured: Tensor) -> None:
        stated, device = list(problem.model.parameters.values()), rows.device
        inferred = [index for index, prior in enumerate(stated) if isinstance(prior, Prior)]
        priors = [prior for prior in stated if isinstance(prior, Prior)]
        supports = np.array([prior.support for prior in priors])
        widths = np.array([np.ptp(prior.quantile(np.array([0.25, 0.75]))) for prior in priors])
        gaps = np.abs(np.clip(0, *supports.T))
        self._exact, self._rows, self._measured = exact, rows, measured[:, :, None]
        self._inferred, self._axes = as_index(inferred, device), as_tensor(np.eye(len(stated))[inferred], device)
        self._low, self._high = as_tensor(supports.T, device)
        self._widths = as_tensor(widths, device)
        self._least_sizes = as_tensor(np.where(gaps > 0, gaps, 1e-5 * widths), device)

    def _steps(self, parameters: Tensor) -> Tensor:
        """Upwards and downwards, (batch, 2, inferred). Each goes at most half way to its bound."""
        size = torch.maximum(parameters.abs(), self._least_sizes)
        step = _STEP * torch.maximum(torch.minimum(size, self._widths), 1e-5 * size)
        up, down = (
            torch.minimum(step, room / 2).where(room >= 0, step)
            for room in (self._high - parameters, parameters - self._low)
        )
        return torch.stack([up, -down], 1)

    def __call__(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The changes, (batch, outputs, inferred, nodes), and their squared errors."""
        parameters = self._exact.parameters(values)
        moved = parameters[:, None, None] + self._steps(parameters[:, self._inferred])[..., None] * self._axes
        table = self._exact.caller(self._exact.inputs, moved.flatten(0, 2))[..., self._rows]
        above, below = table.unflatten(0, moved.shape[:3]).permute(1, 0, 3, 2, 4).where(self._measured, 0.0)
        return above - below, (_ROUNDING * above).square()


class SurrogateChanges:
    """For a surrogate's mean. Its slope is taken to be wrong by the surrogate's own error over the runs' range."""

    def __init__(self, problem: Problem, term: SurrogateTerm, nodes: Sites) -> None:
        assert problem.runs is not None
        steps = _SURROGATE_STEP * np.diag(extent(problem.runs.parameters))[term.parameters.columns >= 0]
        self._term, self._nodes, self._steps = term, nodes, as_tensor(np.vstack([steps, -steps]), nodes.inputs.device)
        self._settled: tuple[Tensor, Tensor] | None = None
        if term.frozen is not None:
            left_out = term.process.leave_one_out(term.frozen)[0]
            self._settled = self._pulls(term.frozen), left_out.square().nanmean(-1)

    def _pulls(self, training: Training) -> Tensor:
        """Each run's share of the mean at each node, but for its nearness in the parameters."""
        process, length = self._term.process, training.hyperparameters.lengths[0]
        weights = torch.linalg.solve_triangular(training.factor.mT, training.whitened, upper=True)
        return weights * process.input_kernel.between(self._nodes.separation(process.run_inputs), length)

    def __call__(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The changes, (batch, outputs, inferred, nodes), and their squared errors."""
        process, training, parameters = self._term.process, self._term.training(values), self._term.parameters(values)
        if self._settled is not None:
            pulls, variance = self._settled
        else:
            field = SurrogateField(process, training, parameters, frozen=False, rough=False)
            pulls, variance = self._pulls(training), field.variance(field.project(self._nodes)).mean(-1).clamp_min(0)
        separation = Separation(process.run_parameters, parameters[:, None] + self._steps)
        above, below = process.parameter_kernel.between(separation, training.hyperparameters.lengths[1]).chunk(2, -1)
        changes = torch.einsum("borp,born->bopn", above - below, pulls)
        return changes, (2 * _SURROGATE_STEP) ** 2 * variance[..., None, None]
