"""A finished run: a posterior, its draws, and what is known about them."""

import math
import platform
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial, wraps
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from torchkoh.arrays import Array
from torchkoh.findings import Audience, Finding
from torchkoh.inference.adaptive.mixture import covariance_of
from torchkoh.inference.adaptive.optimisation import maximise, start_bfgs
from torchkoh.inference.diagnostics import Diagnostics
from torchkoh.model.calling import never
from torchkoh.observations.mixtures import INTERVAL
from torchkoh.posterior.centring import Centring
from torchkoh.posterior.density import Density
from torchkoh.posterior.pilot import fit_centring
from torchkoh.posterior.posterior import Posterior

Answer = TypeVar("Answer")
_REPORT_EVALUATIONS = 20_000
"""About what the mode, the predictions and the figures of a report cost, in evaluations of the density."""
_LIBRARIES = ("torchkoh", "torch", "numpy", "scipy", "gpytorch", "pyro", "emcee", "pyvbmc")


def _versions() -> dict[str, str]:
    """Those of Python and of the libraries that are in use."""
    found = {name: getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES}
    return {"python": platform.python_version()} | {name: str(version) for name, version in found.items() if version}


def summary_of(names: Sequence[str], values: Array, mode: Array, diagnostics: Diagnostics) -> pd.DataFrame:
    """A row for each of the last axis of draws (chain, draw, names)."""
    flat = values.reshape(-1, len(names))
    lower, median, upper = np.quantile(flat, [INTERVAL[0], 0.5, INTERVAL[1]], axis=0)
    columns = {
        "mean": flat.mean(0),
        "sd": flat.std(0, ddof=1),
        "median": median,
        "map": mode,
        "lower": lower,
        "upper": upper,
    }
    columns |= {name: getattr(diagnostics, name) for name in ("ess_bulk", "ess_tail", "r_hat")}
    return pd.DataFrame(columns, index=list(names))


@dataclass
class Fit:
    """Everything that a result is made of.

    Attributes:
        values: (chain, draw, unknowns), in the user's units.
        log_density: (chain, draw), in the sampler's coordinates, if the sampler gave it.
        findings: The reasons for doubt that the run itself gave.
        statistics, history: The sampler's figures, single and by iteration.
        settings: The method, the ESS asked for, the seed and the like.
        memory: What `remembered` analyses have found.
        audience: For whom its warnings and its verdict are worded. It is not stored.
        title: The study's name, which heads its report. It is not stored.
    """

    posterior: Posterior
    values: Array
    log_density: Array | None
    diagnostics: Diagnostics
    converged: bool
    findings: list[Finding]
    log_evidence: float | None
    statistics: dict[str, Any]
    history: dict[str, Array]
    settings: dict[str, Any]
    versions: dict[str, str] = field(default_factory=_versions)
    memory: dict[str, Any] = field(default_factory=dict)
    audience: Audience = "python"
    title: str | None = None

    @property
    def warnings(self) -> list[str]:
        return [finding.worded_for(self.audience).text for finding in self.findings]

    @property
    def names(self) -> list[str]:
        return self.posterior.space.names

    @property
    def hurried(self) -> bool:
        """Whether the run was stopped so soon that a report which calls the model would take longer than it did."""
        seconds = 1e-6 * _REPORT_EVALUATIONS * self.posterior.workload.microseconds
        return bool(self.settings.get("stopped")) and seconds > max(self.statistics.get("seconds", 0), 3)

    @property
    def flat(self) -> Array:
        """All draws, (draws, unknowns)."""
        return self.values.reshape(-1, len(self.names))

    def thinned(self, most: int) -> Array:
        """At most this many draws, evenly spaced along the chains."""
        return self.flat[np.linspace(0, len(self.flat) - 1, min(most, len(self.flat))).astype(int)]

    @cached_property
    def centring(self) -> Centring | None:
        """The coordinates that suit the groups' parameters, if there are any."""
        return None if self.posterior.space.populations is None else fit_centring(self.posterior, never)

    @cached_property
    def mode(self) -> Array:
        """The joint mode of the density in the user's units, optimised from the best draws and a few others."""
        if self.hurried:
            return np.full(len(self.names), np.nan)
        density = Density(self.posterior)._centred_by(self.centring)
        cheap, dimension = density._cost < 300, len(self.names)
        # A slow model must not be called for much longer here than it was while sampling.
        allowed = max(2 if self.settings.get("stopped") else 20, 0.5 * self.statistics.get("seconds", 0))
        deadline = math.inf if cheap else time.monotonic() + allowed
        points = density.to_points(self.thinned(1000))
        metric, points = covariance_of(points) + 1e-14 * np.eye(dimension), points[:: 1 if cheap else 40]
        log_densities, gradient = (
            density._log_densities(points, jacobian=False),
            partial(density.gradient, jacobian=False),
        )
        best = points[np.argsort(-log_densities)]
        starts = np.vstack([best[:3], points[:: len(points) // 3 + 1]]) if cheap else best[:1]
        search = start_bfgs(gradient, starts, np.array([metric] * len(starts)))

        def after() -> None:
            search.active &= time.monotonic() < deadline

        maximise(gradient, search, 1e-10 if cheap else 1e-6, 500 + 40 * dimension, after)
        return density.to_values(search.points[search.log_densities.argmax()])

    def summary(self) -> pd.DataFrame:
        return summary_of(self.names, self.values, self.mode, self.diagnostics)


def remembered(analysis: Callable[[Fit], Answer]) -> Callable[[Fit], Answer]:
    """Run an analysis once for each fit."""

    @wraps(analysis)
    def recall(fit: Fit) -> Answer:
        if analysis.__name__ not in fit.memory:
            fit.memory[analysis.__name__] = analysis(fit)
        return fit.memory[analysis.__name__]

    return recall
