"""Hamiltonian moves for many particles in lock step, with a step and a metric that are learned across them."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from torchkoh.arrays import Array, as_tensor
from torchkoh.inference.adaptive import tuning
from torchkoh.inference.adaptive.mixture import covariance_of, root
from torchkoh.inference.adaptive.moves import Particles
from torchkoh.inference.session import Session


def tuned_step(step: float, acceptance: float, target: float, gain: float) -> float:
    """So many particles measure the acceptance well that the step can follow it at once."""
    return min(step * math.exp(gain * (acceptance - target)), 1.0)


def _times(vectors: Array, matrix: Array) -> Array:
    return (torch.from_numpy(vectors) @ torch.from_numpy(matrix)).numpy()


@dataclass
class Hamiltonian:
    """The tuning of the moves.

    Attributes:
        factor: A root of the inverse metric, which whitens the points.
        duration: The longest trajectory, in whitened units.
    """

    factor: Array
    step: float = 0.3
    duration: float = tuning.DURATION

    def _evaluate(self, session: Session, points: Array, temperature: float) -> tuple[Particles, Array]:
        """The particles at these points, and their whitened gradients."""
        if session.density.differentiable:
            *parts, gradient = session.density._tempered_gradient(points, temperature)
            gradient = _times(gradient, self.factor)
        else:
            size = tuning.DIFFERENCE * self.step
            *parts, change = session.density._tempered_differences(points, temperature, size * self.factor.T)
            gradient = change / size
        return Particles(points, parts[0], parts[1], temperature), gradient

    def learn_metric(self, session: Session, points: Array, temperature: float = 1.0) -> None:
        """Take the geometric mean of the points' covariance and their gradients' inverse one, as nutpie does.

        For a Gaussian that is exact with any points that span the space, long before they have converged.
        """
        gradients, last = as_tensor(self._evaluate(session, points, temperature)[1]), as_tensor(self.factor)
        whitened = torch.linalg.solve_triangular(last, as_tensor(points - points.mean(0)).T, upper=False).T
        lengths, ridge = gradients.norm(dim=1, keepdim=True), tuning.METRIC_RIDGE * np.eye(len(last))
        gradients = gradients * (tuning.WILD_GRADIENT * lengths.median() / lengths).nan_to_num(1).clamp(max=1)
        spread, curvature = (as_tensor(covariance_of(part.numpy()) + ridge) for part in (whitened, gradients))
        half = root(curvature)
        squares, axes = torch.linalg.eigh(half.T @ spread @ half)
        columns = torch.linalg.solve_triangular(half.T, axes * squares.clamp_min(1e-12) ** 0.25, upper=True)
        self.factor = (last @ root(columns @ columns.T)).numpy()
        self.duration = tuning.DURATION * float(squares[-1]) ** 0.25  # That is the widest direction's sd.

    def move(self, session: Session, particles: Particles, most: int, gain: float) -> dict[str, float]:
        """Make one trajectory of at most so many steps, tune by this gain, and return figures about it.

        The acceptance is a harmonic mean, which unlike the plain one falls when a few particles are stuck.
        """
        generator, count = session.generator, len(particles)
        leapfrogs = math.ceil(generator.uniform(tuning.SHORTEST, 1) * min(self.duration / self.step, most))
        cautious = generator.random(count) < tuning.CAUTIOUS_SHARE
        shares = np.where(cautious[:, None], tuning.CAUTIOUS_STEPS, tuning.USUAL_STEPS)
        steps = self.step * generator.uniform(shares[:, :1], shares[:, 1:])
        momenta = generator.standard_normal(particles.points.shape)
        now, gradient = self._evaluate(session, particles.points, particles.temperature)
        energy = 0.5 * np.square(momenta).sum(1) - now.log_densities
        alive, walled = np.ones(count, dtype=bool), np.zeros(count, dtype=bool)
        with np.errstate(all="ignore"):
            for _ in range(leapfrogs):
                momenta = momenta + steps / 2 * gradient
                move = _times(steps * momenta, self.factor.T)
                alive &= np.abs(move).max(1) < tuning.LONGEST_MOVE
                points = np.where(alive[:, None], now.points + move, particles.points)
                now, gradient = self._evaluate(session, points, now.temperature)
                momenta = momenta + steps / 2 * gradient
                error = 0.5 * np.square(momenta).sum(1) - now.log_densities - energy
                walled |= alive & np.isinf(now.log_densities)  # That says nothing against the step.
                alive &= error < tuning.DIVERGENCE
            log_chances = np.where(alive, -error, -np.inf)
            particles.accept(now, log_chances - now.log_densities + particles.log_densities, generator)
        chances = np.exp(np.minimum(log_chances, 0)).clip(tuning.LEAST_CHANCE)[~cautious & ~walled]
        acceptance = float(1 / np.mean(1 / chances)) if len(chances) else 0.0
        self.step = tuned_step(self.step, acceptance, tuning.TARGET_ACCEPTANCE, gain)
        self.duration *= 1 - (gain > 0) * max(walled.mean() - tuning.MOST_WALLED, 0)
        divergences = float(np.sum(cautious & ~alive & ~walled))
        return {"acceptance": acceptance, "leapfrog_steps": leapfrogs, "divergences": divergences}
