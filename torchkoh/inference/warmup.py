"""The warm-up: independent searches for the posterior's modes, and a proposal fitted to what they find.

Chains that share a proposal agree with each other even when it misses a mode, so R-hat cannot see that. What can is
that independent searches keep finding different things. Searches are added until nearly all of the posterior's mass
has been found at least twice, which is Good and Turing's estimate that little is left unfound.
"""

from dataclasses import dataclass, field

import numpy as np

from torchkoh.arrays import Array
from torchkoh.inference import tempering
from torchkoh.inference.effort import PRIOR_MARGIN, Effort, effort_of
from torchkoh.inference.importance import Proposal
from torchkoh.inference.learning import Learner
from torchkoh.inference.mixture import Mixture, blend, covariance_of
from torchkoh.inference.optimisation import BFGSState, distinct_modes, laplace, maximise, start_bfgs
from torchkoh.inference.refining import refine
from torchkoh.inference.session import Session
from torchkoh.inference.tempering import Population
from torchkoh.inference.weights import resample

_MOST_UNFOUND, _MOST_UNFOUND_UNSAID = 0.01, 0.025
"""The estimated unfound mass at which searching may stop, and above which the run has not converged."""
_MOST_MODES = 24


@dataclass
class WarmUp:
    """The state of the searches for modes.

    Attributes:
        populations, climb: The searches in progress.
        findings: What each finished search found.
        lonely: The share of the posterior's mass that at most one search found; None until it is measured.
    """

    populations: list[Population] = field(default_factory=list)
    climb: BFGSState | None = None
    findings: list[Mixture] = field(default_factory=list)
    proposal: Proposal | None = None
    lonely: float | None = 1.0

    @property
    def thorough(self) -> bool:
        return self.lonely is not None and self.lonely <= _MOST_UNFOUND * len(self.findings)

    @property
    def problems(self) -> list[str]:
        if self.lonely is None or self.lonely <= _MOST_UNFOUND_UNSAID * len(self.findings):
            return []
        return [
            f"{self.lonely:.0%} of the posterior lies in modes that only one of {len(self.findings)} independent "
            "searches found, so other modes may have been missed. Narrow the priors to the values that make sense, "
            "and compare runs with several seeds."
        ]


def _most_iterations(dimension: int) -> int:
    return 200 + 40 * dimension


def _starts(population: Population, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """Optimiser starts from the prior, from on the way and from the end of tempering, with a metric for each."""
    trail, points = np.vstack(population.trail), population.particles.points
    early = np.vstack([np.resize(population.scouts, (count, points.shape[1])), generator.choice(trail, count // 2)])
    late = np.vstack([points[population.particles.heights.argmax()], points[: count // 2]])
    identity = np.eye(points.shape[1])
    near = covariance_of(points) + 1e-12 * identity
    return np.vstack([early, late]), np.array([identity] * len(early) + [near] * len(late))


def _with_news(session: Session, proposal: Proposal, found: Mixture) -> list[Mixture]:
    """The present mixture, and those of the components found that lie where it is thin."""
    excess = session.density._log_densities(found.means) - proposal.mixture.log_density(found.means)
    new = excess - proposal.rounds[-1].log_evidence > 2
    return [proposal.mixture, Mixture(found.weights[new], found.means[new], found.factors[new])]


def _search(session: Session, state: WarmUp, effort: Effort) -> None:
    """Run two more independent searches, each by tempering and by optimisation, and add their findings."""
    gradient, harder = session.density.gradient, 1 + len(state.findings) // 2
    for index in range(2):
        if len(state.populations) == index:
            state.populations.append(tempering.start(session, effort.particles * harder))
        tempering.temper(session, state.populations[index], effort.moves)
    if state.climb is None:
        starts = [_starts(part, effort.starts * harder, session.generator) for part in state.populations]
        state.climb = start_bfgs(gradient, *map(np.concatenate, zip(*starts, strict=True)))
    climb = state.climb

    def after() -> None:
        session.report("optimising", log_density=float(climb.heights.max()))
        session.commit()

    maximise(gradient, climb, 0.01, _most_iterations(session.density.dimension), after)
    summit = distinct_modes(climb, _MOST_MODES)
    leaders = np.unique(summit[summit >= 0])
    modes = laplace(gradient, climb, leaders)
    for population, own in zip(state.populations, summit.reshape(2, -1), strict=True):
        found = np.isin(leaders, own)
        summits = [Mixture(np.full(found.sum(), 1 / max(found.sum(), 1)), modes.means[found], modes.factors[found])]
        state.findings.append(blend([population.mixture, *summits]))
    parts = [modes.flattened(0.3), blend([population.mixture for population in state.populations])]
    floor = float(session.density.parts(np.vstack([part.means for part in parts]), np.inf)[0].min()) - PRIOR_MARGIN
    witnesses = state.populations[0].particles.joined(state.populations[1].particles)
    learner = state.proposal.learner if state.proposal else Learner() if effort.learns else None
    if learner:
        learner.record(witnesses.points, witnesses.heights, 1.0)
    if state.proposal is not None:
        parts, floor = _with_news(session, state.proposal, blend(parts)), min(floor, state.proposal.floor)
        witnesses = witnesses.joined(state.proposal.witnesses)
    witnesses = witnesses.rows(session.generator.permutation(len(witnesses))[: 2 * effort.particles])
    curved = state.proposal is not None and state.proposal.curved
    state.proposal = Proposal(blend(parts), floor, witnesses, curved=curved, learner=learner)
    state.populations, state.climb, state.lonely = [], None, None


def _lonely_mass(session: Session, state: WarmUp, proposal: Proposal) -> float:
    """The share of the posterior that fewer than two searches came near, even by way of the summit above it."""
    density, log_evidence = session.density, proposal.rounds[-1].log_evidence

    def lonely(points: Array, heights: Array) -> Array:
        gaps = [heights - log_evidence - found.log_density(points) for found in state.findings]
        return (np.array(gaps) < 9 + 0.3 * density.dimension).sum(0) < 2

    points = proposal.sample(200, session.generator)
    points = points[lonely(points, density._log_densities(points))]
    share = len(points) / 200
    if share <= _MOST_UNFOUND * len(state.findings):
        return share
    points = points[:12]
    metric = proposal.mixture.covariances[proposal.mixture.weights.argmax()]
    climb = start_bfgs(density.gradient, points, np.array([metric] * len(points)))
    maximise(density.gradient, climb, 0.01, _most_iterations(density.dimension))
    return share * float(lonely(climb.points, climb.heights).mean())


def warm_up(session: Session) -> tuple[Proposal, WarmUp]:
    """Find the modes and fit a proposal. Every engine starts from this, and calling it again costs nothing."""
    state, effort = session.state("warm-up", WarmUp), effort_of(session)
    while state.lonely is None or (not state.thorough and len(state.findings) < effort.searches):
        if state.lonely is not None:
            _search(session, state, effort)
        assert state.proposal is not None
        refine(session, state.proposal, effort, last=(last := len(state.findings) >= effort.searches))
        waiting = state.proposal.awaits_network and not last
        state.lonely = 1.0 if waiting else _lonely_mass(session, state, state.proposal)
        session.commit()
    assert state.proposal is not None
    return state.proposal, state


def starting_points(session: Session, count: int) -> Array:
    """Distinct points near the posterior, at each of which the density is finite."""
    proposal, _ = warm_up(session)
    points, weights = proposal.pooled()
    points = points[resample(weights, count, session.generator)]
    spread = proposal.mixture.factors[proposal.mixture.weights.argmax()]
    for size in (0.1, 1e-3, 1e-6):
        repeated = np.setdiff1d(np.arange(count), np.unique(points, axis=0, return_index=True)[1])
        if len(repeated):
            normal = session.generator.standard_normal(points[repeated].shape)
            nudged = points[repeated] + size * np.einsum("ij,cj->ci", spread, normal)
            usable = session.density(nudged) > session.density(points[repeated]) - 5
            points[repeated[usable]] = nudged[usable]
    return points
