"""Chains from a frozen proposal, whose draws can all be evaluated ahead in large batches.

Each draw is repeated in proportion to its importance weight, and stays in its place. The repeats show as
autocorrelation, so the usual diagnostics apply. Independence Metropolis would stay at each draw for a random time
instead, which wastes up to half of the evaluations.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchkoh.arrays import Array
from torchkoh.inference.diagnostics import LEAST_BULK_ESS, convergence_figures, convergence_progress
from torchkoh.inference.effort import Effort
from torchkoh.inference.importance import Proposal
from torchkoh.inference.pareto import pareto_k
from torchkoh.inference.session import CHAINS, Draws, Session, as_chains
from torchkoh.inference.weights import Weighted, effective_size, log_mean, normalised

_MOST_REFITS = 3
_LEAST_EFFICIENCY = 0.005
_PARETO_LIMIT = 0.7
_PARETO_DOUBT = 0.5
_LONGEST_REPEAT = 8
"""The most draws that are made for each effective one."""


@dataclass
class Attempt:
    """The draws from one proposal.

    Attributes:
        seen: Those that matter, in order. Each point ends in its log density.
        log_weights: Those of every draw.
        optimism: How far the weights' own effective size overshot the chains' at the last diagnosis.
    """

    seen: Weighted
    log_weights: Array
    optimism: float = 1.1

    @property
    def count(self) -> int:
        return len(self.log_weights)

    @property
    def acceptance(self) -> float:
        """The overlap of proposal and posterior: the share of proposals in chains that are as long as their number."""
        return float(np.minimum(normalised(self.log_weights), 1 / self.count).sum())

    def _repeats(self) -> Array:
        """How often each point is due to be repeated, before rounding."""
        weights = normalised(self.seen.log_weights)
        length = min(max(_LONGEST_REPEAT * effective_size(weights), 400), self.count)
        return CHAINS * math.ceil(length / CHAINS) * weights

    @property
    def guessed_ess(self) -> float:
        repeats = self._repeats()
        rounding = repeats % 1 * (1 - repeats % 1)
        return float(repeats.sum() ** 2 / (np.square(repeats) + rounding).sum()) / self.optimism

    def chains(self) -> Array:
        """Systematic resampling, cut into (chain, draw, unknowns + 1)."""
        ends = np.rint(self._repeats().cumsum()).astype(int)
        return as_chains(np.repeat(self.seen.points, np.diff(ends, prepend=0), axis=0))

    def draws(self) -> Draws:
        chains, weights = self.chains(), normalised(self.log_weights)
        statistics = {
            "moves": "importance resampling",
            "acceptance": self.acceptance,
            "pareto_k": pareto_k(self.log_weights),
            "log_evidence_error": math.sqrt(max(np.square(weights).sum() - 1 / self.count, 0)),
        }
        return Draws(chains[..., :-1], chains[..., -1], log_mean(self.log_weights), statistics=statistics)


def _draw(session: Session, proposal: Proposal, count: float) -> Weighted:
    weighted, drawn = proposal.draw(session, math.ceil(count))
    return replace(weighted, points=np.column_stack([weighted.points, drawn.heights]))


def _extend(session: Session, proposal: Proposal, attempt: Attempt, count: float) -> None:
    more = _draw(session, proposal, count)
    seen = attempt.seen.joined(more, max(50_000, _LONGEST_REPEAT * session.ess), session.generator)
    attempt.seen, attempt.log_weights = seen, np.concatenate([attempt.log_weights, more.log_weights])


def _neglects(proposal: Proposal, attempt: Attempt, effort: Effort) -> bool:
    """Whether the witnesses show mass that this many draws seldom reach."""
    return proposal.neglected(max(attempt.count / 100, 30)) > 2 * effort.neglect


def _heavy_tailed(attempt: Attempt, draws: Draws) -> bool:
    """Whether the weights suggest mass that has not been reached. Pareto k alone would also flag small ones."""
    largest = normalised(attempt.log_weights).max()
    return draws.statistics["pareto_k"] > _PARETO_LIMIT and largest > max(20 / attempt.count, 0.002)


def _gradients_are_cheap(session: Session) -> bool:
    return session.density._cost * (3 if session.density.differentiable else 2 * session.density.dimension) < 40


def _too_slow(attempt: Attempt, needed: int, effort: Effort) -> bool:
    """Whether these chains, as they go, need more draws than new ones would without the worst weights."""
    afresh = needed / min(attempt.acceptance**2, 0.6)
    return attempt.count * (needed / attempt.guessed_ess - 1) > 1.5 * afresh + effort.proposals


def sample_by_resampling(session: Session, proposal: Proposal, effort: Effort) -> Draws | None:
    """Sample until the diagnostics pass or the budget ends. Return None if no good proposal can be fitted."""
    state: dict[str, Any] = session.state("resampling", lambda: {"refits": 0, "attempt": None})
    needed = max(session.ess, LEAST_BULK_ESS)
    while state["refits"] <= _MOST_REFITS:
        if (attempt := state["attempt"]) is None:
            first = _draw(session, proposal, min(2 * needed, 2 * effort.proposals))
            if not np.isfinite(first.log_weights).any():
                state["refits"] = _MOST_REFITS + 1
                return None
            attempt = state["attempt"] = Attempt(first, first.log_weights)
        else:
            session.keep(attempt.draws)
            lacking = 1.03 * (needed / attempt.guessed_ess - 1) * attempt.count
            most = min(8 * effort.proposals, 2 * attempt.count) + attempt.count / 10
            _extend(session, proposal, attempt, min(max(lacking, 0.05 * attempt.count, 200), most))
        session.keep(attempt.draws)
        guess, last = attempt.guessed_ess, state["refits"] == _MOST_REFITS
        spent, afresh, figures = session.density._tally.evaluations > effort.budget, False, {"ess": guess}
        if guess >= needed or spent:
            draws = attempt.draws()
            done, figures = (
                convergence_progress(draws._diagnostics, session.ess),
                convergence_figures(draws._diagnostics),
            )
            doubtful = proposal.curved and draws.statistics["pareto_k"] > _PARETO_DOUBT
            if not spent and done > 1 and doubtful and _gradients_are_cheap(session):
                state["refits"] = _MOST_REFITS + 1  # Chains that pass might still lack a tail.
                return None
            neglects, heavy = _neglects(proposal, attempt, effort), _heavy_tailed(attempt, draws)
            if spent or (done > 1 and not neglects and not heavy):
                if neglects or heavy:
                    draws.problems.append("A few draws have most of the importance weight. Try method='nuts'.")
                session.report("sampling", min(done, 1), draws.points, acceptance=attempt.acceptance, **figures)
                return draws
            afresh = neglects or (heavy and (not last or _gradients_are_cheap(session)))
            attempt.optimism *= guess / (needed * min(max(done, 0.2), 0.8 if heavy else 0.97))
        chains = attempt.chains()
        figures.update(acceptance=attempt.acceptance, log_density=float(chains[..., -1].mean()))
        session.report("sampling", min(attempt.guessed_ess / needed, 1), chains[..., :-1], **figures)
        hopeless = attempt.guessed_ess < _LEAST_EFFICIENCY * attempt.count
        if afresh or hopeless or (not last and _too_slow(attempt, needed, effort)):
            proposal.add(session, replace(attempt.seen, points=attempt.seen.points[:, :-1]), attempt.seen.points[:, -1])
            proposal.explore(session, effort.moves)
            proposal.refit(session, grow=True)
            state.update(refits=state["refits"] + 1, attempt=None)
        session.commit()
    return None
