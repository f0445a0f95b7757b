"""Sequential Monte Carlo from the prior to the posterior, with adaptive temperatures."""

import math
from dataclasses import dataclass, field

import numpy as np

from torchkoh.arrays import Array
from torchkoh.errors import InputError
from torchkoh.inference.effort import PRIOR_MARGIN
from torchkoh.inference.mixture import Mixture, covariance_of, free_numbers, root
from torchkoh.inference.session import Draws, Session, as_chains
from torchkoh.inference.state import resumable
from torchkoh.inference.weights import effective_size, normalised, resample

_SURVIVING_SHARE = 0.4
_MOST_STAGES = 200


@resumable
@dataclass
class Population:
    """Particles that follow prior × likelihood ^ temperature.

    Attributes:
        mixture: A fit to them.
        trail: Three particles from each earlier temperature.
        scouts: Draws from the prior, the likelier ones first.
    """

    points: Array
    log_prior: Array
    log_likelihood: Array
    mixture: Mixture
    scouts: Array
    temperature: float = 0.0
    trail: list[Array] = field(default_factory=list)


def _nowhere_finite(session: Session, tried: int) -> InputError:
    exact, tally = session._posterior.likelihood.exact, session.density._tally
    if tally.model_failures < tally.factorisation_failures or exact is None:
        cause = "a covariance could not be factorised. Raise the surrogate's nugget, or check the noise and its units"
    else:
        error = exact.caller.first_error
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
    return Population(points, table[:, -2], table[:, -1], mixture, scouts)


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


def _try(session: Session, population: Population, proposed: Array, correction: Array | float) -> Array:
    """One Metropolis step for every particle. Return which moved."""
    log_prior, log_likelihood = session.density.parts(proposed, population.log_prior.min() - PRIOR_MARGIN)
    gain = log_prior - population.log_prior + population.temperature * (log_likelihood - population.log_likelihood)
    moved = gain + correction > -session.generator.standard_exponential(len(proposed))
    population.points = np.where(moved[:, None], proposed, population.points)
    population.log_prior = np.where(moved, log_prior, population.log_prior)
    population.log_likelihood = np.where(moved, log_likelihood, population.log_likelihood)
    return moved


def _jump(session: Session, population: Population) -> Array:
    proposed = population.mixture.sample(len(population.points), session.generator)
    old, new = population.mixture.log_density(np.vstack([population.points, proposed])).reshape(2, -1)
    return _try(session, population, proposed, old - new)


def _step(session: Session, population: Population) -> Array:
    """Differential evolution at many scales: whole differences leap between modes, small ones follow valleys."""
    generator, (count, dimension) = session.generator, population.points.shape
    scale = 2.38 / math.sqrt(2 * dimension) * 10 ** generator.uniform(-1.3, 0, count)
    scale[generator.random(count) < 0.1] = 1.0
    first, second = (population.points[generator.permutation(count)] for _ in range(2))
    return _try(session, population, population.points + scale[:, None] * (first - second), 0.0)


def _advance(session: Session, population: Population, moves: int) -> float:
    """Raise the temperature, resample, and move until most particles are new. Return the share that is."""
    generator, (count, dimension) = session.generator, population.points.shape
    room = 1 - population.temperature
    step = room if len(population.trail) >= _MOST_STAGES else _next_step(population.log_likelihood, room)
    weights = normalised(step * population.log_likelihood)
    components = min(max(count // (3 * free_numbers(dimension)), 1), 5)
    mixture = population.mixture.grown(population.points, weights, components - len(population.mixture), generator)
    population.mixture = mixture.fitted(population.points, weights, 3)
    population.trail.append(population.points[:3])
    rows = resample(weights, count, generator)
    population.temperature = 1.0 if step == room else population.temperature + step
    population.points = population.points[rows]
    population.log_prior, population.log_likelihood = population.log_prior[rows], population.log_likelihood[rows]
    renewed, jumps_work = np.zeros(count), True
    for move in range(moves):
        if move == 0 or (jumps_work and move % 3 != 2):
            moved = _jump(session, population)
            renewed, jumps_work = renewed + moved, bool(moved.mean() > 0.15)
        else:
            renewed = renewed + 0.25 * _step(session, population)
        if renewed.clip(max=1).mean() > 0.6:
            break
    return float(renewed.clip(max=1).mean())


def temper(session: Session, population: Population, moves: int) -> None:
    """Carry the population to the posterior."""

    def so_far() -> Draws:
        problem = (
            f"The draws are particles of the warm-up at temperature {population.temperature:.2g}, where 1 is the "
            "posterior and 0 the prior. They are only a rough guide."
        )
        return Draws(as_chains(population.points), problems=[problem])

    session.keep(so_far)
    while population.temperature < 1:
        renewed = _advance(session, population, moves)
        height = float(np.mean(population.log_prior + population.log_likelihood))
        session.report("tempering", temperature=population.temperature, acceptance=renewed, log_density=height)
        session.commit()
