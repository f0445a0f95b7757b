"""What a sampler is given, and what it gives back."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from torchkoh.arrays import Array
from torchkoh.inference.diagnostics import Diagnostics, diagnose
from torchkoh.posterior.density import Density
from torchkoh.posterior.posterior import Posterior

Kept = TypeVar("Kept")
CHAINS = 4


class Stopped(BaseException):
    """The run must end now. Like Ctrl-C, this passes through code that catches errors."""


@dataclass
class Draws:
    """A sampler's answer. torchkoh checks the diagnostics itself.

    Attributes:
        points: (chain, draw, unknowns), in the density's coordinates. Chains must be independent of each other.
        log_density: (chain, draw), if it is known.
        log_evidence: The log of the density's integral, if it is known.
        problems: Reasons why the run has not converged, whatever the diagnostics say. Each names a remedy.
        warnings: Other things that the user should know.
        statistics: Single figures about the run.
        history: Figures by iteration.
    """

    points: Array
    log_density: Array | None = None
    log_evidence: float | None = None
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    statistics: dict[str, Any] = field(default_factory=dict)
    history: dict[str, Array] = field(default_factory=dict)

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        return diagnose(self.points)


def as_chains(points: Array) -> Array:
    """Deal independent points (count, ...) into chains."""
    return points[: len(points) // CHAINS * CHAINS].reshape(CHAINS, -1, *points.shape[1:])


@dataclass(frozen=True)
class Update:
    """News from a running sampler.

    Attributes:
        done: How far the stage has come, from 0 to 1, or None if that is not known.
        points: Some current points (count, unknowns) in the density's coordinates.
    """

    stage: str
    done: float | None
    figures: Mapping[str, float]
    points: Array | None
    density: Density


class Session:
    """One run of a sampler.

    Attributes:
        density: The log density. Calling it also ends the run when time is up.
        ess: The smallest bulk effective sample size that the user asked for.
        generator: The only source of randomness that a sampler may use.
    """

    def __init__(
        self,
        posterior: Posterior,
        ess: int,
        seed: int,
        max_seconds: float | None = None,
        observers: Sequence[Callable[[Update], None]] = (),
    ) -> None:
        self.density, self.ess, self.generator = Density(posterior, self._pause), ess, np.random.default_rng(seed)
        self._seed, self._observers = seed, observers
        self._started, self._max_seconds = time.monotonic(), math.inf if max_seconds is None else max_seconds
        self._earlier_seconds = 0.0
        self._states: dict[str, Any] = {}
        self._save: Callable[[Session], None] = lambda _: None
        self._initialiser: Callable[[Session, int], Array]
        self._so_far: Callable[[], Draws] = self._prior_draws

    def _prior_draws(self) -> Draws:
        points = as_chains(self.density.sample_prior(400, self.generator))
        return Draws(points, problems=["Sampling had not begun, so the draws are from the prior."])

    @property
    def _seconds(self) -> float:
        """The time spent, with that before a checkpoint."""
        return self._earlier_seconds + time.monotonic() - self._started

    @property
    def _seconds_left(self) -> float:
        return self._started + self._max_seconds - time.monotonic()

    def _change_coordinates(self, kinds: Sequence[str]) -> None:
        self.density, self._so_far = self.density._in_coordinates(kinds), self._prior_draws

    def _pause(self) -> None:
        if self._seconds_left < 0:
            raise Stopped(f"The run reached max_seconds={self._max_seconds:g} before it was done. Allow more time.")

    def starting_points(self, count: int) -> Array:
        """Distinct points (count, unknowns) that are close to posterior draws, from the default sampler's warm-up."""
        return self._initialiser(self, count)

    def report(self, stage: str, done: float | None = None, points: Array | None = None, **figures: float) -> None:
        """Tell the progress bar and TensorBoard how the run goes. Call it freely: they throttle themselves."""
        for observer in self._observers:
            observer(Update(stage, done, figures, points, self.density))

    def keep(self, so_far: Callable[[], Draws]) -> None:
        """Say how to get the draws made so far, should Ctrl-C or the time limit end the run."""
        self._so_far = so_far

    def state(self, name: str, make: Callable[[], Kept]) -> Kept:
        """Return a state that survives a kill: the one of the last checkpoint, or else a new one.

        It is a dict of arrays, numbers, text, lists and dicts, which the sampler changes in place.
        """
        if name not in self._states:
            self._states[name] = make()
        return self._states[name]

    def commit(self) -> None:
        """Mark a moment at which the states are complete, so that a checkpoint may be written."""
        self._save(self)
        self._pause()


class Sampler(ABC):
    """An inference engine. Subclass it, and pass an instance as `run(method=...)`."""

    _batched = False
    """Whether it is known to evaluate many points at once, without which a GPU is of no use."""

    @abstractmethod
    def sample(self, session: Session) -> Draws:
        """Draw from `session.density`."""
