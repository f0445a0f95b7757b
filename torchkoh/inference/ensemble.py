"""emcee's ensemble sampler, vectorised over walkers and started from the default sampler's warm-up.

The ensembles take turns, a few steps at a time, with a new seed for each turn, so between turns nothing is held
inside emcee.
"""

import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchkoh.arrays import Array
from torchkoh.errors import InputError, require_count, require_positive
from torchkoh.inference.adaptive.proposal import Proposal, bridge_evidence
from torchkoh.inference.adaptive.tuning import budget_of
from torchkoh.inference.adaptive.warmup import warm_up
from torchkoh.inference.chains import Chains
from torchkoh.inference.diagnostics import Diagnostics, convergence_figures, convergence_progress, diagnose
from torchkoh.inference.modes import Modes
from torchkoh.inference.session import Draws, Sampler, Session

_TURN = 10
_BURN_IN_TIMES, _SAMPLING_TIMES = 4, 15
"""The least lengths, in autocorrelation times. Many walkers give a large ESS before any has forgotten its start."""
_MOST_STEPS = 20_000


def _in_time_order(paths: Array) -> Array:
    """Turn (ensemble, walker, step, ...) into (ensemble, draw, ...): all walkers at one step, then at the next."""
    return paths.swapaxes(1, 2).reshape(len(paths), -1, *paths.shape[3:])


def diagnose_ensembles(paths: Array, thinning: int) -> Diagnostics:
    """Judge paths (ensemble, walker, kept step, unknowns). The autocorrelation time is in steps.

    R-hat compares whole ensembles. The ESS is the smaller of two: that of the walkers as chains, which sees walkers
    that lag, and that of the ensembles' means, which sees walkers that drift together.
    """
    ensembles, walkers, steps, unknowns = paths.shape
    singly = diagnose(paths.reshape(-1, steps, unknowns))
    means = paths.mean(1)
    independent_walkers = paths.var((0, 1, 2)) / np.maximum(means.var((0, 1)), 1e-200)
    bulk = np.minimum(singly.ess_bulk, independent_walkers * diagnose(means).ess_bulk)
    bulk = np.minimum(bulk, ensembles * walkers * steps)  # Paths of a few steps would be credited with more.
    tail = singly.ess_tail * bulk / np.maximum(singly.ess_bulk, 1e-300)
    time = np.divide(ensembles * walkers * steps * thinning, bulk, out=np.full(unknowns, np.inf), where=bulk > 0)
    return Diagnostics(bulk, tail, diagnose(_in_time_order(paths)).r_hat, time)


@dataclass
class Walkers:
    """The state of the ensembles of walkers, from which a run can resume.

    Attributes:
        points, log_densities: (ensemble, walker, unknowns) and (ensemble, walker).
        chains: A chain for each walker, of the burn-in while that lasts and then of the draws.
        burned: The length of the burn-in, once it is over.
        acceptance: The sum over the steps in `chains` of the share of walkers that moved.
    """

    points: Array
    log_densities: Array
    chains: Chains
    next_check: int
    burned: int | None = None
    acceptance: float = 0.0

    def draws(self) -> Draws:
        (ensembles, walkers), chains = self.log_densities.shape, self.chains
        paths, log_densities = (part.reshape(ensembles, walkers, *part.shape[1:]) for part in chains.arrays())
        statistics = {
            "acceptance": self.acceptance / chains.steps,
            "walkers": walkers,
            "steps": chains.steps,
            "burn_in": self.burned,
            "thinning": chains.thinning,
        }
        # In time order, neighbours would be of different walkers, and other tools would overstate the ESS.
        draws = Draws(
            paths.reshape(ensembles, -1, paths.shape[-1]), log_densities.reshape(ensembles, -1), statistics=statistics
        )
        draws._diagnostics = diagnose_ensembles(paths, chains.thinning)
        return draws


def _weighted_moves(moves: Any) -> tuple[tuple[Any, float], ...]:
    """Accept what emcee does: a move, a list of moves, or a list of (move, weight)."""
    listed = moves if isinstance(moves, list | tuple) else [moves]
    pairs: list[Any] = [entry if isinstance(entry, list | tuple) else (entry, 1.0) for entry in listed]
    if not pairs or any(
        len(pair) != 2 or isinstance(pair[0], type) or not hasattr(pair[0], "propose") for pair in pairs
    ):
        raise InputError(
            "moves of Emcee must be a move such as emcee.moves.StretchMove(), a list of moves, or a list of "
            f"(move, weight); got {moves!r}."
        )
    if any(kind.__name__ == "DESnookerMove" for move, _ in pairs for kind in type(move).__mro__):
        raise InputError("emcee's DESnookerMove gives posteriors that are too narrow. Use DEMove or StretchMove.")
    return tuple((move, require_positive("The weight of a move", weight)) for move, weight in pairs)


def _default_moves(session: Session, proposal: Proposal) -> list[tuple[Any, float]]:
    """Local moves, and jumps to the warm-up's mixture, which carry walkers between modes and out of funnels."""
    from emcee import moves

    def jump(points: Array, _: Any) -> tuple[Array, Array]:
        proposed = proposal.mixture.sample(len(points), session.generator)
        here, there = np.split(proposal.mixture.log_density(np.vstack([points, proposed])), 2)
        return proposed, here - there

    return [(moves.DEMove(sigma=0.2), 0.55), (moves.StretchMove(), 0.15), (moves.MHMove(jump), 0.3)]


@dataclass(frozen=True, kw_only=True)
class Emcee(Sampler):
    """emcee, with several independent ensembles. It needs no gradients.

    Each ensemble is one chain of the result, which holds all the steps of one walker and then those of the next.

    Args:
        steps: The steps after the burn-in. None runs until the ESS is reached and the diagnostics pass.
        walkers: The walkers of each ensemble, at least twice the unknowns. None chooses by the model's cost.
        burn_in: The steps that are discarded first. None takes four autocorrelation times.
        thinning: Keep one step in this many. Without `steps`, a long run is thinned further to bound its memory.
        moves: emcee's moves: one, a list, or a list of (move, weight). They act in the density's coordinates.
        ensembles: How many independent ensembles to run.
    """

    steps: int | None = None
    walkers: int | None = None
    burn_in: int | None = None
    thinning: int = 1
    moves: Any = None
    ensembles: int = 4
    _batched = True

    def __post_init__(self) -> None:
        for name, least in {"steps": 4, "walkers": 4, "burn_in": 0, "thinning": 1, "ensembles": 2}.items():
            if getattr(self, name) is not None or name in ("thinning", "ensembles"):
                object.__setattr__(self, name, require_count(f"{name} of Emcee", getattr(self, name), least))
        if self.steps is not None and self.steps < 4 * self.thinning:
            raise InputError(f"steps={self.steps} with thinning={self.thinning} keeps under 4 steps. Take more steps.")
        if self.moves is not None:
            object.__setattr__(self, "moves", _weighted_moves(self.moves))

    def _walkers(self, session: Session) -> int:
        dimension, cost = session.density.dimension, session.density._cost
        if self.walkers is None:
            return max(128 if cost < 5 else 64 if cost < 300 else 16, 4 * dimension)
        if self.walkers < 2 * dimension:
            raise InputError(f"{dimension} unknowns need at least {2 * dimension} walkers, not {self.walkers}.")
        return self.walkers

    def _begin(self, session: Session, walkers: int) -> Walkers:
        from emcee.ensemble import walkers_independent

        points = session.starting_points(self.ensembles * walkers).reshape(self.ensembles, walkers, -1)
        log_densities = session.density(points)
        if not (np.isfinite(log_densities).all() and all(map(walkers_independent, points))):
            raise InputError(
                "The warm-up found too few distinct points to start the walkers. Fix parameters that the data cannot "
                "tell apart, or use method='auto'."
            )
        return Walkers(points, log_densities, Chains(200_000), 2 * _TURN)

    def _advance(self, session: Session, sampler: Any, state: Walkers, count: int) -> dict[str, float]:
        """Move every ensemble, and return the figures to report."""
        from emcee import State

        points = np.empty((*state.log_densities.shape, count + 1, session.density.dimension))
        log_densities, points[:, :, 0] = np.empty((*state.log_densities.shape, count)), state.points
        for index in range(self.ensembles):
            random_state = np.random.RandomState(session.generator.integers(2**32, size=4)).get_state()
            start = State(state.points[index], log_prob=state.log_densities[index], random_state=random_state)
            for step, now in enumerate(
                sampler.sample(start, iterations=count, store=False, skip_initial_state_check=True)
            ):
                points[index, :, step + 1], log_densities[index, :, step] = now.coords, now.log_prob
        state.points, state.log_densities = points[:, :, -1].copy(), log_densities[:, :, -1].copy()
        state.acceptance += count * float(np.diff(points, axis=2).any(3).mean())
        state.chains.add(np.concatenate(points[:, :, 1:]), np.concatenate(log_densities))
        return {"log_density": float(log_densities.mean()), "acceptance": state.acceptance / state.chains.steps}

    def _burn(self, session: Session, sampler: Any, state: Walkers, most: int) -> None:
        length = most if self.burn_in is None else self.burn_in
        while state.chains.steps < length:
            figures = self._advance(session, sampler, state, min(_TURN, length - state.chains.steps))
            steps = state.chains.steps
            session.report(
                "burning in", steps / length if self.burn_in else None, np.concatenate(state.points), **figures
            )
            if self.burn_in is None and steps >= state.next_check:
                if steps >= _BURN_IN_TIMES * state.draws()._diagnostics.autocorrelation_time.max():
                    break
                state.next_check = math.ceil(1.3 * steps)
            session.commit()
        room = sys.maxsize if self.steps else max(200_000, 20 * session.ess, 200 * state.log_densities.size)
        state.burned, state.acceptance = state.chains.steps, 0.0
        state.chains = Chains(room, thinning=self.thinning)
        state.next_check = max(2 * state.burned if self.burn_in is None else 0, 5 * _TURN, 4 * self.thinning)

    def _run(self, session: Session, sampler: Any, state: Walkers, most: int) -> Draws:
        done, judged = 0.0, {}
        while True:
            figures = self._advance(session, sampler, state, min(_TURN, most - state.chains.steps))
            session.keep(state.draws)
            steps, finished = state.chains.steps, state.chains.steps >= most
            if finished or steps >= state.next_check:
                draws = state.draws()
                times = steps / draws._diagnostics.autocorrelation_time.max()
                done = min(convergence_progress(draws._diagnostics, session.ess), times / _SAMPLING_TIMES)
                judged = convergence_figures(draws._diagnostics)
                finished |= self.steps is None and done > 1
                state.next_check = math.ceil(steps * (2 if self.steps else min(max(1.05 / max(done, 0.1), 1.15), 2)))
            share = steps / self.steps if self.steps else min(done, 1)
            session.report("sampling", share, np.concatenate(state.points), **figures, **judged)
            if finished:
                break
            session.commit()
        if times < _SAMPLING_TIMES:
            draws.problems.append(
                f"The {steps:,} steps span {times:.1f} autocorrelation times, and {_SAMPLING_TIMES} are needed. "
                "Take more steps, or use method='auto'."
            )
        return draws

    def sample(self, session: Session) -> Draws:
        from emcee import EnsembleSampler

        walkers, density = self._walkers(session), session.density
        proposal, budget = warm_up(session), budget_of(session)
        state = session.state("emcee", lambda: self._begin(session, walkers))
        sampler = EnsembleSampler(
            walkers,
            density.dimension,
            lambda points: np.add(*density.parts(points, proposal.floor)),
            moves=self.moves or _default_moves(session, proposal),
            vectorize=True,
        )
        affordable = min(max(budget.evaluations // state.log_densities.size, 1000), max(_MOST_STEPS, session.ess))
        if state.burned is None:
            self._burn(session, sampler, state, affordable // 4)
        elif state.chains.steps:
            session.keep(state.draws)
        draws = self._run(session, sampler, state, self.steps or max(affordable, 4 * self.thinning))
        draws.problems += Modes(session, proposal).problems(draws)
        draws.log_evidence = bridge_evidence(session, proposal, draws, 2 * budget.proposals)
        return draws
