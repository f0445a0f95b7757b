"""Adaptive importance sampling: refitting a mixture to its own weighted draws.

Weights say nothing of a place where the mixture never proposes, such as a minor mode or the end of a thin ridge. So
the tempered particles are kept, with some at every mode. They move by local steps alone, and never take a draw of the
mixture. Where they stand and the mixture is thin, it is given new components.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from torchkoh.arrays import Array
from torchkoh.inference.adaptive import tuning
from torchkoh.inference.adaptive.autoregressive import fit_autoregressive, orders
from torchkoh.inference.adaptive.hamiltonian import Hamiltonian
from torchkoh.inference.adaptive.mixture import Mixture, covariance_of
from torchkoh.inference.adaptive.moves import Particles
from torchkoh.inference.adaptive.training import Trainer
from torchkoh.inference.adaptive.tuning import Budget, free_numbers
from torchkoh.inference.adaptive.weights import Weighted, condense, effective_size, log_mean, resample
from torchkoh.inference.session import Draws, Session


@dataclass
class Proposal:
    """A mixture, and the recent importance samples from which it is fitted.

    Attributes:
        floor: The log prior below which proposals are rejected unseen.
        modes: Those that the optimisers found and that may hold mass.
        efficiencies: Those of the rounds since the last search for modes.
        curved: Whether the posterior has shown itself to be far from Gaussian.
        kernel: The tuning of trajectories into the tails.
        strays: Points that those reached where the mixture was thin.
        doubts: How often a proposal that seemed good has failed that check.
        trainer: Present if a network may be trained.
    """

    mixture: Mixture
    floor: float
    particles: Particles
    modes: Array
    rounds: list[Weighted] = field(default_factory=list)
    efficiencies: list[float] = field(default_factory=list)
    settled: bool = False
    curved: bool = False
    kernel: Hamiltonian | None = None
    strays: Particles | None = None
    doubts: int = 0
    trainer: Trainer | None = None

    @property
    def learning(self) -> bool:
        return self.trainer is not None and self.trainer.network is not None

    @property
    def awaits_network(self) -> bool:
        return self.trainer is not None and self.trainer.needed and not self.learning

    def draw(self, session: Session, count: int) -> tuple[Weighted, Particles]:
        """Return weighted draws, and the same with their log densities."""
        points = self.mixture.sample(count, session.generator)
        log_prior, log_likelihood = session.density.parts(points, self.floor)
        log_weights = log_prior + log_likelihood - self.mixture.log_density(points)
        if np.isfinite(log_weights.max()):
            least = float(log_prior[log_weights > log_weights.max() - 5].min())
            self.floor = min(self.floor, least - tuning.PRIOR_MARGIN)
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

    def add(self, session: Session, weighted: Weighted, log_densities: Array) -> None:
        """Take in a round of draws, and their log densities."""
        self.rounds = [*self.rounds, weighted][-tuning.KEPT_ROUNDS :]
        if self.trainer:
            self.trainer.record_draws(weighted.points, log_densities, weighted.log_weights, session.generator)
            if self.learning:
                self.trainer.sample_underfit(session, self.mixture, weighted.points, log_densities, self._log_evidence)

    @property
    def _log_evidence(self) -> float:
        return float(np.median([part.log_evidence for part in self.rounds[1 - tuning.KEPT_ROUNDS :]]))

    def neglect(self, session: Session, budget: Budget, draws: Array, limit: float, *, thorough: bool) -> float:
        """How much of the posterior has importance weights above a limit, with the tails counting by their variance.

        The particles tell, and so do posterior draws after moves that leave the posterior invariant. Draws are taken
        mostly from the tails, and weighted for that. Those that stray are kept for the next fit.
        """

        def leverage(points: Array) -> Array:
            return tuning.CENTRAL_LEVERAGE + np.square((points - draws.mean(0)) / (draws.std(0) + 1e-300)).max(1)

        tilt = leverage(draws) ** 3
        heavy = has_heavy_tails(draws)
        self.curved = self.curved or (thorough and (heavy or self._non_gaussianity(draws) > tuning.CURVED))
        hamiltonian = thorough and self.curved and budget.hamiltonian
        count = min(tuning.CHECKED_DRAWS, 4 * budget.chains) // (1 + hamiltonian)
        count = tuning.CHECKED_DRAWS if heavy and session.density._cost < tuning.DEAR else count
        rows = resample(tilt, count, session.generator)
        moved = Particles(draws[rows], *session.density.parts(draws[rows]))
        if hamiltonian and self.kernel is None:
            self.kernel = Hamiltonian(np.diag(draws.std(0) + 1e-300))
            self.kernel.learn_metric(session, moved.points)
        for _ in range(tuning.CHECK_TRAJECTORIES if hamiltonian else budget.moves):
            if hamiltonian and self.kernel:
                self.kernel.move(session, moved, tuning.CHECK_LEAPFROGS, 1.0)
            moved.walk(session, self.mixture)
        for _ in range(budget.moves // 3):
            self.particles.walk(session, self.mixture)
        strayed, neglected = self.weights_at(moved) > limit, self.weights_at(self.particles) > limit
        shares = np.r_[tilt.mean() / tilt[rows[strayed]] / count, np.full(neglected.sum(), 1 / len(self.particles))]
        parts = np.sort(shares * leverage(np.vstack([moved.points[strayed], self.particles.points[neglected]])))
        self.strays = moved.rows(strayed).joined(self.strays or moved.rows(slice(0))).rows(slice(tuning.CHECKED_DRAWS))
        return float(parts[:-1].sum()) * (tuning.TAIL_CAUTION if heavy else 1)  # A single one may be chance.

    def _non_gaussianity(self, draws: Array) -> float:
        """The nats by which the mixture fits some draws better than any Gaussian does."""
        entropy = 0.5 * np.linalg.slogdet(2 * math.pi * math.e * covariance_of(draws))[1]
        return float(entropy + self.mixture.log_density(draws[:: 1 + len(draws) // tuning.CHECKED_DRAWS]).mean())

    def weights_at(self, particles: Particles) -> Array:
        """How many times too seldom the mixture proposes at each."""
        excess = particles.log_densities - self.mixture.log_density(particles.points) - self.rounds[-1].log_evidence
        return np.exp(np.minimum(excess, 50))

    def refit(self, session: Session, *, grow: bool) -> None:
        """Fit the mixture to the rounds and the particles, with new components where weights are heavy."""
        (points, weights), generator, share = self.pooled(), session.generator, self._network_share()
        particles = self.particles.joined(self.strays) if self.strays else self.particles
        mixture, latest, dimension, count = self.mixture, self.rounds[-1], self.mixture.dimension, len(particles)
        shares = np.full(count, max(0.5, tuning.PARTICLE_SHARE * weights.sum() / count))
        points, weights = np.vstack([points, particles.points]), np.concatenate([weights, shares])
        size, numbers = effective_size(weights), free_numbers(dimension)
        if grow:
            room = min(int(size / ((1.5 if dimension <= 8 else 4) * numbers)), tuning.MOST_COMPONENTS) - len(mixture)
            added = min(max(room, int(len(mixture) < tuning.MOST_COMPONENTS)), max(len(mixture) // 3, 2))
            need = np.r_[latest.count * latest.truncated() ** 2, self.weights_at(particles).clip(max=200) / count]
            mixture = mixture.grown(np.vstack([latest.points, particles.points]), need, added, generator)
        most = min(5 * numbers * (len(mixture) + 3), tuning.FITTED_NUMBERS // mixture.means.size)
        rows, weights = condense(weights, max(2000, most), generator)
        steps, improvable = tuning.MANY_STEPS if grow else tuning.FEW_STEPS, latest.efficiency < tuning.EXCELLENT
        self.mixture = mixture.fitted(points[rows], weights, steps).flattened()
        if self.trainer and self.trainer.needed:
            network = self.trainer.learn(session, self._log_evidence)
            self.mixture = replace(self.mixture, partner=network, partner_share=share)
        elif improvable and dimension in tuning.AUTOREGRESSIVE_UNKNOWNS and (dimension > 3 or self.curved):
            self._add_autoregressive(session, points[rows], weights, size)

    def _network_share(self) -> float:
        """By how well the network and the components fit the latest round, which neither has seen."""
        if self.trainer is None or self.trainer.network is None:
            return 1 - tuning.LEARNED
        latest, components = self.rounds[-1], replace(self.mixture, partner=None)
        log_odds = self.trainer.network.log_density(latest.points) - components.log_density(latest.points)
        return float(np.clip(_best_share(log_odds, latest.truncated()), *tuning.NEURAL_SHARES))

    def _add_autoregressive(self, session: Session, points: Array, weights: Array, size: float) -> None:
        """Share the draws by how well each fits, less what it owes to its number of coefficients (Akaike)."""
        rows, weights = condense(weights, tuning.AUTOREGRESSIVE_POINTS, session.generator)
        points, fits, (least, most) = points[rows], [], tuning.AUTOREGRESSIVE_SHARES
        for order in orders(points, weights)[: None if self.curved else 1]:
            session._pause()
            fits.append((own := fit_autoregressive(points, weights, size, order), own.log_density(points)))
        partner, log_densities = max(fits, key=lambda fit: np.average(fit[1].clip(-1e3), weights=weights))
        handicap = min((len(self.mixture) - 4) * free_numbers(self.mixture.dimension) / size, 1.0)
        if (share := _best_share(log_densities - self.mixture.log_density(points) + handicap, weights)) > least:
            self.mixture = replace(self.mixture, partner=partner, partner_share=min(share, most))


def has_heavy_tails(draws: Array) -> bool:
    return bool((np.mean((draws - draws.mean(0)) ** 4, 0) > tuning.HEAVY_KURTOSIS * draws.var(0) ** 2).any())


def _best_share(log_odds: Array, weights: Array) -> float:
    """The share of one distribution in the blend of two that best fits some points, given its log odds at each."""
    odds, share = np.exp(np.clip(log_odds, -30, 30)), 0.5
    for _ in range(10):
        share = float(np.average(share * odds / (1 - share + share * odds), weights=weights))
    return share


def bridge_evidence(session: Session, proposal: Proposal, draws: Draws, count: int) -> float:
    """Bridge sampling (Meng and Wong 1996) between the posterior and the proposal, which needs only some overlap."""
    assert draws.log_density is not None
    every = max(draws.log_density.size // count, 1)
    points = draws.points.reshape(-1, draws.points.shape[-1])[::every]
    at_draws = draws.log_density.reshape(-1)[::every] - proposal.mixture.log_density(points)
    at_proposals = proposal.draw(session, count)[0].log_weights
    log_evidence, odds = float(np.median(at_draws)), math.log(count / len(at_draws))
    for _ in range(50):
        above = log_mean(at_proposals - np.logaddexp(at_proposals, log_evidence + odds))
        log_evidence = above - log_mean(-np.logaddexp(at_draws, log_evidence + odds))
    return log_evidence
