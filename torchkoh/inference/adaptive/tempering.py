"""Sequential Monte Carlo from the prior to the posterior, with adaptive temperatures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from torchkoh.arrays import Array, as_tensor
from torchkoh.errors import InputError
from torchkoh.inference.adaptive import tuning
from torchkoh.inference.adaptive.hamiltonian import Hamiltonian
from torchkoh.inference.adaptive.mixture import Mixture, root, spanning_covariance
from torchkoh.inference.adaptive.moves import Particles
from torchkoh.inference.adaptive.tuning import Budget, free_numbers
from torchkoh.inference.adaptive.weights import effective_size, log_mean, normalised, resample
from torchkoh.inference.session import Draws, Session, as_chains
from torchkoh.posterior.density import Density


@dataclass
class Population:
    """Particles on their way from the prior to the posterior.

    Attributes:
        mixture: A fit to them.
        starts: Draws from the prior, the likelier ones first.
        trail: Three particles from each earlier temperature.
        acceptance: That of the last draws from the mixture, or of the last trajectories.
        kernel: The tuning of the trajectories, if there are any.
    """

    particles: Particles
    mixture: Mixture
    starts: Array
    trail: list[Array] = field(default_factory=list)
    acceptance: float = 1.0
    kernel: Hamiltonian | None = None
    log_evidence: float = 0.0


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
    for attempt in range(1, tuning.PRIOR_ATTEMPTS + 1):
        points = density.sample_prior(count, generator)
        table = np.column_stack([points, *density.parts(points)])
        found.append(table[np.isfinite(table).all(1)])
        if sum(map(len, found)) >= count // 2:
            break
        if attempt == tuning.PRIOR_ATTEMPTS and sum(map(len, found)) < 3:
            raise _nowhere_finite(session, attempt * count)
    table = np.vstack(found)
    log_evidence = math.log(len(table) / (attempt * count))
    better_half = np.argsort(-table[:, -1])[: max(len(table) // 2, 1)]
    starts = table[np.r_[better_half[:2], generator.permutation(better_half[2:])][:128], :-2]
    table = table[np.arange(count) % len(table)]
    points = table[:, :-2]
    mixture = Mixture(np.ones(1), points.mean(0)[None], root(spanning_covariance(points)[None]).numpy())
    return Population(Particles(points, table[:, -2], table[:, -1], 0.0), mixture, starts, log_evidence=log_evidence)


def _next_step(log_likelihood: Array, room: float) -> float:
    """The largest rise in temperature that leaves enough effective particles."""

    def acceptable(step: float) -> bool:
        return effective_size(normalised(step * log_likelihood)) >= tuning.SURVIVING_SHARE * len(log_likelihood)

    if acceptable(room):
        return room
    low, high = -700.0, math.log(room)
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if acceptable(math.exp(middle)) else (low, middle)
    return math.exp(low)


def _refit(population: Population, particles: Particles, weights: Array, generator: np.random.Generator) -> Mixture:
    """Fit the mixture to the weighted particles, with more components where it has been proposing badly."""
    mixture = population.mixture
    most = min(len(particles) // (3 * free_numbers(mixture.dimension)), tuning.STAGE_COMPONENTS)
    wanted = min(max(3, len(mixture) + 3 * (population.acceptance < tuning.GOOD_JUMPS)), most)
    if wanted > len(mixture):
        neglect = particles.log_densities - mixture.log_density(particles.points)
        need = weights * np.exp(np.minimum(neglect - np.median(neglect), 5))
        mixture = mixture.grown(particles.points, need, wanted - len(mixture), generator)
    return mixture.fitted(
        particles.points, weights, tuning.FEW_STEPS if population.acceptance > tuning.GOOD_JUMPS else tuning.MANY_STEPS
    ).flattened()


def _advance(session: Session, population: Population, budget: Budget) -> None:
    """Raise the temperature, resample, and move until most particles are new."""
    generator, before = session.generator, population.particles
    room = 1 - before.temperature
    step = room if len(population.trail) >= tuning.MOST_STAGES else _next_step(before.log_likelihood, room)
    weights = normalised(step * before.log_likelihood)
    population.log_evidence += log_mean(step * before.log_likelihood)
    population.trail.append(before.points[:3])
    population.particles = particles = before.rows(resample(weights, len(before), generator))
    particles.temperature = 1.0 if step == room else before.temperature + step
    if budget.direct:
        kernel = population.kernel = population.kernel or Hamiltonian(population.mixture.factors[0])
        kernel.learn_metric(session, before.points, particles.temperature)
        for _ in range(tuning.STAGE_TRAJECTORIES):
            population.acceptance = kernel.move(session, particles, tuning.STAGE_LEAPFROGS, 1.0)["acceptance"]
        population.mixture = Mixture(np.ones(1), particles.points.mean(0)[None], kernel.factor[None])
        return
    population.mixture = mixture = _refit(population, before, weights, generator)
    renewed = particles.jump(session, mixture).astype(float)
    population.acceptance = float(renewed.mean())
    for move in range(1, budget.moves):
        if renewed.clip(max=1).mean() > tuning.RENEWED:
            break
        if move % 2 and population.acceptance > tuning.USEFUL_JUMPS:
            renewed += particles.jump(session, mixture)
        else:
            renewed += tuning.LOCAL_WORTH * (
                particles.walk(session, mixture) if move % 3 else particles.evolve(session)
            )


class StraighterCoordinates(Exception):
    """A thin ridge is straight in these kinds of coordinates, so the search should begin again in them."""


def _straighten(density: Density, points: Array) -> None:
    """Collinear parameters lie on a line in their own units, and the factors of a product in their logarithms.

    The density's coordinates bend such a line. A straight one shows as a small determinant of the correlations.
    """
    options = density._coordinate_options(points)

    def log_volume(kinds: Sequence[str]) -> float:
        scores = np.column_stack([own[kind] for own, kind in zip(options, kinds, strict=True)])
        scores = (scores - scores.mean(0)) / (scores.std(0) * math.sqrt(len(scores)) + 1e-300)
        return float(torch.linalg.qr(as_tensor(scores), mode="r").R.diagonal().abs().log().sum().nan_to_num(0, 0, 0))

    best = min(([kind if kind in own else "usual" for own in options] for kind in ("linear", "log")), key=log_volume)
    for index, own in enumerate(options):
        best = min(([*best[:index], kind, *best[index + 1 :]] for kind in own), key=log_volume)
    if log_volume(best) < log_volume(density._coordinates) - tuning.STRAIGHTER:
        raise StraighterCoordinates(best)


def temper(session: Session, population: Population, budget: Budget, *, straighten: bool) -> None:
    """Carry the population to the posterior."""

    def so_far() -> Draws:
        problem = (
            f"The draws are particles of the warm-up at temperature {population.particles.temperature:.2g}, where 1 "
            "is the posterior and 0 the prior. They are only a rough guide."
        )
        return Draws(as_chains(population.particles.points), problems=[problem])

    session.keep(so_far)
    while population.particles.temperature < 1:
        _advance(session, population, budget)
        particles = population.particles
        if straighten and population.acceptance < tuning.THIN and not budget.direct:
            _straighten(session.density, particles.points)
        figures = {"temperature": particles.temperature, "acceptance": population.acceptance}
        log_density = float(np.mean(particles.log_prior + particles.log_likelihood))
        session.report("tempering", None, None, log_density=log_density, **figures)
        session.commit()
