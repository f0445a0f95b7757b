"""Hamiltonian Monte Carlo with chains in lock step, for posteriors that no fitted proposal covers well."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from torchkoh.arrays import Array, as_tensor
from torchkoh.inference import convergence
from torchkoh.inference.chains import Chains
from torchkoh.inference.effort import Effort
from torchkoh.inference.evidence import bridge_evidence
from torchkoh.inference.importance import Proposal
from torchkoh.inference.mixture import covariance_of, root
from torchkoh.inference.session import Draws, Session
from torchkoh.inference.state import resumable
from torchkoh.inference.weights import Weighted

_CHAINS = 16
_TUNING = 150
_TARGET_ACCEPTANCE = 0.8
_MOST_LEAPFROGS = 48
_MOST_TRAJECTORIES = 6000


@resumable
@dataclass
class Flight:
    """Attributes:
    axes: The root of the metric's inverse, (d, d).
    duration: The mean length of a trajectory.
    next_check: The iteration at which to diagnose next.
    """

    points: Array
    axes: Array
    duration: float
    chains: Chains
    step: float = 0.3
    iteration: int = 0
    acceptance: float = 0.0
    next_check: int = _TUNING + 100

    def draws(self) -> Draws:
        acceptance = self.acceptance / max(self.chains.steps, 1)
        statistics = {"moves": "Hamiltonian Monte Carlo", "acceptance": acceptance, "step_size": self.step}
        return Draws(*self.chains.arrays(), statistics=statistics)


def _geometry(proposal: Proposal, points: Array) -> tuple[Array, float]:
    """Scale steps to the width of the components, and trajectories to the length of the whole posterior."""
    axes = root(np.einsum("c,cij->ij", proposal.mixture.weights, proposal.mixture.covariances))
    whitened = torch.linalg.solve_triangular(axes, as_tensor(points.T), upper=False).T.numpy()
    return axes.numpy(), 1.3 * math.sqrt(max(float(torch.linalg.eigvalsh(as_tensor(covariance_of(whitened)))[-1]), 1))


def _trajectory(session: Session, flight: Flight) -> tuple[Array, float]:
    """Move every chain once. Return the log densities and the mean chance of acceptance."""
    generator, gradient = session.generator, session.density.gradient
    leapfrogs = math.ceil(generator.uniform(0.3, 1.5) * min(flight.duration / flight.step, _MOST_LEAPFROGS))
    # Step sizes differ between chains, so that some are small enough for the neck of a funnel.
    steps = flight.step * np.exp(generator.uniform(-1, 0.4, (_CHAINS, 1)))
    momenta, points = generator.standard_normal(flight.points.shape), flight.points
    start, slopes = gradient(points)
    energy, heights, alive = 0.5 * np.square(momenta).sum(1) - start, start, np.ones(_CHAINS, dtype=bool)
    for _ in range(leapfrogs):
        momenta = momenta + steps / 2 * np.einsum("ci,ij->cj", slopes, flight.axes)
        move = steps * np.einsum("ij,cj->ci", flight.axes, momenta)
        alive &= np.abs(move).max(1) < 10
        points = np.where(alive[:, None], points + move, flight.points)
        heights, slopes = gradient(points)
        momenta = momenta + steps / 2 * np.einsum("ci,ij->cj", slopes, flight.axes)
    with np.errstate(all="ignore"):
        chance = alive * np.nan_to_num(np.exp(np.minimum(energy - 0.5 * np.square(momenta).sum(1) + heights, 0)))
    moved = generator.random(_CHAINS) < chance
    flight.points = np.where(moved[:, None], points, flight.points)
    return np.where(moved, heights, start), float(chance.mean())


def _jump(session: Session, proposal: Proposal, flight: Flight, heights: Array) -> Array:
    """Independence steps, which carry chains between modes."""
    tries = 16
    weighted, new_heights = proposal.draw(session, tries * _CHAINS)
    current = heights - proposal.mixture.log_density(flight.points)
    for rows in np.arange(tries * _CHAINS).reshape(tries, _CHAINS):
        moved = weighted.log_weights[rows] + session.generator.standard_exponential(_CHAINS) > current
        flight.points = np.where(moved[:, None], weighted.points[rows], flight.points)
        current, heights = (
            np.where(moved, weighted.log_weights[rows], current),
            np.where(moved, new_heights[rows], heights),
        )
    return heights


def _tune(session: Session, proposal: Proposal, flight: Flight, acceptance: float) -> None:
    flight.step *= math.exp((acceptance - _TARGET_ACCEPTANCE) * 3 / math.sqrt(flight.iteration % (_TUNING // 2) + 4))
    if flight.iteration == _TUNING // 2:
        points = flight.chains.arrays()[0].reshape(-1, flight.points.shape[1])
        proposal.add(Weighted(points, np.full(len(points), proposal.rounds[-1].log_evidence), len(points)))
        proposal.refit(session.generator, grow=False)
        flight.axes, flight.duration = _geometry(proposal, points)
    if flight.iteration == _TUNING:
        flight.chains, flight.acceptance = Chains(flight.chains.most), 0.0


def sample_hamiltonian(session: Session, proposal: Proposal, effort: Effort) -> Draws:
    def begin() -> Flight:
        axes, duration = _geometry(proposal, proposal.sample(1000, session.generator))
        return Flight(session.starting_points(_CHAINS), axes, duration, Chains(max(100_000, 10 * session.ess)))

    flight, most = session.state("hamiltonian", begin), max(_MOST_TRAJECTORIES, session.ess)
    while True:
        heights, acceptance = _trajectory(session, flight)
        heights = _jump(session, proposal, flight, heights)
        flight.iteration, flight.acceptance = flight.iteration + 1, flight.acceptance + acceptance
        flight.chains.add(flight.points[:, None], heights[:, None])
        figures = {"acceptance": acceptance, "step_size": flight.step, "log_density": float(heights.mean())}
        if flight.iteration <= _TUNING:
            _tune(session, proposal, flight, acceptance)
            session.report("tuning", flight.iteration / _TUNING, None, **figures)
        else:
            session.keep(flight.draws)
        if flight.iteration >= flight.next_check:
            draws = flight.draws()
            done = convergence.progress(draws._diagnostics, session.ess)
            session.report("sampling", min(done, 1), draws.points, **figures, **convergence.figures(draws._diagnostics))
            if done > 1 or flight.iteration > most or session.density._tally.evaluations > effort.budget:
                draws.log_evidence = bridge_evidence(session, proposal, draws, 4 * effort.proposals)
                return draws
            flight.next_check += math.ceil(flight.chains.steps * min(max(1 / max(done, 0.1) - 1, 0.1), 0.5))
        session.commit()
