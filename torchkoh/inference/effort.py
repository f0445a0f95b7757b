"""How much the default sampler spends on each stage. It depends on sizes and never on a clock."""

from dataclasses import dataclass

from torchkoh.inference.mixture import free_numbers
from torchkoh.inference.session import Session

PRIOR_MARGIN = 80.0
"""Proposals are rejected unseen if their log prior is this far below that of every point that matters.

Heavy tails would otherwise call the model at absurd values, where a solver may never return.
"""
_DEAR = 100
"""The microseconds of an evaluation above which training a network costs less than gradient moves would."""


@dataclass(frozen=True)
class Effort:
    """The sizes of the stages.

    Attributes:
        particles, moves: The size of a tempered population, and the most moves at each temperature.
        starts: Optimiser starts from the prior, for each search.
        scouts: Optimiser starts beyond the ends of a curved posterior.
        proposals: Draws in a round of importance sampling.
        searches: The most independent searches for modes.
        budget: The evaluations after which sampling gives up.
        neglect: The share of the witnesses that a finished proposal may still serve badly.
        learns: Whether a neural network is trained if mixtures fit badly.
    """

    particles: int
    moves: int
    starts: int
    scouts: int
    proposals: int
    searches: int
    budget: int
    neglect: float
    learns: bool = False


def effort_of(session: Session) -> Effort:
    dimension, cost = session.density.dimension, session.density._cost
    numbers, budget = free_numbers(dimension), int(max(min(3e8 / cost, 2e7), 100 * session.ess + 1e5))
    if cost < 5:
        return Effort(max(768, 24 * dimension), 10, 24, 256, max(3000, 25 * numbers), 8, budget, 0.005)
    learns, few = cost >= _DEAR and 2 <= dimension <= 30, dimension <= 8
    if cost < 300:
        return Effort(max(384, 20 * dimension), 6, 8, 48 * few, max(2000, 20 * numbers), 8, budget, 0.015, learns)
    return Effort(max(160, 12 * dimension), 4, 4, 8 * few, max(800, 12 * numbers), 6, budget, 0.015, learns)
