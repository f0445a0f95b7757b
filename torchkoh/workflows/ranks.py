"""Simulation-based calibration (Talts et al. 2018), with the log likelihood as a test quantity (Modrák et al. 2023)."""

import math
import secrets
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from scipy import stats
from tqdm import trange

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.calibration import Calibration
from torchkoh.errors import InputError, listing, require_count, require_flag, require_seed, warn
from torchkoh.inference.running import choose_sampler, run_sampler
from torchkoh.inference.session import Sampler, Session
from torchkoh.posterior.posterior import Posterior, replicate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS = 99
_BINS = 10
_FALSE_ALARMS = 0.01
_LIKELIHOOD = "(log likelihood)"


def _uniformity(ranks: Array) -> float:
    """A p-value against three faults: a shift, a wrong spread, and any uneven histogram."""
    levels = (np.arange(_DRAWS + 1) + 0.5) / (_DRAWS + 1)
    chances = [float(stats.chisquare(np.bincount(ranks * _BINS // len(levels), minlength=_BINS)).pvalue)]
    for score in (levels, np.abs(levels - 0.5)):
        error = score.std() / math.sqrt(len(ranks))
        chances.append(2 * float(stats.norm.sf(abs(score[ranks].mean() - score.mean()) / error)))
    return min(len(chances) * min(chances), 1.0)


@dataclass(frozen=True, repr=False)
class Ranks:
    """The outcome of simulation-based calibration.

    Attributes:
        ranks: A row for each replication and a column for each unknown: how many of 99 posterior draws lie below
            the truth. They are uniform if the inference is right.
        converged: Whether each replication's run converged.
        seed: Repeats the whole check.
    """

    ranks: pd.DataFrame
    converged: Array
    seed: int

    def __repr__(self) -> str:
        verdict = (
            f"Simulation-based calibration {'passed' if self.passed else 'FAILED'} in {len(self.ranks)} replications"
        )
        return "\n".join([verdict, self.summary().to_string(float_format="{:.3g}".format), *self.warnings])

    def summary(self) -> pd.DataFrame:
        """For each unknown, the p-value of uniform ranks and how often the central 90% interval held the truth."""
        chances = {name: _uniformity(column.to_numpy()) for name, column in self.ranks.items()}
        return pd.DataFrame({"p_value": chances, "coverage_90": ((self.ranks >= 5) & (self.ranks < 95)).mean()})

    def _uneven(self) -> list[str]:
        chances = self.summary()["p_value"]
        return list(chances.index[chances < _FALSE_ALARMS / len(chances)])

    @property
    def passed(self) -> bool:
        """Whether all ranks look uniform. Right inference fails at most once in 100 checks."""
        return not self._uneven()

    @property
    def warnings(self) -> list[str]:
        found = []
        if uneven := self._uneven():
            found.append(
                f"The ranks of {listing(uneven)} are not uniform, so this engine does not give the right posterior "
                "for this problem. Raise ess, or try another method."
            )
        if unconverged := int((~self.converged).sum()):
            found.append(
                f"{unconverged} of {len(self.converged)} replications did not converge; their ranks are included. "
                "Very wide priors make up data that are hard to fit."
            )
        return found

    def plot(self) -> "Figure":
        """A histogram of ranks for each unknown, over the band in which 99% of uniform counts fall."""
        from torchkoh.reporting.rank_plot import plot_ranks

        return plot_ranks(self.ranks, _DRAWS + 1, _BINS)


def _draw_problem(posterior: Posterior, generator: np.random.Generator) -> tuple[Array, Posterior]:
    for _ in range(1000):
        truth = posterior.space.sample(1, generator)[0]
        if (replica := replicate(posterior, truth, generator)) is not None:
            return truth, replica
    raise InputError("The likelihood failed at 1,000 draws from the prior in a row. Check the model and the priors.")


def simulation_based_calibration(
    calibration: Calibration,
    replications: int = 200,
    *,
    method: str | Sampler = "auto",
    ess: int = 400,
    seed: int | None = None,
    progress: bool = True,
) -> Ranks:
    """Check an engine on your own problem: draw the unknowns from the prior and data from the model, and refit.

    The inputs, the pattern of gaps and the priors are the calibration's. This tests the computation, and not
    whether the model describes the real measurements.
    """
    if not isinstance(calibration, Calibration) or not calibration.names:
        raise InputError(f"calibration must be a torchkoh.Calibration with something to infer, not {calibration!r}.")
    sampler, ess, count = (
        choose_sampler(method),
        require_count("ess", ess),
        require_count("replications", replications, 20),
    )
    seed = secrets.randbits(32) if seed is None else require_seed("seed", seed)
    ranks, converged = [], []
    for index in trange(count, desc="replications", disable=None if require_flag("progress", progress) else True):
        generator = np.random.default_rng([seed, index])
        truth, replica = _draw_problem(calibration._posterior, generator)
        fit = run_sampler(Session(replica, ess, int(generator.integers(2**62))), sampler)
        if fit.settings["stopped"]:
            raise KeyboardInterrupt
        values = np.vstack([truth, fit.thinned(_DRAWS)])
        with torch.no_grad():
            values = np.column_stack([values, as_array(replica.log_likelihood(as_tensor(values, replica.device)))])
        ranks.append((values[1:] < values[0]).sum(0))
        converged.append(fit.converged)
    outcome = Ranks(pd.DataFrame(ranks, columns=[*calibration.names, _LIKELIHOOD]), np.array(converged), seed)
    warn(outcome.warnings)
    return outcome
