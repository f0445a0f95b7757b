"""A population of points, and the moves that it makes in one batch. Each leaves its distribution invariant."""

import math
from dataclasses import dataclass

import numpy as np

from torchkoh.arrays import Array
from torchkoh.inference.adaptive import tuning
from torchkoh.inference.adaptive.mixture import Mixture
from torchkoh.inference.session import Session


def local_steps(points: Array, mixture: Mixture, generator: np.random.Generator) -> tuple[Array, Array]:
    """Propose random steps shaped like a nearby component, which follow a ridge round its bends.

    Return the new points and the log Hastings ratios.
    """
    (count, dimension), (chosen, before) = points.shape, mixture.choose_components(points, generator)
    steps = mixture.times(chosen, generator.standard_normal((count, dimension)))
    proposed = points + steps * (2.38 / math.sqrt(dimension) * 10 ** generator.uniform(-0.7, 0, (count, 1)))
    return proposed, mixture.log_memberships(proposed)[chosen, np.arange(count)] - before


@dataclass
class Particles:
    """Points that follow prior × likelihood ^ temperature. Each move returns which of them moved."""

    points: Array
    log_prior: Array
    log_likelihood: Array
    temperature: float = 1.0

    def __len__(self) -> int:
        return len(self.points)

    @property
    def log_densities(self) -> Array:
        return self.log_prior + self.temperature * self.log_likelihood

    def rows(self, rows: Array | slice) -> "Particles":
        return Particles(self.points[rows], self.log_prior[rows], self.log_likelihood[rows], self.temperature)

    def joined(self, other: "Particles") -> "Particles":
        names = ("points", "log_prior", "log_likelihood")
        points, prior, likelihood = (np.concatenate([getattr(self, name), getattr(other, name)]) for name in names)
        return Particles(points, prior, likelihood, self.temperature)

    def accept(self, proposed: "Particles", correction: Array | float, generator: np.random.Generator) -> Array:
        moved = proposed.log_densities - self.log_densities + correction > -generator.standard_exponential(len(self))
        self.points = np.where(moved[:, None], proposed.points, self.points)
        self.log_prior = np.where(moved, proposed.log_prior, self.log_prior)
        self.log_likelihood = np.where(moved, proposed.log_likelihood, self.log_likelihood)
        return moved

    def offer(self, session: Session, points: Array, correction: Array | float) -> Array:
        log_prior, log_likelihood = session.density.parts(points, self.log_prior.min() - tuning.PRIOR_MARGIN)
        return self.accept(
            Particles(points, log_prior, log_likelihood, self.temperature), correction, session.generator
        )

    def jump(self, session: Session, mixture: Mixture) -> Array:
        """Propose independent draws from the mixture."""
        proposed = mixture.sample(len(self), session.generator)
        old, new = mixture.log_density(np.vstack([self.points, proposed])).reshape(2, -1)
        return self.offer(session, proposed, old - new)

    def walk(self, session: Session, mixture: Mixture) -> Array:
        return self.offer(session, *local_steps(self.points, mixture, session.generator))

    def evolve(self, session: Session) -> Array:
        """Differential evolution at many scales: whole differences leap between modes, small ones explore."""
        generator, (count, dimension) = session.generator, self.points.shape
        scale = 2.38 / math.sqrt(2 * dimension) * np.power(10, generator.uniform(-1.3, 0, count))
        scale[generator.random(count) < 0.1] = 1.0
        first, second = (self.points[generator.permutation(count)] for _ in range(2))
        return self.offer(session, self.points + scale[:, None] * (first - second), 0.0)
