"""Driving PyVBMC without its side effects, and checking its answer: a stable fit is not always a right one."""

import copy
import logging
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchkoh.arrays import Array
from torchkoh.errors import InputError
from torchkoh.inference.adaptive.proposal import Proposal
from torchkoh.inference.adaptive.weights import effective_size, log_mean, normalised
from torchkoh.inference.pareto import pareto_k
from torchkoh.posterior.density import Density

_FIXED = {"display": "off", "show_tips": False, "plot": False, "performance_calibration": "off"}
RESERVED = (*_FIXED, "f_vals", "integer_vars", "log_file_name", "specify_target_noise", "vectorized_target")
_LOGGERS = ("VBMC", "VBMC_init", "ActiveSample", "SliceSampler", "VariationalOptimization", "timer")
_FIGURES = {"elbo": "elbo", "elbo_sd": "elbo_sd", "symmetrised_kl": "sKL", "reliability": "r_index"}


@dataclass(frozen=True)
class Start:
    """Where to begin. PyVBMC works on z, where a point is `centre + factor @ z`, and z is plausible within ±1.

    Attributes:
        design: The first points to evaluate.
        top: The highest log density known.
    """

    centre: Array
    factor: Array
    design: Array
    top: float

    @property
    def log_volume(self) -> float:
        return float(np.log(self.factor.diagonal()).sum())

    def to_points(self, standard: Array) -> Array:
        return self.centre + standard @ self.factor.T

    def to_standard(self, points: Array) -> Array:
        return np.linalg.solve(self.factor, (points - self.centre).T).T


class Approximation:
    """A copy of a variational posterior, in the density's coordinates."""

    def __init__(self, posterior: Any, start: Start, elbo: float, elbo_sd: float) -> None:
        # PyVBMC's copies share its generator, so each use of this one puts in a generator of its own.
        self._posterior, self._start = copy.deepcopy(posterior), start
        self.elbo, self.elbo_sd = float(elbo), float(elbo_sd)

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        self._posterior.rng = generator
        return self._start.to_points(generator.permutation(self._posterior.sample(count)[0]))

    def log_density(self, points: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.ravel(self._posterior.log_pdf(self._start.to_standard(points))) - self._start.log_volume


@contextmanager
def quietly() -> Iterator[None]:
    """Silence PyVBMC and what it uses, and undo their changes to loggers and to the filters of warnings."""
    before = [
        (logger, logger.level, logger.handlers[:], logger.disabled) for logger in map(logging.getLogger, _LOGGERS)
    ]
    try:
        with warnings.catch_warnings():
            import pyvbmc  # noqa: F401  (It adds filters, which must not outrank the next.)

            warnings.filterwarnings("ignore", module=r"(pyvbmc|gpyreg|cma|scipy|numpy)\b")
            for logger, *_ in before:
                logger.disabled = True
            yield
    finally:
        for logger, level, handlers, disabled in before:
            logger.setLevel(level)
            logger.handlers, logger.disabled = handlers, disabled


def _arguments(design: Array, options: Mapping[str, Any]) -> tuple[Any, ...]:
    one, reach = np.ones((1, design.shape[1])), np.maximum(1.01 * np.abs(design).max(0, keepdims=True), 1)
    return design, -np.inf * one, np.inf * one, -reach, reach, {**options, **_FIXED}


def check_options(options: Mapping[str, Any], dimension: int) -> None:
    """Let PyVBMC refuse its options before anything is spent on a start."""
    import pyvbmc

    try:
        pyvbmc.VBMC(lambda _: 0.0, *_arguments(np.zeros((1, dimension)), options), seed=0)
    except (ValueError, TypeError, KeyError, NotImplementedError) as error:
        raise InputError(f"PyVBMC refuses the settings of VBMC: {error}") from error


def fit(
    evaluate: Callable[[Array], Array],
    start: Start,
    options: Mapping[str, Any],
    generator: np.random.Generator,
    after_iteration: Callable[[Approximation, int, dict[str, float]], None],
) -> tuple[Approximation, str | None]:
    """Return the variational posterior, and why it has not converged, if it has not."""
    import pyvbmc

    latest: list[Approximation] = []

    def target(standard: Array) -> float:
        log_density = float(evaluate(start.to_points(np.reshape(standard, (1, -1))))[0])
        if not np.isfinite(log_density):  # PyVBMC refuses these. A deeper cliff would wreck its Gaussian process.
            log_density = start.top - 10 - 2 * len(start.centre) - 0.5 * float(np.square(standard).sum())
        return max(log_density, start.top - 1e8) + start.log_volume

    class Watched(pyvbmc.VBMC):
        def _check_termination_conditions(self) -> Any:  # PyVBMC has no callback, and calls this once an iteration.
            verdict = super()._check_termination_conditions()
            figures = {name: float(self.iteration_history[key][self.iteration]) for name, key in _FIGURES.items()}
            latest[:] = [Approximation(self.vp, start, figures["elbo"], figures["elbo_sd"])]
            after_iteration(latest[0], self.function_logger.func_count, figures)
            return verdict

    engine = Watched(target, *_arguments(start.to_standard(start.design), options), seed=generator)
    try:
        posterior, results = engine.optimize()
    except np.linalg.LinAlgError as error:
        if not latest:
            raise
        return latest[0], f"PyVBMC broke down with {error!r}. Try another seed, or method='auto'."
    failure = (
        f"VBMC did not become stable in {results['func_count']} evaluations. Raise VBMC(max_evaluations=...), narrow "
        "the priors, or use method='auto'."
    )
    found = Approximation(posterior, start, results["elbo"], results["elbo_sd"])
    return found, None if results["success_flag"] else failure


_MOST_SHIFT, _MOST_STRETCH = 0.25, 0.25
"""Errors of a mean in sds, and of an sd as a share. They leave room below 0.3 for the check's own noise."""
_MOST_EVIDENCE_GAP = 1.0
_MOST_MISPLACED = 0.05
_THIN = math.log(30)
_WIDENING, _WIDE_SHARE = 2.0, 1 / 3
_CLIPPED = 0.001


def _moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """Means and sds with the extreme tails drawn in, since a heavy-tailed posterior may have neither."""
    limits = np.quantile(values, [_CLIPPED, 1 - _CLIPPED], axis=0, weights=weights, method="inverted_cdf")
    values = values.clip(*limits)
    mean = np.average(values, 0, weights)
    return mean, np.sqrt(np.average(np.square(values - mean), 0, weights))


def _moment_faults(names: list[str], true: tuple[Array, Array], fitted: tuple[Array, Array]) -> list[str]:
    with np.errstate(all="ignore"):
        shifts, ratios = np.abs(fitted[0] - true[0]) / true[1], fitted[1] / true[1]
    shifted, stretched, faults = int(shifts.argmax()), int(np.abs(ratios - 1).argmax()), []
    if not shifts[shifted] <= _MOST_SHIFT:
        faults.append(f"the mean of {names[shifted]!r} is off by {shifts[shifted]:.2f} sd")
    if not abs(ratios[stretched] - 1) <= _MOST_STRETCH:
        faults.append(f"the sd of {names[stretched]!r} is {ratios[stretched]:.2f} times the true one")
    return faults


def _evidence_faults(elbo: float, log_evidence: float) -> list[str]:
    if abs(elbo - log_evidence) <= _MOST_EVIDENCE_GAP:
        return []
    return [f"its ELBO is {elbo:.2f}, but the log evidence is about {log_evidence:.2f}"]


def importance_check(
    density: Density,
    evaluate: Callable[[Array], Array],
    found: Approximation,
    count: int,
    generator: np.random.Generator,
) -> tuple[list[str], dict[str, float]]:
    """Return faults and statistics from draws of the approximation, some of them widened to see beyond its tails.

    The same points are weighted once to the posterior and once to the approximation, so most of their noise cancels.
    """
    centre, points = found.sample(2000, generator).mean(0), found.sample(count, generator)
    wide = round(_WIDE_SHARE * count)
    points[:wide] = centre + _WIDENING * (points[:wide] - centre)
    fitted = found.log_density(points)
    widened = found.log_density(centre + (points - centre) / _WIDENING) - len(centre) * math.log(_WIDENING)
    proposed = np.logaddexp(fitted + math.log(1 - wide / count), widened + math.log(wide / count))
    log_weights = evaluate(points) - proposed
    if (failed := float(np.isinf(log_weights[wide:]).mean())) > _MOST_MISPLACED:
        return [f"{failed:.0%} of it lies where the density cannot be computed"], {}
    weights, values = normalised(log_weights), density.to_values(points)
    efficiency, shape = effective_size(weights) / count, pareto_k(log_weights)
    faults = _moment_faults(density.names, _moments(values, weights), _moments(values, normalised(fitted - proposed)))
    faults += _evidence_faults(found.elbo, log_mean(log_weights))
    # Nearly equal weights can show a large k, and a few wild ones among thousands move no moment.
    if shape > 0.7 and effective_size(weights) < min(0.3 * count, 200):
        faults.append(f"its tails are too light (Pareto k is {shape:.2f})")
    return faults, {"pareto_k": shape, "efficiency": efficiency}


def compare_with_warm_up(density: Density, proposal: Proposal, found: Approximation, draws: Array) -> list[str]:
    """Return faults against the warm-up's weighted sample, which also covers modes that the approximation lacks."""
    points, weights = proposal.pooled()
    heavy = weights > 1e-6 * weights.max()
    points, weights, log_evidence = points[heavy], weights[heavy], proposal.rounds[-1].log_evidence
    values = density.to_values(draws.reshape(-1, density.dimension))
    true, fitted = _moments(density.to_values(points), weights), _moments(values, np.ones(len(values)))
    faults = _moment_faults(density.names, true, fitted) + _evidence_faults(found.elbo, log_evidence)
    thin = density._log_densities(points) - log_evidence - found.log_density(points) > _THIN
    if (missed := float(np.average(thin, weights=weights))) > _MOST_MISPLACED:
        faults.append(f"it misses a mode or a tail that holds {missed:.0%} of the posterior")
    return faults
