"""A problem made ready to evaluate on a device, and data made up from it."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.data.points import GROUP_INDEX, TIME
from torchkoh.data.scaling import distinct_rows
from torchkoh.errors import InputError
from torchkoh.findings import Finding, caution
from torchkoh.observations.model import Drift
from torchkoh.parameters.prior import Prior
from torchkoh.parameters.space import ParameterSpace
from torchkoh.posterior.batch_size import Part, in_batches, require_memory, workload_of
from torchkoh.posterior.likelihood import Likelihood
from torchkoh.posterior.problem import Problem
from torchkoh.posterior.structure import choose_solvers, needs_variances
from torchkoh.simulators.base import Prepared, Simulator
from torchkoh.simulators.emulator import RunsEmulator
from torchkoh.simulators.function import FunctionSimulator

_CHECKED_DRAWS = 8


class Posterior:
    """The space of the unknowns and their likelihood.

    Args:
        prepared: What an earlier posterior found out about the same model and runs.
        priors: Those of a stored result, in place of today's defaults.
        stored: The record from which it is restored, if it is.
        lacking: The code that a restored posterior needs for predictions and was not given, with the remedy.

    Attributes:
        emulator: The simulator again, if it is a surrogate.
    """

    def __init__(
        self,
        problem: Problem,
        device: torch.device,
        prepared: Prepared | None = None,
        *,
        priors: Mapping[str, Prior] | None = None,
        stored: dict[str, Any] | None = None,
        lacking: str | None = None,
    ) -> None:
        self.problem, self.device, self.stored, self.lacking = problem, device, stored, lacking
        model, space, prepared = (
            problem.model,
            ParameterSpace(device, priors, problem.dataset.labels),
            prepared or Prepared(),
        )
        space.add_model(model.parameters, model._constraint)
        require_memory(problem, device)
        self.emulator: RunsEmulator | None = None
        if (training := problem.training) is not None:
            from torchkoh.simulators.choosing import make_emulator

            self.emulator = make_emulator(training, space, prepared, len(distinct_rows(problem.sites)[0]))
        dataset, observation, latent = problem.dataset, problem.observation, needs_variances(problem)
        self.simulator: Simulator = self.emulator or FunctionSimulator(
            model,
            dataset,
            problem.points,
            space,
            prepared,
            observation.from_users,
            differences=latent or bool(model._varying),
        )
        discrepancy = None
        if problem.discrepancy is not None:
            from torchkoh.posterior.discrepancy import DiscrepancyTerm

            discrepancy = DiscrepancyTerm(problem, space, self.simulator)
        noise_sd = problem.observation.register(
            space, model.outputs, problem.scales.outputs, problem.numerics.noise_floor
        )
        length = observation.register_lengths(space, model.outputs, dataset)
        variances = observation.register_variances(space, model.outputs, dataset) if latent else None
        self.space, log_jacobian = space.close(), float(observation.log_jacobians(dataset).sum())
        self.likelihood = Likelihood(
            self.simulator,
            discrepancy,
            noise_sd,
            choose_solvers(problem, self.simulator, device),
            observation,
            length,
            variances,
            log_jacobian,
        )
        self.workload = workload_of(self.likelihood, device)

    def __reduce__(self) -> tuple[Any, ...]:
        """It holds closures, so it is rebuilt from its problem, without probing or fitting again."""
        restored = {"priors": self.space.priors, "stored": self.stored, "lacking": self.lacking}
        return partial(Posterior, **restored), (self.problem, self.device, self.simulator.prepared)  # type: ignore[arg-type]

    @property
    def evaluable(self) -> bool:
        return self.lacking is None

    @property
    def constraint_share(self) -> float | None:
        """The prior probability of the model's constraint, if it has one, or had one when it was stored."""
        if self.space.constraint is None:
            return None if self.stored is None else self.stored["constraint"]
        return self.space.constraint_share

    @property
    def has_its_prior(self) -> bool:
        """False if it was restored without its constraint, so that draws from the prior would break that."""
        return self.space.constraint is not None or self.constraint_share is None

    @property
    def approximations(self) -> list[str]:
        return list(dict.fromkeys(solver.approximation for solver in self.likelihood.solvers if solver.approximation))

    def with_problem(self, problem: Problem) -> "Posterior":
        """The posterior for other priors or other measured values, without probing the model or refitting."""
        same = problem.runs is self.problem.runs and problem.surrogate is self.problem.surrogate
        prepared = self.simulator.prepared
        return Posterior(problem, self.device, prepared if same else Prepared(prepared.caller, prepared.fit))

    def on(self, device: torch.device) -> "Posterior":
        """The same posterior on another device, without probing the model or refitting."""
        return Posterior(self.problem, device, self.simulator.prepared, priors=self.space.priors)

    def in_batches(self, compute: Callable[[slice], Part], count: int, most: float = math.inf) -> Iterator[Part]:
        """Work through so many values of the unknowns. A batch that has run out of memory stays halved."""

        def halved(batch: int) -> None:
            self.workload = replace(self.workload, batch=batch)

        return in_batches(compute, count, int(min(self.workload.batch, most)), halved)

    def log_likelihood(self, values: Tensor) -> Tensor:
        """Map values (batch, unknowns) in the user's units to log densities, a part at a time."""
        if not len(values):
            return values.sum(1)
        densities = torch.cat(list(self.in_batches(lambda rows: self.likelihood(values[rows])[0], len(values))))
        return densities.masked_fill(self.space.impossible(values), -math.inf)

    def noise_scales(self, values: Array) -> Array:
        """The median over some draws of each cell's noise sd, (rows, outputs), but for the size of the signal."""
        sds = as_array(self.likelihood.noise_sd(as_tensor(values, self.device)))
        return np.median(sds, axis=0) * self.problem.observation.factors

    def drift(self, values: Tensor, points: Tensor) -> Drift | None:
        """What correlates the noise at some points, if anything does."""
        if (length := self.likelihood.noise(values).length) is None:
            return None
        if points[:, TIME].isnan().any():
            raise InputError(
                f"The noise is correlated along {self.problem.observation.along!r}, so observations taken "
                "together need that "
                "column beside the inputs. Add it, or predict the 'process'."
            )
        return Drift(length.to(points.device), points[:, TIME], points[:, GROUP_INDEX])

    @torch.no_grad()
    def check(self, draws: Array) -> list[Finding]:
        """Reasons to doubt the noise, the simulator or a solver at these draws (draws, unknowns)."""
        problem, likelihood, values = self.problem, self.likelihood, as_tensor(draws, self.device)
        floors = problem.observation.floors(problem.scales.outputs, problem.numerics.noise_floor)
        found = [
            caution(
                "noiseless",
                f"The model reproduces {output!r} exactly, so the intervals reflect only rounding. If the data are "
                "made up, add noise to them.",
                ["state_noise"],
                output=output,
            )
            for output in compress(problem.model.outputs, np.median(self.noise_scales(draws), axis=0) < 3 * floors)
        ]
        found += self.simulator.check(values, problem.dataset, self.noise_scales(draws).T ** 2)
        few = values[:: len(values) // _CHECKED_DRAWS + 1]
        for solver in likelihood.solvers:
            found += [
                own
                for own in solver.check(partial(likelihood.fields, few), likelihood.noise_sd(few))
                if own.code not in [other.code for other in found]
            ]
        return found


@torch.no_grad()
def replicate(posterior: Posterior, truth: Array, generator: np.random.Generator) -> Posterior | None:
    """The same problem with data drawn at these values of the unknowns; None if the model fails there."""
    values = as_tensor(truth[None], posterior.device)
    if (runs := posterior.simulator.with_drawn_runs(values, generator)) is not None:
        runs = replace(runs, outputs=posterior.problem.observation.user_values(runs.outputs))
        posterior = posterior.with_problem(replace(posterior.problem, runs=runs))
    problem, state = posterior.problem, posterior.likelihood.state(values)
    if not state.log_density.isfinite().all():
        return None
    dataset, observation, process = problem.dataset, problem.observation, np.zeros_like(problem.dataset.outputs.T)
    for solver, solution in zip(posterior.likelihood.solvers, state.solutions, strict=True):
        layout = solver.layout
        process[layout.places] = as_array(layout.measured - solution.residuals + solution.draw_fields(generator))[0]
    signal, fixed = as_tensor(process[None]), as_tensor(posterior.noise_scales(truth[None]).T[None])
    noise = posterior.likelihood.noise(values)
    drift = posterior.drift(values, as_tensor(problem.points))
    multipliers = None if noise.multipliers is None else noise.multipliers.cpu()
    drawn = as_array(
        signal + observation.sample(observation.scales(fixed, signal), dataset, generator, drift, multipliers)
    )[0]
    outputs, sides = np.where(dataset.present, drawn, np.nan).T, dataset.sides
    if sides is not None:  # Each cell that had a limit keeps it.
        sides = (sides * (sides * (outputs - dataset.outputs) > 0)).astype(np.int8)
        outputs = np.where(sides != 0, dataset.outputs, outputs)
    dataset = replace(dataset, outputs=outputs, sides=sides)
    return posterior.with_problem(replace(problem, dataset=dataset))
