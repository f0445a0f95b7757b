"""The state of several ensembles of walkers, and diagnostics that allow for the walkers' interaction."""

from dataclasses import dataclass

import numpy as np

from torchkoh.arrays import Array
from torchkoh.inference.chains import Chains
from torchkoh.inference.diagnostics import Diagnostics, diagnose
from torchkoh.inference.session import Draws
from torchkoh.inference.state import resumable


def _in_time_order(paths: Array) -> Array:
    """Turn (ensemble, walker, step, ...) into (ensemble, draw, ...): all walkers at one step, then at the next."""
    return paths.swapaxes(1, 2).reshape(len(paths), -1, *paths.shape[3:])


def diagnose_ensembles(paths: Array, thinning: int) -> Diagnostics:
    """Judge paths (ensemble, walker, kept step, unknowns). The autocorrelation time is in steps.

    R-hat compares whole ensembles. The ESS is the smaller of two: that of the walkers as chains, which sees walkers
    that lag, and that of the ensembles' means, which sees walkers that drift together.
    """
    ensembles, walkers, steps, unknowns = paths.shape
    singly = diagnose(paths.reshape(-1, steps, unknowns))
    means = paths.mean(1)
    independent_walkers = paths.var((0, 1, 2)) / np.maximum(means.var((0, 1)), 1e-200)
    bulk = np.minimum(singly.ess_bulk, independent_walkers * diagnose(means).ess_bulk)
    bulk = np.minimum(bulk, ensembles * walkers * steps)  # Paths of a few steps would be credited with more.
    tail = singly.ess_tail * bulk / np.maximum(singly.ess_bulk, 1e-300)
    time = np.divide(ensembles * walkers * steps * thinning, bulk, out=np.full(unknowns, np.inf), where=bulk > 0)
    return Diagnostics(bulk, tail, diagnose(_in_time_order(paths)).r_hat, time)


@resumable
@dataclass
class Walkers:
    """The state of the ensembles of walkers, from which a run can resume.

    Attributes:
        points, heights: (ensemble, walker, unknowns) and (ensemble, walker).
        chains: A chain for each walker, of the burn-in while that lasts and then of the draws.
        burned: The length of the burn-in, once it is over.
        acceptance: The sum over the steps in `chains` of the share of walkers that moved.
    """

    points: Array
    heights: Array
    chains: Chains
    next_check: int
    burned: int | None = None
    acceptance: float = 0.0

    def draws(self) -> Draws:
        (ensembles, walkers), chains = self.heights.shape, self.chains
        paths, heights = (part.reshape(ensembles, walkers, *part.shape[1:]) for part in chains.arrays())
        statistics = {
            "acceptance": self.acceptance / chains.steps,
            "walkers": walkers,
            "steps": chains.steps,
            "burn_in": self.burned,
            "thinning": chains.thinning,
        }
        # In time order, neighbours would be of different walkers, and other tools would overstate the ESS.
        draws = Draws(
            paths.reshape(ensembles, -1, paths.shape[-1]), heights.reshape(ensembles, -1), statistics=statistics
        )
        draws._diagnostics = diagnose_ensembles(paths, chains.thinning)
        return draws
