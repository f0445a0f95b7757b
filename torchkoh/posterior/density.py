"""The posterior as samplers see it: a batched numpy log density in unbounded coordinates."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.errors import InputError
from torchkoh.gp.buffers import lending
from torchkoh.posterior.centring import CentredMap, Centring
from torchkoh.posterior.posterior import Posterior

_PLAUSIBLE = 6.0
"""Failures further than this many prior sds out are not counted: only stray proposals go there."""
_DIFFERENCE = 1e-6


@dataclass
class Tally:
    """Counts of evaluations: all, those of samplers at plausible points, and those among the latter that failed."""

    evaluations: int = 0
    plausible: int = 0
    model_failures: int = 0
    factorisation_failures: int = 0


class Density:
    """The log posterior density of points (batch, unknowns), which integrates to the evidence.

    Points are in unbounded coordinates, in which each prior is close to a standard normal. The density includes
    the Jacobian of that change, and is minus infinity, never NaN, where it cannot be computed.

    Attributes:
        names: The unknowns, in the order of the columns.
        dimension: Their number.
        differentiable: Whether gradients come from autograd. If not, they come from central differences.
    """

    def __init__(self, posterior: Posterior, pause: Callable[[], None] = lambda: None) -> None:
        self._posterior, self._space, self._pause = posterior, posterior.space, pause
        self._tally, self._cost = Tally(), posterior.workload.microseconds
        self._buffers: list[list[Tensor]] = []
        self.names, self.dimension = list(posterior.space.names), len(posterior.space)
        self.differentiable = posterior.simulator.differentiable
        self._batched = posterior.simulator.batched
        self._centred: CentredMap | None = None

    def _tensor(self, points: Array) -> Tensor:
        if np.shape(points)[-1:] != (self.dimension,):
            raise InputError(f"Points must have shape (batch, {self.dimension}), not {np.shape(points)}.")
        return as_tensor(points, self._posterior.device).reshape(-1, self.dimension)

    def _constrain(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The values, and the log density of the prior as two terms.

        In centred coordinates the first term is that of standard normal groups, from which samplers start as from a
        prior, and the second counts with the likelihood. Otherwise there is only the first.
        """
        if self._centred is None:
            return *self._space.constrain(points), None
        shared, reference = self._space.constrain_separately(points)
        moved, log_jacobian = self._centred.forward(points, shared)
        values, log_prior = self._space.constrain(moved)
        return values, reference, (log_prior + log_jacobian - reference).nan_to_num(-math.inf, -math.inf, -math.inf)

    def _groups_jacobian(self, points: Tensor, values: Tensor) -> Tensor | float:
        """A population's joint density has no mode, since it grows without bound as its sd shrinks.

        With this it has.
        """
        if self._space.populations is None:
            return 0.0
        return self._space.populations.log_slope(values) + (
            self._centred.forward(points, values)[1] if self._centred else 0
        )

    def _centred_by(self, centring: Centring | None) -> "Density":
        """The same density, with the same counts, in the coordinates of a pilot fit."""
        twin = copy.copy(self)
        twin._centred = None if centring is None else CentredMap(centring, self._posterior)
        return twin

    def to_values(self, points: Array) -> Array:
        """Convert points to the user's units."""
        return as_array(self._constrain(self._tensor(points))[0]).reshape(np.shape(points))

    def to_points(self, values: Array) -> Array:
        """Convert values in the user's units to points."""
        points = self._space.unconstrain(tensor := self._tensor(values))
        return as_array(points if self._centred is None else self._centred.inverse(points, tensor)).reshape(
            np.shape(values)
        )

    def sample_prior(self, count: int, generator: np.random.Generator) -> Array:
        """Draw points from the prior."""
        if self._centred is None:
            return self.to_points(self._space.sample(count, generator))
        return as_array(
            self._space.unconstrain_separately(self._tensor(self._space.sample_separately(count, generator)))
        )

    @property
    def _unscaled(self) -> int:
        """How many unknowns have scales and correlations that a sampler must find out."""
        return self.dimension - (int(self._space.having("group").sum()) if self._centred else 0)

    @property
    def _first_error(self) -> Exception | None:
        return self._posterior.simulator.first_error

    def _require_gradients(self, user: str) -> None:
        if not self.differentiable:
            raise InputError(
                f"{user} needs gradients, and in a type {self._posterior.problem.type} calibration they pass through "
                "the model, which torch cannot differentiate. Use method='auto', 'emcee' or 'vbmc', write the model "
                "with torch operations, or replace it by a surrogate with simulations=..."
            )

    def __call__(self, points: Array) -> Array:
        log_prior, log_likelihood = self.parts(points)
        return (log_prior + log_likelihood).reshape(np.shape(points)[:-1])

    def parts(self, points: Array, floor: float = -math.inf) -> tuple[Array, Array]:
        """Return the log prior and the log likelihood. Points whose log prior is below `floor` are rejected unseen."""
        with torch.no_grad():
            tensor = self._tensor(points)
            values, log_prior, rest = self._constrain(tensor)
            priors, likelihoods = as_array(log_prior), np.full(len(tensor), -math.inf)
            wanted = log_prior > floor if rest is None else (log_prior > floor) & rest.isfinite()
            rows = np.flatnonzero(as_array(wanted))
            values = values if len(rows) == len(values) else values[wanted]

            def evaluate(some: slice) -> tuple[Array, tuple[Tensor, Tensor]]:
                self._pause()
                with lending(self._buffers):
                    return rows[some], self._posterior.likelihood(values[some])

            for chosen, found in self._posterior.in_batches(evaluate, len(rows)) if len(rows) else ():
                likelihoods[chosen], model_failed = map(as_array, found)
                self._count(np.reshape(points, tensor.shape), chosen, likelihoods[chosen], model_failed)
        return priors, likelihoods if rest is None else likelihoods + as_array(rest)

    def _count(self, points: Array, rows: Array, likelihoods: Array, model_failed: Array) -> None:
        failed = np.isinf(likelihoods)
        self._tally.evaluations += len(rows)
        self._tally.plausible += len(rows)
        if failed.any():
            plausible = np.abs(points[rows[failed]]).max(1) < _PLAUSIBLE
            self._tally.plausible -= int((~plausible).sum())
            self._tally.model_failures += int((plausible & model_failed[failed]).sum())
            self._tally.factorisation_failures += int((plausible & ~model_failed[failed]).sum())

    def _log_density(self, points: Tensor, *, jacobian: bool = True) -> Tensor:
        values, log_prior, rest = self._constrain(points)
        log_prior = log_prior if rest is None else log_prior + rest
        if not jacobian:
            log_prior = self._space.log_prior(values) + self._groups_jacobian(points, values)
        self._tally.evaluations += len(points)
        return (log_prior + self._posterior.likelihood(values)[0]).nan_to_num(-math.inf, -math.inf, -math.inf)

    def _joined(self, evaluate: Callable[[Tensor], Sequence[Tensor]], points: Array) -> list[Array]:
        """Each of the results of a function of points, which is given them a batch at a time."""
        tensor = self._tensor(points)

        def some(rows: slice) -> list[Array]:
            self._pause()
            return [as_array(part) for part in evaluate(tensor[rows])]

        return [np.concatenate(parts) for parts in zip(*self._posterior.in_batches(some, len(tensor)), strict=True)]

    def _log_densities(self, points: Array, *, jacobian: bool = True) -> Array:
        """The log density without counting failures, for optimisers, which stray on purpose."""
        with torch.no_grad():
            (log_densities,) = self._joined(lambda part: [self._log_density(part, jacobian=jacobian)], points)
        return log_densities.reshape(points.shape[:-1])

    def gradient(self, points: Array, *, jacobian: bool = True) -> tuple[Array, Array]:
        """Return the log density and its gradient, which is zero where it cannot be computed.

        Without `jacobian`, the density is that of the values in the user's units.
        """
        if not self.differentiable:
            return self._differences(self._tensor(points).cpu().numpy(), jacobian)

        def evaluate(part: Tensor) -> list[Tensor]:
            log_density = self._log_density(tracked := part.detach().requires_grad_(), jacobian=jacobian)
            return [log_density, torch.autograd.grad(log_density.sum(), tracked)[0].nan_to_num(0, 0, 0)]

        with torch.enable_grad():
            log_densities, gradients = self._joined(evaluate, points)
        return log_densities, gradients

    def _tempered_gradient(self, points: Array, temperature: float) -> tuple[Array, Array, Array]:
        """The log prior, the log likelihood, and the gradient of the first plus a multiple of the second."""

        def evaluate(part: Tensor) -> list[Tensor]:
            values, log_prior, rest = self._constrain(tracked := part.detach().requires_grad_())
            log_likelihood = self._posterior.likelihood(values)[0]
            log_likelihood = log_likelihood if rest is None else log_likelihood + rest
            (gradient,) = torch.autograd.grad((log_prior + temperature * log_likelihood).sum(), tracked)
            return [log_prior, log_likelihood, gradient.nan_to_num(0, 0, 0)]

        with torch.enable_grad():
            log_priors, log_likelihoods, gradients = self._joined(evaluate, points)
        self._tally.evaluations += len(points)
        return log_priors, log_likelihoods, gradients

    def _tempered_differences(self, points: Array, temperature: float, axes: Array) -> tuple[Array, Array, Array]:
        """The same, with half the change from minus to plus each of the axes (axes, unknowns)."""
        probes = points[:, None] + np.vstack([0 * axes[:1], axes, -axes])
        log_prior, log_likelihood = (part.reshape(probes.shape[:2]) for part in self.parts(probes))
        with np.errstate(invalid="ignore"):
            change = np.subtract(*np.split((log_prior + temperature * log_likelihood)[:, 1:], 2, axis=1))
        return log_prior[:, 0], log_likelihood[:, 0], np.nan_to_num(change / 2, nan=0, posinf=0, neginf=0)

    @property
    def _coordinates(self) -> Sequence[str]:
        return self._space.coordinates

    def _coordinate_options(self, points: Array) -> list[dict[str, Array]]:
        """For each unknown, these points in each kind of coordinate that it may have, but for a shift and a scale."""
        values, options = self.to_values(points), []
        usual = points if self._centred else as_array(self._posterior.space.unconstrain(self._tensor(values)))
        for index, (name, prior) in enumerate(self._space.priors.items()):
            options.append(own := {"usual": usual[:, index]})
            if self._space.roles[name] == "parameter" and self._space.populations is None:
                own["linear"] = values[:, index]
                if prior.support[0] >= 0:
                    own["log"] = np.log(values[:, index].clip(1e-300))
        return options

    def _in_coordinates(self, kinds: Sequence[str]) -> "Density":
        """The same density, with the same counts, in other coordinates."""
        twin = copy.copy(self)
        twin._space = copy.copy(self._space).close(kinds)
        return twin

    def _differences(self, points: Array, jacobian: bool) -> tuple[Array, Array]:
        steps = _DIFFERENCE * np.eye(self.dimension)
        log_densities = self._log_densities(
            points[:, None] + np.vstack([0 * steps[:1], steps, -steps]), jacobian=jacobian
        )
        above, below = np.split(log_densities[:, 1:], 2, axis=1)
        with np.errstate(invalid="ignore"):
            return log_densities[:, 0], np.nan_to_num((above - below) / (2 * _DIFFERENCE), nan=0, posinf=0, neginf=0)
