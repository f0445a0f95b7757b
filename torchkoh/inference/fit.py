"""A finished run: a posterior, its draws, and what is known about them."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from torchkoh.arrays import Array
from torchkoh.inference.diagnostics import Diagnostics
from torchkoh.inference.mixture import covariance_of
from torchkoh.inference.optimisation import ascend, start_climb
from torchkoh.posterior.averaging import INTERVAL
from torchkoh.posterior.density import Density
from torchkoh.posterior.posterior import Posterior


@dataclass
class Fit:
    """Everything that a result is made of.

    Attributes:
        values: (chain, draw, unknowns), in the user's units.
        log_density: (chain, draw), in the sampler's coordinates, if the sampler gave it.
        statistics, history: The sampler's figures, single and by iteration.
        settings: The method, the ESS asked for, the seed and the like.
    """

    posterior: Posterior
    values: Array
    log_density: Array | None
    diagnostics: Diagnostics
    converged: bool
    warnings: list[str]
    log_evidence: float | None
    statistics: dict[str, Any]
    history: dict[str, Array]
    settings: dict[str, Any]

    @property
    def names(self) -> list[str]:
        return self.posterior.space.names

    @property
    def flat(self) -> Array:
        """All draws, (draws, unknowns)."""
        return self.values.reshape(-1, len(self.names))

    def thinned(self, most: int) -> Array:
        """At most this many draws, evenly spaced along the chains."""
        return self.flat[np.linspace(0, len(self.flat) - 1, min(most, len(self.flat))).astype(int)]

    @cached_property
    def mode(self) -> Array:
        """The joint mode of the density in the user's units, optimised from the best draws and a few others."""
        density = Density(self.posterior)
        points = density.to_points(self.thinned(1000 if density._cost < 300 else 100))
        heights, gradient = density._heights(points, jacobian=False), partial(density.gradient, jacobian=False)
        starts = np.vstack([points[np.argsort(-heights)[:3]], points[:: max(len(points) // 3, 1)][:3]])
        metric = covariance_of(points) + 1e-14 * np.eye(len(self.names))
        climb = start_climb(gradient, starts, np.array([metric] * len(starts)))
        ascend(gradient, climb, 1e-10 if density._cost < 300 else 1e-5, 500 + 40 * len(self.names))
        return density.to_values(climb.points[climb.heights.argmax()])

    def summary(self) -> pd.DataFrame:
        lower, median, upper = np.quantile(self.flat, [INTERVAL[0], 0.5, INTERVAL[1]], axis=0)
        columns = {
            "mean": self.flat.mean(0),
            "sd": self.flat.std(0, ddof=1),
            "median": median,
            "map": self.mode,
            "lower": lower,
            "upper": upper,
            "ess_bulk": self.diagnostics.ess_bulk,
            "ess_tail": self.diagnostics.ess_tail,
            "r_hat": self.diagnostics.r_hat,
        }
        return pd.DataFrame(columns, index=self.names)
