"""Predictions: a Gaussian for each draw of the unknowns, given the runs and the measurements, and their mixture."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_index, as_tensor
from torchkoh.data.points import GROUP_INDEX
from torchkoh.errors import InputError, listing, require_choice
from torchkoh.gp.field import Sites
from torchkoh.model.memory import is_timed
from torchkoh.model.probing import agree
from torchkoh.observations.distributions import Gaussian
from torchkoh.observations.mixtures import Mixtures
from torchkoh.posterior.batch_size import Part, in_batches
from torchkoh.posterior.posterior import Posterior
from torchkoh.solvers.base import Conditional
from torchkoh.solvers.dense import Unconditioned

COMPONENTS = ("model", "discrepancy", "process", "observation")
_HELD_NUMBERS = 2**22
"""How many numbers, draws times outputs times inputs, are held at once."""
_WORKING_NUMBERS = 2**20
_MOST_JOINT_VALUES = 10_000


class Predictor:
    """One component at some points (n, columns), for draws (draws, unknowns) in the user's units.

    `moments` and `gaussians` are in the units that are calibrated, and what users are given is in theirs.

    Args:
        noise_factors: (n, outputs), the known sds at those inputs, for outputs whose noise is given by a column.
        conditioned: Whether the fields are conditioned on the measurements.
    """

    def __init__(
        self,
        posterior: Posterior,
        values: Array,
        inputs: Array,
        component: str,
        noise_factors: Array | None = None,
        *,
        conditioned: bool = True,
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
        problem, self._conditioned = posterior.problem, conditioned
        assert inputs.shape[1] == problem.points.shape[1], "Inputs become points by Problem.locate."
        if posterior.space.populations is not None and inputs[:, GROUP_INDEX].max() >= len(problem.dataset.labels):
            self.values = posterior.space.with_new_group(self.values, np.random.default_rng(0))
        self._width = min(solver.width for solver in self.likelihood.solvers)
        self._logged = bool(problem.observation.logged) and component != "discrepancy"
        self.outputs = len(posterior.problem.model.outputs)
        factors = np.ones((len(inputs), 1)) if noise_factors is None else noise_factors
        self.noise_factors = as_tensor(factors.T[None], device)
        self.simulator, self.observation = posterior.simulator, posterior.problem.observation
        self._has_known_part = component != "discrepancy" and self.simulator.known
        fields = {"model": posterior.emulator, "discrepancy": self.likelihood.discrepancy}
        self.fields = [name for name in ([component] if component in fields else fields) if fields[name] is not None]
        self._known = max(solver.rank for solver in self.likelihood.solvers) + self.simulator.rank

    def _is_pointwise(self, rows: slice) -> bool:
        """Whether the function may be given part of the inputs. One that integrates along them may not."""
        if self.posterior.problem.model.history:
            return False
        few = self.values[:2]
        return agree(self.simulator.at(few, self.inputs[rows]), self.simulator.at(few, self.inputs)[..., rows])

    @torch.no_grad()
    def context_notes(self) -> list[str]:
        """Warn if the function's values change when the measured inputs are passed along with these."""
        problem = self.posterior.problem
        measured = as_tensor(problem.points, self.inputs.device)
        if not self._has_known_part or not problem.model.inputs or torch.equal(measured, self.inputs):
            return []
        if hasattr(problem.model.function, "_has_memory"):  # It knows its own start, and other rows would force it.
            return []
        if problem.model.history and not all(
            map(is_timed, problem.dataset.histories)
        ):  # These are a history of their own.
            return []
        if problem.dataset.groups is not None:  # Whether the function asks for one group's rows does not matter here.
            if len(self.inputs[:, GROUP_INDEX].unique()) > 1:
                return []
            measured = measured[measured[:, GROUP_INDEX] == 0].clone()
            measured[:, GROUP_INDEX] = self.inputs[0, GROUP_INDEX]
        joined, places = np.unique(as_array(torch.cat([self.inputs, measured])), axis=0, return_inverse=True)
        try:
            alone = self.simulator.at(self.values[:1], self.inputs)
            together = self.simulator.at(self.values[:1], as_tensor(joined, measured.device))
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
        partial = mean.shape[-1] == len(self.inputs) or self._is_pointwise(rows)
        inputs, kept = (self.inputs[rows], slice(None)) if partial else (self.inputs, rows)
        batch = max(_WORKING_NUMBERS // (self.outputs * len(inputs)), 1)
        for draws, table in in_batches(
            lambda some: (some, self.simulator.at(self.values[some], inputs)), len(mean), batch
        ):
            mean[draws].add_(table[..., kept])

    def noise_scales(self, values: Tensor, mean: Tensor, rows: slice = slice(None)) -> Tensor:
        """The scale of the noise about these means."""
        fixed = self.likelihood.noise_sd(values)[..., None] * self.noise_factors[..., rows]
        return self.observation.scales(fixed, mean).expand_as(mean)

    def conditionals(self, values: Tensor, inputs: Sequence[Tensor]) -> Iterator[tuple[Array, int, Conditional]]:
        """For each block and each part of some inputs: the block's outputs, the part's start, and the fields there."""
        if self.fields and not self._conditioned:
            fields = {name: own for name, own in self.likelihood.fields(values).items() if name in self.fields}
            for start, part in zip(accumulate(map(len, inputs), initial=0), inputs, strict=False):
                yield np.arange(self.outputs), start, Unconditioned(fields, Sites.stacked(part, self.outputs))
            return
        solutions = self.likelihood.state(values).solutions if self.fields else []
        for solver, solution in zip(self.likelihood.solvers, solutions, strict=False):
            for start, part in zip(accumulate(map(len, inputs), initial=0), inputs, strict=False):
                yield solver.layout.outputs, start, solution.condition(self.fields, part)

    def _in_batches(self, compute: Callable[[slice], Part], numbers: int) -> Iterator[Part]:
        """Work through the draws, if each needs this many numbers."""
        return self.posterior.in_batches(compute, len(self.values), max(_WORKING_NUMBERS // max(numbers, 1), 1))

    def _set_fields(self, mean: Tensor, variance: Tensor, inputs: Tensor) -> None:
        def fill(draws: slice) -> None:  # It may run out of memory half way, and start again.
            for outputs, start, given in self.conditionals(self.values[draws], inputs.split(self._width)):
                mean[draws, outputs, start : start + self._width] = given.mean
                variance[draws, outputs, start : start + self._width] = given.variance()

        list(self._in_batches(fill, self.outputs * min(len(inputs), self._width) * self._known))

    @torch.no_grad()
    def moments(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each draw's mean and variance without noise, (draws, outputs, some inputs), along the inputs."""
        width = max(_HELD_NUMBERS // (len(self.values) * self.outputs), 1)
        for start in range(0, len(self.inputs), width):
            rows = slice(start, start + width)
            mean = self.values.new_zeros((len(self.values), self.outputs, len(self.inputs[rows])))
            variance = torch.zeros_like(mean)
            if self.fields:
                self._set_fields(mean, variance, self.inputs[rows])
            if self._has_known_part:
                self._add_model(mean, rows)
            yield mean, variance

    def reduced(self, count: int, statistics: Callable[[Tensor, Tensor, slice], Array]) -> Array:
        """`count` statistics, (count, outputs, n), each part from the moments at some rows of the inputs."""
        # Filled in place: small arrays kept among the large temporaries would stop the heap from reusing their space.
        whole, start = np.empty((count, self.outputs, len(self.inputs))), 0
        for mean, variance in self.moments():
            rows = slice(start, start := start + mean.shape[-1])
            whole[..., rows] = statistics(mean, variance, rows)
        return whole

    def mixtures(self, mean: Tensor, variance: Tensor, scales: Tensor) -> Mixtures:
        """From the moments (draws, values) and the scales of the noise there."""
        if self.component == "observation":
            return self.observation.predictive(mean, variance, scales)
        return Mixtures(mean, variance.sqrt(), Gaussian())

    def summary(self) -> Array:
        """The mean, sd, and ends of the central 95% interval, (4, outputs, n)."""

        def figures(outputs: Array, mean: Tensor, variance: Tensor, scales: Tensor) -> Array:
            mixtures = self.mixtures(mean, variance, scales)
            return (
                self.observation.user_figures(mixtures.figures(), mixtures, outputs)
                if self._logged
                else mixtures.figures()
            )

        def statistics(mean: Tensor, variance: Tensor, rows: slice) -> Array:
            parts = (
                part.flatten(1).split(256, 1) for part in (mean, variance, self.noise_scales(self.values, mean, rows))
            )
            outputs = np.array_split(np.arange(self.outputs).repeat(mean.shape[-1]), range(256, mean[0].numel(), 256))
            return np.hstack(list(map(figures, outputs, *parts))).reshape(4, *mean.shape[1:])

        return self.reduced(4, statistics)

    def _require_joint_size(self) -> None:
        if (size := self.outputs * len(self.inputs)) > _MOST_JOINT_VALUES:
            raise InputError(
                f"A joint prediction of {size:,} values needs too large a covariance; the limit is "
                f"{_MOST_JOINT_VALUES:,}. Ask for fewer inputs, or use predict, which has no limit."
            )

    def _known_part(self, values: Tensor) -> Tensor:
        mean = values.new_zeros((len(values), self.outputs, len(self.inputs)))
        return mean.add_(self.simulator.at(values, self.inputs)) if self._has_known_part else mean

    @torch.no_grad()
    def gaussians(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the mean (some draws, outputs · n) and the covariance between all of these, along the draws."""
        count, size = len(self.inputs), self.outputs * len(self.inputs)

        def gaussian(draws: slice) -> tuple[Tensor, Tensor]:
            values = self.values[draws]
            mean, covariance = self._known_part(values), values.new_zeros((len(values), size, size))
            for outputs, _, given in self.conditionals(values, [self.inputs]):
                mean[:, outputs] += given.mean
                spread = given.covariance()
                places = (count * outputs[:, None] + np.arange(count)).reshape(-1, spread.shape[-1])
                covariance[:, places[:, :, None], places[:, None, :]] += spread
            if self.component == "observation":
                covariance += self.observation.joint_covariance(
                    self.noise_scales(values, mean),
                    self.posterior.problem.dataset,
                    self.posterior.drift(values, self.inputs),
                )
            return mean.flatten(1), covariance

        yield from self._in_batches(gaussian, size * (size + self._known))

    def _in_users_units(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The moments of Gaussians of which some entries are logarithms."""
        logged = as_index(
            np.isin(np.arange(self.outputs), self.observation.logged).repeat(len(self.inputs)), mean.device
        ).bool()
        mean = (mean + covariance.diagonal(dim1=1, dim2=2) / 2).exp().where(logged, mean)
        slopes = mean.where(logged, 1.0)
        return mean, covariance.expm1().where(logged[:, None] & logged, covariance) * slopes[..., None] * slopes[
            :, None
        ]

    def covariance(self) -> Array:
        """Between all outputs and inputs, ordered by output and then input."""
        self._require_joint_size()
        means, within = [], self.values.new_zeros(())
        for mean, part in self.gaussians():
            mean, part = self._in_users_units(mean, part) if self._logged else (mean, part)
            means.append(mean)
            within = within + part.sum(0)
        centred = torch.cat(means) - torch.cat(means).mean(0)
        return as_array((within + centred.T @ centred) / len(centred))

    @torch.no_grad()
    def draws(self, generator: np.random.Generator) -> Array:
        """One joint draw for each draw of the unknowns, (draws, outputs · n)."""
        size = self.outputs * len(self.inputs)
        if dense := any(
            solver.draws_through_covariance(self.fields) or (self.fields and not self._conditioned)
            for solver in self.likelihood.solvers
        ):
            self._require_joint_size()

        def draw(draws: slice) -> Array:
            drawn = self._known_part(values := self.values[draws])
            for outputs, _, given in self.conditionals(values, [self.inputs]):
                drawn[:, outputs] += given.draw(len(values), generator)
            if self.component == "observation":
                drawn += self.observation.sample(
                    self.noise_scales(values, drawn),
                    self.posterior.problem.dataset,
                    generator,
                    self.posterior.drift(values, self.inputs),
                )
            return as_array((self.observation.to_users(drawn) if self._logged else drawn).flatten(1))

        return np.concatenate(list(self._in_batches(draw, size * (1 + self._known + dense * size))))
