"""Driving PyVBMC, and keeping its side effects to itself."""

import copy
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchkoh.arrays import Array
from torchkoh.errors import InputError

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
