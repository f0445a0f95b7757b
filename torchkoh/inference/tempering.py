"""Sequential Monte Carlo from the prior to the posterior, with adaptive temperatures."""

import math
from dataclasses import dataclass, field

import numpy as np

from torchkoh.arrays import Array
from torchkoh.errors import InputError
from torchkoh.inference.mixture import Mixture, covariance_of, free_numbers, root
from torchkoh.inference.particles import Particles
from torchkoh.inference.session import Draws, Session, as_chains
from torchkoh.inference.weights import effective_size, normalised, resample

_SURVIVING_SHARE = 0.4
_MOST_STAGES = 200
_MOST_COMPONENTS = 24


@dataclass
class Population:
    """Particles on their way from the prior to the posterior.

    Attributes:
        mixture: A fit to them.
        scouts: Draws from the prior, the likelier ones first.
        trail: Three particles from each earlier temperature.
        acceptance: That of the last draws from the mixture.
    """

    particles: Particles
    mixture: Mixture
    scouts: Array
    trail: list[Array] = field(default_factory=list)
    acceptance: float = 1.0


def _nowhere_finite(session: Session, tried: int) -> InputError:
    error, tally = session.density._first_error, session.density._tally
    if tally.model_failures <= tally.factorisation_failures:
        cause = "a covariance could not be factorised. Raise the surrogate's nugget, or check the noise and its units"
    else:
        cause = f"the model {f'raised {error!r}' if error else 'gave NaN or infinity'}. Check the model and the priors"
    return InputError(f"The likelihood could not be computed at nearly any of {tried:,} draws from the prior: {cause}.")


def start(session: Session, count: int) -> Population:
    """Draw from the prior until enough particles have a likelihood."""
    density, generator, found = session.density, session.generator, []
    for attempt in range(1, 41):
        points = density.sample_prior(count, generator)
        table = np.column_stack([points, *density.parts(points)])
        found.append(table[np.isfinite(table).all(1)])
        if sum(map(len, found)) >= count // 2:
            break
        if attempt == 40 and sum(map(len, found)) < 3:
            raise _nowhere_finite(session, attempt * count)
    table = np.vstack(found)
    better_half = np.argsort(-table[:, -1])[: max(len(table) // 2, 1)]
    scouts = table[np.r_[better_half[:2], generator.permutation(better_half[2:])][:128], :-2]
    table = table[np.arange(count) % len(table)]
    points = table[:, :-2]
    mixture = Mixture(np.ones(1), points.mean(0)[None], root(covariance_of(points)[None]).numpy())
    return Population(Particles(points, table[:, -2], table[:, -1], 0.0), mixture, scouts)


def _next_step(log_likelihood: Array, room: float) -> float:
    """The largest rise in temperature that leaves enough effective particles."""

    def acceptable(step: float) -> bool:
        return effective_size(normalised(step * log_likelihood)) >= _SURVIVING_SHARE * len(log_likelihood)

    if acceptable(room):
        return room
    low, high = -700.0, math.log(room)
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if acceptable(math.exp(middle)) else (low, middle)
    return math.exp(low)


def _refit(population: Population, weights: Array, generator: np.random.Generator) -> Mixture:
    """Fit the mixture to the weighted particles, with more components where it has been proposing badly."""
    particles, mixture = population.particles, population.mixture
    most = min(len(particles) // (3 * free_numbers(mixture.dimension)), _MOST_COMPONENTS)
    wanted = min(max(3, len(mixture) + 3 * (population.acceptance < 0.55)), most)
    if wanted > len(mixture):
        neglect = particles.heights - mixture.log_density(particles.points)
        need = weights * np.exp(np.minimum(neglect - np.median(neglect), 5))
        mixture = mixture.grown(particles.points, need, wanted - len(mixture), generator)
    return mixture.fitted(particles.points, weights, 3 if population.acceptance > 0.55 else 6).flattened(0.05)


def _advance(session: Session, population: Population, moves: int) -> None:
    """Raise the temperature, resample, and move until most particles are new."""
    generator, particles = session.generator, population.particles
    room = 1 - particles.temperature
    step = room if len(population.trail) >= _MOST_STAGES else _next_step(particles.log_likelihood, room)
    weights = normalised(step * particles.log_likelihood)
    population.mixture = mixture = _refit(population, weights, generator)
    population.trail.append(particles.points[:3])
    population.particles = particles = particles.rows(resample(weights, len(particles), generator))
    particles.temperature = 1.0 if step == room else particles.temperature + step
    renewed = particles.jump(session, mixture).astype(float)
    population.acceptance = float(renewed.mean())
    for move in range(1, moves):
        if renewed.clip(max=1).mean() > 0.6:
            break
        if move % 2 and population.acceptance > 0.15:
            renewed += particles.jump(session, mixture)
        else:
            renewed += 0.25 * (particles.walk(session, mixture) if move % 3 else particles.evolve(session))


def temper(session: Session, population: Population, moves: int) -> None:
    """Carry the population to the posterior."""

    def so_far() -> Draws:
        problem = (
            f"The draws are particles of the warm-up at temperature {population.particles.temperature:.2g}, where 1 "
            "is the posterior and 0 the prior. They are only a rough guide."
        )
        return Draws(as_chains(population.particles.points), problems=[problem])

    session.keep(so_far)
    while population.particles.temperature < 1:
        _advance(session, population, moves)
        particles = population.particles
        figures = {"temperature": particles.temperature, "acceptance": population.acceptance}
        height = float(np.mean(particles.log_prior + particles.log_likelihood))
        session.report("tempering", None, None, log_density=height, **figures)
        session.commit()
