"""The warm-up: independent searches for the posterior's modes, and a proposal fitted to what they find.

Chains that share a proposal agree with each other even when it misses a mode, so R-hat cannot see that. What can is
that independent searches keep finding different things. Searches are added until nearly all of the posterior's mass
has been found at least twice, which is Good and Turing's estimate that little is left unfound.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from torchkoh.arrays import Array, as_tensor
from torchkoh.inference.adaptive import tempering, tuning
from torchkoh.inference.adaptive.mixture import Mixture, blend, covariance_of, root, spanning_covariance
from torchkoh.inference.adaptive.moves import Particles
from torchkoh.inference.adaptive.optimisation import BFGSState, distinct_modes, laplace, maximise, start_bfgs
from torchkoh.inference.adaptive.proposal import Proposal
from torchkoh.inference.adaptive.resampling import refine
from torchkoh.inference.adaptive.tempering import Population
from torchkoh.inference.adaptive.training import Trainer
from torchkoh.inference.adaptive.tuning import Budget, budget_of
from torchkoh.inference.adaptive.weights import Weighted, log_mean, resample
from torchkoh.inference.session import Session


@dataclass
class WarmUp:
    """The state of the searches for modes.

    Attributes:
        populations, search: The searches in progress.
        found_by_search: What each finished search found.
        singleton_mass: The share of the posterior's mass that at most one search found; None until it is measured.
    """

    populations: list[Population] = field(default_factory=list)
    search: BFGSState | None = None
    found_by_search: list[Mixture] = field(default_factory=list)
    proposal: Proposal | None = None
    singleton_mass: float | None = 1.0

    @property
    def thorough(self) -> bool:
        limit = tuning.MOST_UNFOUND * len(self.found_by_search)
        return self.singleton_mass is not None and self.singleton_mass <= limit

    @property
    def problems(self) -> list[str]:
        if self.singleton_mass is None or self.singleton_mass <= tuning.MOST_UNFOUND_UNSAID * len(self.found_by_search):
            return []
        return [
            f"{self.singleton_mass:.0%} of the posterior lies in modes that only one of {len(self.found_by_search)} "
            "independent searches found, so other modes may have been missed. Narrow the priors to the values that "
            "make sense, and compare runs with several seeds."
        ]


def _most_iterations(dimension: int) -> int:
    return 200 + 40 * dimension * (dimension <= tuning.MANY)


def _swept(session: Session, population: Population, count: int) -> Array:
    """Draws far beyond a population whose density is most surprising. A narrow mode may hide in a wide one's tail."""
    points, generator, (least, most) = population.particles.points, session.generator, tuning.SWEEP_WIDENING
    stretch = np.exp(generator.uniform(math.log(least), math.log(most), (count, 1)))
    steps = (as_tensor(generator.standard_normal((count, points.shape[1]))) @ root(covariance_of(points)).T).numpy()
    swept = points.mean(0) + stretch * steps
    log_densities = np.add(*session.density.parts(swept, population.particles.log_prior.min() - tuning.PRIOR_MARGIN))
    rows = np.flatnonzero(log_densities > population.particles.log_densities.min() - tuning.HOPELESS / 5)
    swept = np.vstack([swept[rows], points[: tuning.SWEEP_STARTS]])
    log_densities = np.r_[log_densities[rows], population.particles.log_densities[: tuning.SWEEP_STARTS]]
    return swept[np.argsort(population.mixture.log_density(swept) - log_densities)[: tuning.SWEEP_STARTS]]


def _starts(session: Session, population: Population, count: int, sweep: int) -> tuple[Array, Array]:
    """Optimiser starts from the prior, from on the way and from the end of tempering, with a metric for each."""
    trail, points, generator = np.vstack(population.trail), population.particles.points, session.generator
    early = np.vstack([np.resize(population.starts, (count, points.shape[1])), generator.choice(trail, count // 2)])
    late = np.vstack([points[population.particles.log_densities.argmax()], points[: count // 2]])
    late = np.vstack([late, _swept(session, population, sweep)]) if sweep else late
    identity = np.eye(points.shape[1])
    near = spanning_covariance(points) + 1e-12 * identity
    return np.vstack([early, late]), np.array([identity] * len(early) + [near] * len(late))


def _with_news(session: Session, proposal: Proposal, found: Mixture) -> list[Mixture]:
    """The present mixture, and those of the components found that lie where it is thin."""
    excess = session.density._log_densities(found.means) - proposal.mixture.log_density(found.means)
    new = excess - proposal.rounds[-1].log_evidence > 2
    return [proposal.mixture, Mixture(found.weights[new], found.means[new], found.factors[new])]


def _search(session: Session, state: WarmUp, budget: Budget, straighten: bool) -> None:
    """Run two more independent searches, each by tempering and by optimisation, and add what they found."""
    gradient, harder = session.density.gradient, 1 + len(state.found_by_search) // 2
    for index in range(2):
        if len(state.populations) == index:
            state.populations.append(tempering.start(session, budget.particles * harder))
        tempering.temper(session, state.populations[index], budget, straighten=straighten and state.proposal is None)
    if state.search is None:
        starts = [_starts(session, part, budget.starts * harder, budget.sweep) for part in state.populations]
        state.search = start_bfgs(gradient, *map(np.concatenate, zip(*starts, strict=True)))
    search = state.search

    def after() -> None:
        session.report("optimising", log_density=float(search.log_densities.max()))
        session.commit()

    maximise(gradient, search, tuning.MODE_TOLERANCE, _most_iterations(session.density.dimension), after)
    leader = distinct_modes(search, tuning.MOST_MODES)
    leaders = np.unique(leader[leader >= 0])
    modes, log_masses = laplace(gradient, search, leaders)
    for population, own in zip(state.populations, leader.reshape(2, -1), strict=True):
        found = np.isin(leaders, own)
        peaks = [Mixture(np.full(found.sum(), 1 / max(found.sum(), 1)), modes.means[found], modes.factors[found])]
        state.found_by_search.append(blend([population.mixture, *peaks]))
    parts = [modes.flattened(0.3), blend([population.mixture for population in state.populations])]
    log_priors = session.density.parts(np.vstack([part.means for part in parts]), np.inf)[0]
    floor = float(log_priors.min()) - tuning.PRIOR_MARGIN
    particles = state.populations[0].particles.joined(state.populations[1].particles)
    log_evidence = log_mean(np.array([population.log_evidence for population in state.populations]))
    massive = modes.means[log_masses > log_evidence + math.log(tuning.LEAST_MODE_MASS)]
    last = state.proposal or Proposal(
        modes, floor, particles.rows(slice(0)), massive[:0], trainer=Trainer() if budget.learns else None
    )
    if last.trainer:
        last.trainer.record(particles.points, particles.log_densities, 1.0)
    if state.proposal is not None:
        parts = _with_news(session, last, blend(parts))
    particles = particles.joined(last.particles)
    particles = particles.rows(session.generator.permutation(len(particles))[: 2 * budget.particles])
    rounds = [Weighted(particles.points, np.full(len(particles), log_evidence), len(particles))] * budget.direct
    massive = np.vstack([massive, last.modes])[: tuning.MOST_MODES]
    # Enough at each mode that to neglect it alone would show.
    points = massive.repeat(math.ceil(tuning.NEGLECTED / tuning.CENTRAL_LEVERAGE * len(particles)) + 2, axis=0)
    particles = particles.joined(Particles(points, *session.density.parts(points)))
    state.proposal = new = Proposal(blend(parts), min(floor, last.floor), particles, massive, rounds)
    new.curved, new.doubts, new.trainer = last.curved, last.doubts, last.trainer
    new.kernel = state.populations[0].kernel or last.kernel
    state.populations, state.search, state.singleton_mass = [], None, 0.0 if budget.direct else None


def _singleton_mass(session: Session, state: WarmUp, proposal: Proposal) -> float:
    """The share of the posterior that fewer than two searches came near, even by way of the mode above it."""
    density, log_evidence = session.density, proposal.rounds[-1].log_evidence

    def is_singleton(points: Array, log_densities: Array) -> Array:
        gaps = [log_densities - log_evidence - found.log_density(points) for found in state.found_by_search]
        return (np.array(gaps) < tuning.NEAR + tuning.NEAR_PER_UNKNOWN * density.dimension).sum(0) < 2

    points = proposal.sample(tuning.SINGLETON_DRAWS, session.generator)
    points = points[is_singleton(points, density._log_densities(points))]
    share = len(points) / tuning.SINGLETON_DRAWS
    if share <= tuning.MOST_UNFOUND * len(state.found_by_search):
        return share
    points = points[: tuning.SINGLETON_ASCENTS]
    metric = proposal.mixture.covariances[proposal.mixture.weights.argmax()]
    search = start_bfgs(density.gradient, points, np.array([metric] * len(points)))
    maximise(density.gradient, search, tuning.MODE_TOLERANCE, _most_iterations(density.dimension))
    return share * float(is_singleton(search.points, search.log_densities).mean())


def warm_up(session: Session, *, straighten: bool = False) -> Proposal:
    """Find the modes and fit a proposal. Every engine starts from this, and calling it again costs nothing."""
    state, budget = session.state("warm-up", WarmUp), budget_of(session)
    while state.singleton_mass is None or (not state.thorough and len(state.found_by_search) < budget.searches):
        if state.singleton_mass is not None:
            _search(session, state, budget, straighten)
        if state.proposal is not None and state.singleton_mass is None:
            refine(session, state.proposal, budget, last=(last := len(state.found_by_search) >= budget.searches))
            waiting = state.proposal.awaits_network and not last
            state.singleton_mass = 1.0 if waiting else _singleton_mass(session, state, state.proposal)
        session.commit()
    assert state.proposal is not None
    return state.proposal


def starting_points(session: Session, count: int) -> Array:
    """Distinct points near the posterior, at each of which the density is finite."""
    proposal = warm_up(session)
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
