"""Adaptive importance sampling: refitting a mixture to its own weighted draws.

Weights say nothing of a place where the mixture never proposes, such as the end of a thin, curved ridge. So the
tempered particles are kept as witnesses, and go on moving by local steps. Where they stand and the mixture is thin,
it is given new components. For a curved posterior, optimisers add witnesses from beyond its known ends.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from torchkoh.arrays import Array
from torchkoh.inference.cascade import Cascade, fit_cascade
from torchkoh.inference.convergence import LEAST_BULK_ESS
from torchkoh.inference.effort import PRIOR_MARGIN, Effort
from torchkoh.inference.mixture import Mixture, covariance_of, free_numbers
from torchkoh.inference.optimisation import ascend, start_climb
from torchkoh.inference.particles import Particles
from torchkoh.inference.session import Draws, Session, as_chains
from torchkoh.inference.state import resumable
from torchkoh.inference.weights import Weighted, condense, effective_size, resample

_MOST_ROUNDS = 24
_MOST_FORAYS = 8
_LARGEST_ROUND = 8000
_CASCADE_DIMENSIONS = range(4, 31)
_MOST_COMPONENTS = 80


@resumable
@dataclass
class Proposal:
    """A mixture, and the recent importance samples from which it is fitted.

    Attributes:
        floor: The log prior below which proposals are rejected unseen.
        efficiencies: The effective share of each round's draws, since the last search for modes.
        curved: Whether the first fit was poor, which shows a posterior far from Gaussian.
        forays: How many times scouts have been sent beyond the mixture's ends.
    """

    mixture: Mixture
    floor: float
    witnesses: Particles
    rounds: list[Weighted] = field(default_factory=list)
    efficiencies: list[float] = field(default_factory=list)
    settled: bool = False
    curved: bool = False
    forays: int = 0

    def draw(self, session: Session, count: int) -> tuple[Weighted, Particles]:
        """Return weighted draws, and the same with their log densities."""
        points = self.mixture.sample(count, session.generator)
        log_prior, log_likelihood = session.density.parts(points, self.floor)
        log_weights = log_prior + log_likelihood - self.mixture.log_density(points)
        if np.isfinite(log_weights.max()):
            self.floor = min(self.floor, float(log_prior[log_weights > log_weights.max() - 5].min()) - PRIOR_MARGIN)
        return Weighted(points, log_weights, count), Particles(points, log_prior, log_likelihood)

    def pooled(self) -> tuple[Array, Array]:
        """The points and weights of all rounds, each round counting by its effective size.

        A round whose evidence falls far short of a later one's has missed mass, and counts for less.
        """
        weights = [part.truncated() for part in self.rounds]
        evidences = np.array([part.log_evidence for part in self.rounds])
        shortfall = np.maximum.accumulate(evidences[::-1])[::-1] - evidences
        scaled = [
            part * effective_size(part) * np.exp(-max(gap - 0.5, 0))
            for part, gap in zip(weights, shortfall, strict=True)
        ]
        return np.vstack([part.points for part in self.rounds]), np.concatenate(scaled)

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        """Approximate posterior draws, which may repeat."""
        points, weights = self.pooled()
        return points[resample(weights, count, generator)]

    def add(self, weighted: Weighted) -> None:
        self.rounds = [*self.rounds[-5:], weighted]

    def explore(self, session: Session, steps: int) -> None:
        """Move the witnesses by local steps."""
        for _ in range(steps):
            self.witnesses.walk(session, self.mixture)

    def _witness_weights(self) -> Array:
        """How many times too seldom the mixture proposes at each witness."""
        excess = self.witnesses.heights - self.mixture.log_density(self.witnesses.points) - self.rounds[-1].log_evidence
        return np.exp(np.minimum(excess, 50))

    def neglected(self, weight: float) -> float:
        """The share of the posterior, by the witnesses, in which the importance weights exceed this."""
        return float(np.mean(self._witness_weights() > weight))

    def refit(self, generator: np.random.Generator, *, grow: bool) -> None:
        """Fit the mixture to the rounds and the witnesses, with new components where weights are heavy."""
        points, weights = self.pooled()
        mixture, latest, numbers = self.mixture, self.rounds[-1], free_numbers(self.mixture.dimension)
        shares = np.full(len(self.witnesses), max(0.5, 0.15 * weights.sum() / len(self.witnesses)))
        points, weights = np.vstack([points, self.witnesses.points]), np.concatenate([weights, shares])
        if grow:
            room = min(
                int(effective_size(weights) / ((1.5 if mixture.dimension <= 8 else 4) * numbers)), _MOST_COMPONENTS
            ) - len(mixture)
            count = min(max(room, int(len(mixture) < _MOST_COMPONENTS)), max(len(mixture) // 3, 2))
            witnessed = np.minimum(self._witness_weights(), 200) / len(self.witnesses)
            need = np.concatenate([latest.count * latest.truncated() ** 2, witnessed])
            mixture = mixture.grown(np.vstack([latest.points, self.witnesses.points]), need, count, generator)
        size = effective_size(weights)
        rows, weights = condense(weights, max(2000, 5 * numbers * (len(mixture) + 3)), generator)
        self.mixture = mixture.fitted(points[rows], weights, 6 if grow else 3).flattened(0.05)
        if mixture.dimension in _CASCADE_DIMENSIONS and latest.efficiency < 0.6:
            self._add_partner(fit_cascade(points[rows], weights, size), points[rows], weights / weights.sum(), size)

    def _add_partner(self, cascade: Cascade, points: Array, weights: Array, size: float) -> None:
        """Share the draws by how well each fits, less what it owes to its number of coefficients (Akaike)."""
        mixture, numbers = self.mixture, free_numbers(self.mixture.dimension)
        handicap = min((len(mixture) - 4) * numbers / size, 1.0)
        odds, share = (
            np.exp(np.clip(cascade.log_density(points) - mixture.log_density(points) + handicap, -30, 30)),
            0.5,
        )
        for _ in range(10):
            share = float((weights * share * odds / (1 - share + share * odds)).sum())
        if share > 0.1:
            self.mixture = replace(mixture, partner=cascade, partner_share=min(share, 0.75))


def _good_enough(efficiencies: list[float], ess: int, proposals: int) -> bool:
    """Whether another round would cost more evaluations than it is likely to save in sampling."""
    now = efficiencies[-1]
    if now > 0.6 or (now > 0.15 and 0.4 * ess / now < proposals):
        return True
    patience = 2 if now > 0.3 else 4 if now > 0.1 else 8
    if len(efficiencies) <= patience:
        return False
    return max(efficiencies[-patience:]) < 1.1 * max(efficiencies[:-patience])


def _update_witnesses(session: Session, proposal: Proposal, drawn: Particles) -> None:
    """Offer a round's draws to the witnesses. Those that the mixture neglects stay where they are."""
    witnesses, count = proposal.witnesses, len(proposal.witnesses)
    thinness, offered = (
        proposal.mixture.log_density(witnesses.points),
        proposal.mixture.log_density(drawn.points[: 2 * count]),
    )
    for start in range(0, len(offered) - count + 1, count):
        rows = slice(start, start + count)
        moved = witnesses.accept(drawn.rows(rows), thinness - offered[rows], session.generator)
        thinness = np.where(moved, offered[rows], thinness)


def _foray(session: Session, proposal: Proposal, count: int) -> None:
    """Throw scouts beyond the known posterior and let them climb back. Those that land somewhere new are witnesses."""
    witnesses, generator, density = proposal.witnesses, session.generator, session.density
    centre, spread = witnesses.points.mean(0), covariance_of(witnesses.points)
    first, second = (witnesses.points[generator.integers(len(witnesses), size=count)] - centre for _ in range(2))
    starts = centre + generator.uniform(1, 2, (count, 1)) * first + 0.5 * second
    climb = start_climb(density.gradient, starts, np.array([spread] * count))
    goal = float(np.quantile(witnesses.heights, 0.1))
    ascend(density.gradient, climb, 0.01, 15 + 3 * density.dimension, goal=goal)
    excess = climb.heights - proposal.mixture.log_density(climb.points) - proposal.rounds[-1].log_evidence
    landed = climb.points[(climb.heights > goal - 2) & (excess > 3.5)][: len(witnesses) // 12]
    proposal.forays += 1
    if len(landed):
        landed = np.repeat(landed, 3, axis=0)
        kept = witnesses.rows(generator.permutation(len(witnesses))[len(landed) :])
        proposal.witnesses = kept.joined(Particles(landed, *density.parts(landed)))


def _round_size(proposal: Proposal, effort: Effort) -> int:
    """A poor proposal needs more draws for its weights to show how to improve it."""
    if len(proposal.efficiencies) < 2 or (efficiency := max(proposal.efficiencies[-2:])) >= 0.15:
        return effort.proposals
    needed = 5 * free_numbers(proposal.mixture.dimension) / efficiency
    return int(max(2 * effort.proposals, min(needed, _LARGEST_ROUND)))


def refine(session: Session, proposal: Proposal, effort: Effort) -> None:
    """Draw and refit in rounds until the mixture is a good proposal or has stopped improving."""

    def so_far() -> Draws:
        points = as_chains(proposal.sample(1000, session.generator))
        return Draws(points, problems=["The draws are resampled from the warm-up, and are only a rough guide."])

    while not proposal.settled:
        weighted, drawn = proposal.draw(session, _round_size(proposal, effort))
        if not np.isfinite(weighted.log_weights).any():  # All the mass is in a sliver: close in on the components.
            proposal.mixture = Mixture(proposal.mixture.weights, proposal.mixture.means, proposal.mixture.factors / 10)
            continue
        proposal.add(weighted)
        proposal.efficiencies.append(efficiency := weighted.efficiency)
        proposal.curved |= len(proposal.efficiencies) == 1 and efficiency < 0.15
        session.keep(so_far)
        _update_witnesses(session, proposal, drawn)
        proposal.explore(session, effort.moves if efficiency < 0.4 and effort.scouts else effort.moves // 3)
        good = _good_enough(proposal.efficiencies, max(session.ess, LEAST_BULK_ESS), effort.proposals)
        if (
            proposal.curved
            and effort.scouts
            and proposal.forays < _MOST_FORAYS
            and (good or len(proposal.efficiencies) % 2)
        ):
            _foray(session, proposal, effort.scouts)
        neglected = proposal.neglected(15 / max(efficiency, 0.1))
        proposal.settled = (good and neglected <= effort.neglect) or len(proposal.efficiencies) >= _MOST_ROUNDS
        plenty = efficiency * weighted.count > 3 * len(proposal.mixture) * free_numbers(proposal.mixture.dimension)
        if plenty or not proposal.settled:
            proposal.refit(session.generator, grow=not proposal.settled and len(proposal.efficiencies) > 1)
        session.report("fitting", efficiency=efficiency, neglected=neglected, log_evidence=weighted.log_evidence)
        session.commit()
