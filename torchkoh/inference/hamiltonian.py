"""Hamiltonian Monte Carlo with chains in lock step, for posteriors that no fitted proposal covers well.

Each trajectory takes its metric from a component of the mixture near its start, so steps fit a curved posterior.
Independence steps between trajectories carry the chains far, and between modes.
"""

import math
from dataclasses import dataclass

import numpy as np

from torchkoh.arrays import Array
from torchkoh.inference.chains import Chains
from torchkoh.inference.diagnostics import convergence_figures, convergence_progress
from torchkoh.inference.effort import Effort
from torchkoh.inference.importance import Proposal
from torchkoh.inference.mixture import Mixture
from torchkoh.inference.modes import bridge_evidence
from torchkoh.inference.session import Draws, Session
from torchkoh.inference.weights import Weighted

_CHAINS = 32
_TUNING = 100
_TARGET_ACCEPTANCE = 0.7
_DURATION = 3.0
_MOST_LEAPFROGS = 24
_MOST_TRAJECTORIES = 6000


@dataclass
class HMCState:
    """The chains, with the step size that they share and the iteration at which to diagnose them next."""

    points: Array
    chains: Chains
    step: float = 0.3
    iteration: int = 0
    acceptance: float = 0.0
    next_check: int = _TUNING + 100

    def draws(self) -> Draws:
        acceptance = self.acceptance / max(self.chains.steps, 1)
        statistics = {"moves": "Hamiltonian Monte Carlo", "acceptance": acceptance, "step_size": self.step}
        return Draws(*self.chains.arrays(), statistics=statistics)


def _trajectory(session: Session, mixture: Mixture, state: HMCState) -> tuple[Array, float]:
    """Move every chain once. Return the log densities and the mean chance of acceptance by energy alone."""
    generator, gradient = session.generator, session.density.gradient
    leapfrogs = math.ceil(generator.uniform(0.3, 1.5) * min(_DURATION / state.step, _MOST_LEAPFROGS))
    # Step sizes differ between chains, so that some are small enough for the neck of a funnel.
    steps = state.step * np.exp(generator.uniform(-1, 0.4, (_CHAINS, 1)))
    momenta, points = generator.standard_normal(state.points.shape), state.points
    start, slopes = gradient(points)
    chosen, membership = mixture.choose_components(points, generator)
    axes = mixture.factors[chosen]
    energy, heights, alive = 0.5 * np.square(momenta).sum(1) - start, start, np.ones(_CHAINS, dtype=bool)
    for _ in range(leapfrogs):
        momenta = momenta + steps / 2 * np.einsum("ci,cij->cj", slopes, axes)
        move = steps * np.einsum("cij,cj->ci", axes, momenta)
        alive &= np.abs(move).max(1) < 10
        points = np.where(alive[:, None], points + move, state.points)
        heights, slopes = gradient(points)
        momenta = momenta + steps / 2 * np.einsum("ci,cij->cj", slopes, axes)
    with np.errstate(all="ignore"):
        gain = energy - 0.5 * np.square(momenta).sum(1) + heights
        gain = np.where(alive & ~np.isnan(gain), gain, -np.inf)
    change = mixture.log_memberships(points)[chosen, np.arange(_CHAINS)] - membership
    moved = gain + change > -generator.standard_exponential(_CHAINS)
    state.points = np.where(moved[:, None], points, state.points)
    return np.where(moved, heights, start), float(np.exp(np.minimum(gain, 0)).mean())


def _jump(session: Session, proposal: Proposal, state: HMCState, heights: Array) -> Array:
    """Independence steps, which carry chains between modes."""
    tries = 8
    weighted, drawn = proposal.draw(session, tries * _CHAINS)
    current = heights - proposal.mixture.log_density(state.points)
    for rows in np.arange(tries * _CHAINS).reshape(tries, _CHAINS):
        moved = weighted.log_weights[rows] + session.generator.standard_exponential(_CHAINS) > current
        state.points = np.where(moved[:, None], weighted.points[rows], state.points)
        current, heights = (
            np.where(moved, weighted.log_weights[rows], current),
            np.where(moved, drawn.heights[rows], heights),
        )
    return heights


def _tune(session: Session, proposal: Proposal, state: HMCState, acceptance: float) -> None:
    state.step *= math.exp((acceptance - _TARGET_ACCEPTANCE) * 3 / math.sqrt(state.iteration % (_TUNING // 2) + 4))
    if state.iteration == _TUNING // 2:
        points, heights = (np.concatenate(part) for part in state.chains.arrays())
        even = np.full(len(points), proposal.rounds[-1].log_evidence)
        proposal.add(session, Weighted(points, even, len(points)), heights)
        proposal.refit(session, grow=True)
    if state.iteration == _TUNING:
        state.chains, state.acceptance = Chains(state.chains.most), 0.0


def sample_hamiltonian(session: Session, proposal: Proposal, effort: Effort) -> Draws:
    def begin() -> HMCState:
        return HMCState(proposal.witnesses.points[:_CHAINS], Chains(max(100_000, 10 * session.ess)))

    state, most = session.state("hamiltonian", begin), max(_MOST_TRAJECTORIES, session.ess)
    while True:
        heights, acceptance = _trajectory(session, proposal.mixture, state)
        heights = _jump(session, proposal, state, heights)
        state.iteration, state.acceptance = state.iteration + 1, state.acceptance + acceptance
        state.chains.add(state.points[:, None], heights[:, None])
        figures = {"acceptance": acceptance, "step_size": state.step, "log_density": float(heights.mean())}
        if state.iteration <= _TUNING:
            _tune(session, proposal, state, acceptance)
            session.report("tuning", state.iteration / _TUNING, None, **figures)
        else:
            session.keep(state.draws)
        if state.iteration >= state.next_check:
            draws = state.draws()
            done = convergence_progress(draws._diagnostics, session.ess)
            session.report("sampling", min(done, 1), draws.points, **figures, **convergence_figures(draws._diagnostics))
            if done > 1 or state.iteration > most or session.density._tally.evaluations > effort.budget:
                draws.log_evidence = bridge_evidence(session, proposal, draws, 4 * effort.proposals)
                return draws
            state.next_check += math.ceil(state.chains.steps * min(max(1 / max(done, 0.1) - 1, 0.1), 0.5))
        session.commit()
