"""Adaptive importance sampling: refitting a mixture to its own weighted draws."""

from dataclasses import dataclass, field

import numpy as np

from torchkoh.arrays import Array
from torchkoh.inference.convergence import LEAST_BULK_ESS
from torchkoh.inference.effort import PRIOR_MARGIN
from torchkoh.inference.mixture import Mixture, free_numbers
from torchkoh.inference.session import Draws, Session, as_chains
from torchkoh.inference.state import resumable
from torchkoh.inference.weights import Weighted, condense, effective_size, resample

_MOST_ROUNDS = 30
_MOST_COMPONENTS = 48


@resumable
@dataclass
class Proposal:
    """A mixture, and the recent importance samples from which it is fitted.

    Attributes:
        floor: The log prior below which proposals are rejected unseen.
        efficiencies: The effective share of each round's draws, since the last search for modes.
    """

    mixture: Mixture
    floor: float
    rounds: list[Weighted] = field(default_factory=list)
    efficiencies: list[float] = field(default_factory=list)
    settled: bool = False

    def draw(self, session: Session, count: int) -> tuple[Weighted, Array]:
        """Return weighted draws, and their log densities."""
        points = self.mixture.sample(count, session.generator)
        log_prior, log_likelihood = session.density.parts(points, self.floor)
        heights = log_prior + log_likelihood
        log_weights = heights - self.mixture.log_density(points)
        if np.isfinite(log_weights.max()):
            self.floor = min(self.floor, float(log_prior[log_weights > log_weights.max() - 5].min()) - PRIOR_MARGIN)
        return Weighted(points, log_weights, count), heights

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

    def refit(self, generator: np.random.Generator, *, grow: bool) -> None:
        """Fit the mixture to the pooled rounds, with new components where the last round's weights were heavy."""
        points, weights = self.pooled()
        mixture, latest, numbers = self.mixture, self.rounds[-1], free_numbers(self.mixture.dimension)
        if grow:
            room = min(int(effective_size(weights) / (1.5 * numbers)), _MOST_COMPONENTS) - len(mixture)
            count = min(max(room, int(len(mixture) < _MOST_COMPONENTS)), max(len(mixture) // 3, 2))
            mixture = mixture.grown(latest.points, latest.truncated() ** 2, count, generator)
        rows, weights = condense(weights, max(2000, 5 * numbers * (len(mixture) + 3)), generator)
        self.mixture = mixture.fitted(points[rows], weights, 6 if grow else 3).flattened(0.05)


def _good_enough(efficiencies: list[float], ess: int, proposals: int) -> bool:
    """Whether another round would cost more evaluations than it is likely to save in sampling."""
    now = efficiencies[-1]
    if now > 0.6 or (now > 0.25 and 0.5 * ess / now < proposals):
        return True
    patience = 2 if now > 0.3 else 4 if now > 0.1 else 8
    if len(efficiencies) <= patience:
        return False
    return len(efficiencies) >= _MOST_ROUNDS or max(efficiencies[-patience:]) < 1.1 * max(efficiencies[:-patience])


def refine(session: Session, proposal: Proposal, proposals: int) -> None:
    """Draw and refit in rounds until the mixture is a good proposal or has stopped improving."""

    def so_far() -> Draws:
        points = as_chains(proposal.sample(1000, session.generator))
        return Draws(points, problems=["The draws are resampled from the warm-up, and are only a rough guide."])

    while not proposal.settled:
        poor = len(proposal.efficiencies) > 2 and proposal.efficiencies[-1] < 0.15
        weighted, _ = proposal.draw(session, proposals * (2 if poor else 1))
        if not np.isfinite(weighted.log_weights).any():  # All the mass is in a sliver: close in on the components.
            proposal.mixture = Mixture(proposal.mixture.weights, proposal.mixture.means, proposal.mixture.factors / 10)
            continue
        proposal.add(weighted)
        proposal.efficiencies.append(efficiency := weighted.efficiency)
        session.keep(so_far)
        proposal.settled = _good_enough(proposal.efficiencies, max(session.ess, LEAST_BULK_ESS), proposals)
        plenty = efficiency * weighted.count > 3 * len(proposal.mixture) * free_numbers(proposal.mixture.dimension)
        if plenty or not proposal.settled:
            proposal.refit(session.generator, grow=not proposal.settled and len(proposal.efficiencies) > 1)
        session.report("fitting", efficiency=efficiency, log_evidence=weighted.log_evidence)
        session.commit()
