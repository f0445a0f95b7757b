"""Adaptive importance sampling: refitting a mixture to its own weighted draws.

Weights say nothing of a place where the mixture never proposes, such as the end of a thin, curved ridge. So the
tempered particles are kept as witnesses, and go on moving by local steps. Where they stand and the mixture is thin,
it is given new components. For a curved posterior, optimisers add witnesses from beyond its known ends.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from torchkoh.arrays import Array
from torchkoh.inference.cascade import Cascade, fit_cascade
from torchkoh.inference.effort import PRIOR_MARGIN
from torchkoh.inference.learning import Learner
from torchkoh.inference.mixture import Mixture, covariance_of, free_numbers
from torchkoh.inference.particles import Particles
from torchkoh.inference.session import Session
from torchkoh.inference.weights import Weighted, condense, effective_size, resample

_CASCADE_DIMENSIONS = range(4, 31)
_MOST_COMPONENTS = 80


@dataclass
class Proposal:
    """A mixture, and the recent importance samples from which it is fitted.

    Attributes:
        floor: The log prior below which proposals are rejected unseen.
        efficiencies: The effective share of each round's draws, since the last search for modes.
        curved: Whether the first fit was poor, which shows a posterior far from Gaussian.
        forays: How many times scouts have been sent beyond the mixture's ends.
        learner: Present if a network may be trained.
    """

    mixture: Mixture
    floor: float
    witnesses: Particles
    rounds: list[Weighted] = field(default_factory=list)
    efficiencies: list[float] = field(default_factory=list)
    settled: bool = False
    curved: bool = False
    forays: int = 0
    learner: Learner | None = None

    @property
    def learning(self) -> bool:
        return self.learner is not None and self.learner.network is not None

    @property
    def awaits_network(self) -> bool:
        return self.learner is not None and self.learner.needed and not self.learning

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

    def add(self, session: Session, weighted: Weighted, heights: Array) -> None:
        """Take in a round of draws, and their log densities."""
        self.rounds = [*self.rounds[-5:], weighted]
        if self.learner:
            self.learner.record_draws(weighted.points, heights, weighted.log_weights, session.generator)
            if self.learning:
                self.learner.criticise(session, self.mixture, weighted.points, heights, self._log_evidence)

    @property
    def _log_evidence(self) -> float:
        return float(np.median([part.log_evidence for part in self.rounds[-5:]]))

    @property
    def bend(self) -> float:
        """The posterior's divergence from the nearest Gaussian, by the witnesses. A good mixture can hide that."""
        spread = (np.linalg.slogdet(2 * np.pi * covariance_of(self.witnesses.points))[1] + self.mixture.dimension) / 2
        return float(spread + self.witnesses.heights.mean() - self.rounds[-1].log_evidence)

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

    def refit(self, session: Session, *, grow: bool) -> None:
        """Fit the mixture to the rounds and the witnesses, with new components where weights are heavy."""
        (points, weights), generator, share = self.pooled(), session.generator, self._network_share()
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
        if self.learner and self.learner.needed:
            network = self.learner.learn(session, self._log_evidence)
            self.mixture = replace(self.mixture, partner=network, partner_share=share)
        elif mixture.dimension in _CASCADE_DIMENSIONS and latest.efficiency < 0.6:
            self._add_cascade(fit_cascade(points[rows], weights, size), points[rows], weights, size)

    def _network_share(self) -> float:
        """By how well the network and the components fit the latest round, which neither has seen."""
        if self.learner is None or self.learner.network is None:
            return 0.8
        latest, components = self.rounds[-1], replace(self.mixture, partner=None)
        log_odds = self.learner.network.log_density(latest.points) - components.log_density(latest.points)
        return float(np.clip(_best_share(log_odds, latest.truncated()), 0.3, 0.95))

    def _add_cascade(self, cascade: Cascade, points: Array, weights: Array, size: float) -> None:
        """Share the draws by how well each fits, less what it owes to its number of coefficients (Akaike)."""
        mixture, numbers = self.mixture, free_numbers(self.mixture.dimension)
        handicap = min((len(mixture) - 4) * numbers / size, 1.0)
        share = _best_share(cascade.log_density(points) - mixture.log_density(points) + handicap, weights)
        if share > 0.1:
            self.mixture = replace(mixture, partner=cascade, partner_share=min(share, 0.75))


def _best_share(log_odds: Array, weights: Array) -> float:
    """The share of one distribution in the blend of two that best fits some points, given its log odds at each."""
    odds, share = np.exp(np.clip(log_odds, -30, 30)), 0.5
    for _ in range(10):
        share = float(np.average(share * odds / (1 - share + share * odds), weights=weights))
    return share
