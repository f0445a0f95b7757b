"""Predictions: a Gaussian for each draw of the unknowns, conditioned on the runs and the measurements."""

from collections.abc import Callable, Iterator
from functools import cached_property, reduce

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.errors import InputError, listing, require_choice
from torchkoh.gp.algebra import add_diagonal, solve_lower
from torchkoh.model.probing import agree
from torchkoh.posterior.basis.block import BasisBlock
from torchkoh.posterior.basis.likelihood import BasisSolved
from torchkoh.posterior.basis.prediction import Conditional
from torchkoh.posterior.blocks import Block
from torchkoh.posterior.likelihood import Solved, State
from torchkoh.posterior.posterior import Posterior

COMPONENTS = ("model", "discrepancy", "process", "observation")
_HELD_NUMBERS = 2**22
"""How many numbers, draws times outputs times inputs, are held at once."""
_WORKING_NUMBERS = 2**20


class Predictor:
    """One component at some inputs (n, d), for draws (draws, unknowns) in the user's units.

    Args:
        noise_factors: (n, outputs), the known sds at those inputs, for outputs whose noise is given by a column.
    """

    def __init__(
        self, posterior: Posterior, values: Array, inputs: Array, component: str, noise_factors: Array | None = None
    ) -> None:
        self.component = require_choice("component", component, COMPONENTS)
        if posterior.lacking:
            raise InputError(f"Predictions need {posterior.lacking}.")
        if component == "discrepancy" and posterior.problem.discrepancy is None:
            raise InputError(
                f"A type {posterior.problem.type} calibration has no discrepancy. Calibrate with discrepancy=True, "
                f"or ask for one of {listing(name for name in COMPONENTS if name != component)}."
            )
        self.posterior, self.likelihood, device = posterior, posterior.likelihood, posterior.device
        self.values, self.inputs = as_tensor(values, device), as_tensor(inputs, device)
        self.outputs = len(posterior.problem.model.outputs)
        factors = np.ones((len(inputs), 1)) if noise_factors is None else noise_factors
        self.noise_factors = as_tensor(factors.T[None], device)
        self.exact = None if component == "discrepancy" else self.likelihood.exact
        fields = {"model": self.likelihood.surrogate, "discrepancy": self.likelihood.discrepancy}
        wanted = [component] if component in fields else list(fields)
        self.fields = [name for name in wanted if fields[name] is not None]
        runs = None if posterior.problem.basis else posterior.problem.runs
        self._known = max(len(block.sites.inputs) for block in self.likelihood.blocks) + (
            len(runs.inputs) if runs else 0
        )
        if isinstance(first := self.likelihood.blocks[0], BasisBlock):
            self._known = first.basis_rows.shape[-1] + first.knot_rows.shape[-1]

    def _condition(
        self, state: State, block: Block, solved: Solved, inputs: Tensor, *, full: bool
    ) -> tuple[Tensor, Tensor]:
        """The mean of the fields' sum given one block, and its variance or `full` covariance."""
        if isinstance(solved, BasisSolved):
            given = Conditional(solved.woodbury, self.fields, inputs)
            return given.mean, given.covariance() if full else given.variance()
        assert solved.factor is not None and solved.whitened is not None
        sites = block.sites_at(inputs)
        parts = [
            (state.fields[name], solved.projections[name], state.fields[name].project(sites)) for name in self.fields
        ]
        cross = reduce(torch.add, (field.covariance(known, new) for field, known, new in parts))
        gain = solve_lower(solved.factor, cross)
        mean = sum(
            (sites.arrange(new.mean) for _, _, new in parts if new.mean is not None),
            (solved.whitened.mT @ gain)[..., 0, :],
        )
        if full:
            return mean, sum((field.covariance(new, new) for field, _, new in parts), -gain.mT @ gain)
        return mean, sum((field.variance(new) for field, _, new in parts), -gain.square().sum(-2)).clamp_min(0)

    def _is_pointwise(self, rows: slice) -> bool:
        """Whether the function may be given part of the inputs. One that integrates along them may not."""
        assert self.exact is not None
        few = self.values[:2]
        return agree(self.exact(few, self.inputs[rows]), self.exact(few, self.inputs)[..., rows])

    @torch.no_grad()
    def context_notes(self) -> list[str]:
        """Warn if the function's values change when the measured inputs are passed along with these."""
        measured = as_tensor(self.posterior.problem.measurements.inputs, self.inputs.device)
        if self.exact is None or not self.inputs.numel() or torch.equal(measured, self.inputs):
            return []
        joined, places = np.unique(as_array(torch.cat([self.inputs, measured])), axis=0, return_inverse=True)
        try:
            alone = self.exact(self.values[:1], self.inputs)
            together = self.exact(self.values[:1], as_tensor(joined, measured.device))
        except Exception:  # The user did not ask for this call, so its failure must not stop the prediction.
            return []
        gap = (alone - together[..., places.reshape(-1)[: len(self.inputs)]]).abs()
        # Wide enough for an adaptive solver, whose steps depend on the last input.
        allowed = 0.01 * (together.amax(-1, keepdim=True) - together.amin(-1, keepdim=True)) + 1e-9 * alone.abs()
        if not (gap > allowed).any():
            return []
        return [
            "The model's value at one input depends on which other inputs it is given, so these predictions may be "
            "wrong. If it integrates from the first input, as in solve_ivp(f, (t[0], t[-1]), ...), start from a fixed "
            "time instead."
        ]

    def _add_model(self, mean: Tensor, rows: slice) -> None:
        assert self.exact is not None
        partial = mean.shape[-1] == len(self.inputs) or self._is_pointwise(rows)
        inputs, kept = (self.inputs[rows], slice(None)) if partial else (self.inputs, rows)
        batch = max(_WORKING_NUMBERS // (self.outputs * len(inputs)), 1)
        for values, part in zip(self.values.split(batch), mean.split(batch), strict=True):
            part.add_(self.exact(values, inputs)[..., kept])

    def noise_squares(self, values: Tensor, mean: Tensor, rows: slice = slice(None)) -> Tensor:
        """The squared scale of the noise about these means."""
        sd = self.likelihood.noise_sd(values)[..., None] * self.noise_factors[..., rows]
        return (sd * mean if self.likelihood.noise.relative else sd).square().expand_as(mean)

    @cached_property
    def _shared_noise(self) -> Tensor | float:
        """The off-diagonal of a known covariance. Observations are then predicted only at the measured rows."""
        problem = self.posterior.problem
        if (known := problem.noise.covariance) is None:
            return 0.0
        present = ~np.isnan(problem.measurements.outputs.T).reshape(-1)
        whole = np.zeros((len(present),) * 2)
        whole[np.ix_(present, present)] = known - np.diag(known.diagonal())
        return as_tensor(whole, self.values.device)

    def _inflations(self) -> Tensor | float:
        """A Student-t is a Gaussian with a random variance. Each draw gets one of its evenly spaced quantiles."""
        if (degrees := self.likelihood.noise.degrees) is None:
            return 1.0
        levels = (np.random.default_rng(0).permutation(len(self.values)) + 0.5) / len(self.values)
        return as_tensor(degrees / chdtri(degrees, levels), self.values.device)[:, None, None]

    def _add_fields(self, mean: Tensor, variance: Tensor, inputs: Tensor) -> None:
        width = min(len(inputs), 512)
        batch = min(self.posterior.workload.batch, max(_WORKING_NUMBERS // (self.outputs * width * self._known + 1), 1))
        for start in range(0, len(self.values), batch):
            draws = slice(start, start + batch)
            state = self.likelihood.state(self.values[draws])
            for block, solved in zip(self.likelihood.blocks, state.solved, strict=True):
                for first in range(0, len(inputs), width):
                    some = inputs[first : first + width]
                    moments = self._condition(state, block, solved, some, full=False)
                    for whole, part in zip((mean, variance), moments, strict=True):
                        whole[draws, block.outputs, first : first + width] += part.reshape(len(part), -1, len(some))

    @torch.no_grad()
    def moments(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the mean and the variance for each draw, (draws, outputs, some inputs), along the inputs."""
        width = max(_HELD_NUMBERS // (len(self.values) * self.outputs), 1)
        for start in range(0, len(self.inputs), width):
            rows = slice(start, start + width)
            mean = self.values.new_zeros((len(self.values), self.outputs, len(self.inputs[rows])))
            variance = torch.zeros_like(mean)
            if self.exact is not None:
                self._add_model(mean, rows)
            if self.fields:
                self._add_fields(mean, variance, self.inputs[rows])
            if self.component == "observation":
                variance += self.noise_squares(self.values, mean, rows) * self._inflations()
            yield mean, variance

    def reduced(self, count: int, statistics: Callable[[Tensor, Tensor, slice], Array]) -> Array:
        """`count` statistics, (count, outputs, n), each part from the moments at some rows of the inputs."""
        # Filled in place: small arrays kept among the large temporaries would stop the heap from reusing their space.
        whole, start = np.empty((count, self.outputs, len(self.inputs))), 0
        for mean, variance in self.moments():
            rows = slice(start, start := start + mean.shape[-1])
            whole[..., rows] = statistics(mean, variance, rows)
        return whole

    @torch.no_grad()
    def curves(self, generator: np.random.Generator) -> Iterator[Tensor]:
        """Yield joint draws (some draws, outputs · n) under a low-rank basis, without their covariance."""
        count = len(self.inputs)
        numbers = self.outputs * count * (self._known + count * ("discrepancy" in self.fields))
        for values in self.values.split(min(self.posterior.workload.batch, max(_WORKING_NUMBERS // numbers, 1))):
            (solved,) = self.likelihood.state(values).solved
            assert isinstance(solved, BasisSolved)
            given = Conditional(solved.woodbury, self.fields, self.inputs)
            noise = self.noise_squares(values, given.mean) if self.component == "observation" else 0.0
            yield given.draw(generator, noise).flatten(1)

    @torch.no_grad()
    def gaussians(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the mean (some draws, outputs · n) and the covariance between all of these, along the draws."""
        count, size = len(self.inputs), self.outputs * len(self.inputs)
        batch = min(self.posterior.workload.batch, max(_WORKING_NUMBERS // (size * (size + self._known)), 1))
        for values in self.values.split(batch):
            mean = values.new_zeros((len(values), self.outputs, count))
            covariance = values.new_zeros((len(values), size, size))
            if self.exact is not None:
                mean += self.exact(values, self.inputs)
            if self.fields:
                state = self.likelihood.state(values)
                for block, solved in zip(self.likelihood.blocks, state.solved, strict=True):
                    part, spread = self._condition(state, block, solved, self.inputs, full=True)
                    mean[:, block.outputs] += part.reshape(len(part), -1, count)
                    places = (count * block.outputs[:, None] + np.arange(count)).reshape(-1, spread.shape[-1])
                    covariance[:, places[:, :, None], places[:, None, :]] += spread
            if self.component == "observation":
                degrees = self.likelihood.noise.degrees
                noise = self.noise_squares(values, mean).flatten(1) * (
                    1 if degrees is None else degrees / (degrees - 2)
                )
                covariance = add_diagonal(covariance[:, None], noise[:, None])[:, 0] + self._shared_noise
            yield mean.flatten(1), covariance
