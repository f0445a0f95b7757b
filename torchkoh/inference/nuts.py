"""Pyro's No-U-Turn sampler, started from the default sampler's warm-up.

Each chain works in coordinates whitened by its dense metric. The chains take turns, a few draws at a time, with a
new kernel and a new seed for each turn, so between turns nothing is held inside Pyro.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.errors import InputError, require_count, require_finite
from torchkoh.inference.adaptive.mixture import root
from torchkoh.inference.adaptive.proposal import bridge_evidence
from torchkoh.inference.adaptive.tuning import budget_of
from torchkoh.inference.adaptive.warmup import warm_up
from torchkoh.inference.chains import Chains
from torchkoh.inference.diagnostics import convergence_figures, convergence_progress
from torchkoh.inference.modes import Modes
from torchkoh.inference.session import Draws, Sampler, Session

_SITE = "whitened"
_TURN = 10
_MOST_DIVERGENT = 0.005
"""Above this share of divergent trajectories, a region that the chains cannot enter may hold mass that matters."""
_HOPELESS_R_HAT, _HOPELESS_AFTER = 1.5, 300
_LEAPFROGS_A_DRAW = 64
"""The mean length of trajectories that the default budget allows for."""


@dataclass
class NUTSState:
    """The state of the NUTS chains, from which a run can resume.

    Attributes:
        factors: A square root of each chain's inverse metric, (chain, unknowns, unknowns).
        step_sizes: One for each chain that has been tuned.
        acceptance: The sum over the draws of a chain, averaged over the chains.
    """

    points: Array
    factors: Array
    chains: Chains
    step_sizes: list[float] = field(default_factory=list)
    acceptance: float = 0.0
    divergences: int = 0
    leapfrogs: int = 0
    next_check: int = 50

    def figures(self) -> dict[str, float]:
        return {
            "acceptance": self.acceptance / self.chains.steps,
            "step_size": float(np.mean(self.step_sizes)),
            "divergences": self.divergences,
        }

    def draws(self) -> Draws:
        count = len(self.points) * self.chains.steps
        draws = Draws(*self.chains.arrays(), statistics={**self.figures(), "leapfrog_steps": self.leapfrogs / count})
        if self.divergences:
            (draws.problems if self.divergences > _MOST_DIVERGENT * count else draws.warnings).append(
                f"{self.divergences:,} of {count:,} trajectories diverged, so the draws may miss a narrow part of the "
                "posterior. Raise the target, as in NUTS(target_acceptance=0.99), or use method='auto'."
            )
        return draws


class _Potential:
    """Minus the log density at `origin + factor @ whitened`. It stays on the graph even where it is infinite."""

    def __init__(self, session: Session, origin: Array, factor: Array) -> None:
        self._density, self._origin, self._factor = session.density, origin, factor
        self.calls = 0

    def point(self, position: dict[str, Tensor]) -> Array:
        return self._origin + self._factor @ as_array(position[_SITE])

    def __call__(self, position: dict[str, Tensor]) -> Tensor:
        self.calls += 1
        whitened, (log_densities, gradients) = position[_SITE], self._density.gradient(self.point(position)[None])
        slope = as_tensor(gradients[0] @ self._factor).nan_to_num()
        return -float(log_densities[0]) - slope @ (whitened - whitened.detach())


@contextmanager
def _isolated(session: Session) -> Iterator[None]:
    """Seed torch from the session, and afterwards restore its generator and the flag that Pyro overwrites."""
    import pyro

    validating = torch.distributions.Distribution._validate_args
    try:
        with torch.random.fork_rng(devices=[]), torch.enable_grad(), pyro.validation_enabled(False):
            torch.default_generator.manual_seed(int(session.generator.integers(2**62)))
            yield
    finally:
        torch.distributions.Distribution.set_default_validate_args(validating)


@dataclass(frozen=True, kw_only=True)
class NUTS(Sampler):
    """Pyro's No-U-Turn sampler, with a dense metric. It needs gradients.

    Args:
        chains: How many independent chains to run.
        warm_up: The steps in which each chain tunes itself, which are not kept.
        target_acceptance: Nearer to 1 gives smaller steps and fewer divergences.
        max_tree_depth: A trajectory has fewer than 2 to this power leapfrog steps.
        max_draws: The most draws of each chain. None sets a budget from the ESS that is asked for.
    """

    chains: int = 4
    warm_up: int = 100
    target_acceptance: float = 0.85
    max_tree_depth: int = 10
    max_draws: int | None = None

    def __post_init__(self) -> None:
        for name, least in {"chains": 2, "warm_up": 10, "max_tree_depth": 1, "max_draws": 4}.items():
            if name != "max_draws" or self.max_draws is not None:
                object.__setattr__(self, name, require_count(f"{name} of NUTS", getattr(self, name), least))
        if not 0 < require_finite("target_acceptance of NUTS", self.target_acceptance) < 1:
            raise InputError(f"target_acceptance of NUTS must lie between 0 and 1, not {self.target_acceptance!r}.")

    def _kernel(self, potential: _Potential, dimension: int, warm_up: int, **options: Any) -> Any:
        from pyro.infer import mcmc

        kernel = mcmc.NUTS(
            potential_fn=potential,
            full_mass=True,
            target_accept_prob=float(self.target_acceptance),
            max_tree_depth=self.max_tree_depth,
            **options,
        )
        kernel.initial_params = {_SITE: as_tensor(np.zeros(dimension))}
        kernel.setup(warm_up)
        return kernel

    def _tune(self, session: Session, state: NUTSState, learn_metric: bool) -> None:
        """Run Pyro's warm-up for the next chain."""
        chain = len(state.step_sizes)
        potential = _Potential(session, state.points[chain].copy(), state.factors[chain].copy())
        with _isolated(session):
            kernel = self._kernel(potential, session.density.dimension, self.warm_up, adapt_mass_matrix=learn_metric)
            position = kernel.initial_params
            for step in range(self.warm_up):
                position = kernel.sample(position)
                session.report("tuning", (chain + (step + 1) / self.warm_up) / self.chains, step_size=kernel.step_size)
        state.points[chain] = potential.point(position)
        state.factors[chain] = state.factors[chain] @ as_array(root(kernel.inverse_mass_matrix[_SITE,]))
        state.step_sizes.append(float(kernel.step_size))

    def _advance(self, session: Session, state: NUTSState, count: int) -> float:
        """Add draws to every chain, and return their mean log density."""
        points, kernels = np.empty((self.chains, count, session.density.dimension)), []
        for chain, step_size in enumerate(state.step_sizes):
            potential = _Potential(session, state.points[chain], state.factors[chain])
            with _isolated(session):
                kernel = self._kernel(
                    potential, points.shape[2], 0, step_size=step_size, adapt_step_size=False, adapt_mass_matrix=False
                )
                position = kernel.initial_params
                for step in range(count):
                    position = kernel.sample(position)
                    points[chain, step] = potential.point(position)
            kernels.append(kernel)
        log_densities = session.density._log_densities(points)
        state.points = points[:, -1].copy()
        state.acceptance += count * float(np.mean([float(kernel.logging()["acc. prob"]) for kernel in kernels]))
        state.divergences += sum(len(kernel.diagnostics()["divergences"]) for kernel in kernels)
        state.leapfrogs += sum(kernel.potential_fn.calls - 1 for kernel in kernels)
        state.chains.add(points, log_densities)
        return float(log_densities.mean())

    def _run(self, session: Session, state: NUTSState) -> Draws:
        most = self.max_draws or math.ceil(max(8000, 8 * session.ess) / self.chains)
        budget = math.inf if self.max_draws else _LEAPFROGS_A_DRAW * self.chains * most
        done, figures = 0.0, {}
        while True:
            log_density = self._advance(session, state, min(_TURN, most - state.chains.steps))
            session.keep(state.draws)
            steps, points = state.chains.steps, None
            finished = steps >= most or state.leapfrogs > budget
            if finished or steps >= state.next_check:
                draws = state.draws()
                done, points = convergence_progress(draws._diagnostics, session.ess), np.concatenate(draws.points)
                figures = convergence_figures(draws._diagnostics)
                finished |= done > 1 or (steps >= _HOPELESS_AFTER and figures["r_hat"] > _HOPELESS_R_HAT)
                state.next_check = math.ceil(1.1 * steps)
            session.report("sampling", min(done, 1), points, log_density=log_density, **state.figures(), **figures)
            if finished:
                return draws
            session.commit()

    def sample(self, session: Session) -> Draws:
        session.density._require_gradients("NUTS")
        proposal = warm_up(session)
        modes = Modes(session, proposal)

        def begin() -> NUTSState:
            points = session.starting_points(self.chains)
            factors = as_array(root(np.array([modes.covariance(point) for point in points])))
            return NUTSState(points, factors, Chains(max(100_000, 10 * session.ess)))

        state = session.state("nuts", begin)
        if state.chains.steps:
            session.keep(state.draws)
        while len(state.step_sizes) < self.chains:
            # Pyro's own estimate of the metric is the noisier, unless it has more draws than the weighted sample.
            self._tune(session, state, learn_metric=self.warm_up > modes.size)
            session.commit()
        draws = self._run(session, state)
        draws.problems += modes.problems(draws)
        draws.log_evidence = bridge_evidence(session, proposal, draws, 2 * budget_of(session).proposals)
        return draws
