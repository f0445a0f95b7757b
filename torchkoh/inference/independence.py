"""Independence Metropolis from a frozen proposal, whose draws can all be evaluated ahead in large batches."""

import math
from dataclasses import dataclass

import numpy as np

from torchkoh.arrays import Array
from torchkoh.inference import convergence
from torchkoh.inference.chains import Chains
from torchkoh.inference.effort import Effort
from torchkoh.inference.importance import Proposal
from torchkoh.inference.pareto import pareto_k
from torchkoh.inference.session import CHAINS, Draws, Session, as_chains
from torchkoh.inference.state import resumable
from torchkoh.inference.weights import Weighted, log_mean, normalised

_MOST_REFITS = 3
_LEAST_EFFICIENCY = 0.01
_PARETO_LIMIT = 0.7
_PARETO_DOUBT = 0.5


@resumable
@dataclass
class Attempt:
    """Chains under one proposal.

    Attributes:
        points, heights, log_weights: Where each chain stands.
        stays: How long each has stood there.
        stay_squares: The sum of the squared lengths of finished stays. It gives a cheap guess at the ESS.
        optimism: How far that guess overshot at the last real diagnosis.
        seen: The proposals that matter, for a refit.
        all_log_weights: Those of every proposal.
    """

    points: Array
    heights: Array
    log_weights: Array
    stays: Array
    chains: Chains
    all_log_weights: list[Array]
    refits: int
    seen: Weighted | None = None
    stay_squares: float = 0.0
    accepted: int = 0
    optimism: float = 1.2

    @property
    def count(self) -> int:
        return CHAINS * self.chains.steps

    @property
    def guessed_ess(self) -> float:
        return self.count**2 / (self.stay_squares + float(np.square(self.stays).sum())) / self.optimism

    def draws(self) -> Draws:
        log_weights = np.concatenate(self.all_log_weights)
        statistics = {
            "moves": "independence Metropolis",
            "acceptance": self.accepted / max(self.count, 1),
            "pareto_k": pareto_k(log_weights),
            "log_evidence_error": math.sqrt(max(np.square(normalised(log_weights)).sum() - 1 / len(log_weights), 0)),
        }
        return Draws(*self.chains.arrays(), log_mean(log_weights), statistics=statistics)


def _begin(session: Session, proposal: Proposal, refits: int) -> Attempt:
    points = proposal.sample(CHAINS, session.generator)
    heights = session.density._heights(points)
    log_weights, chains = heights - proposal.mixture.log_density(points), Chains(max(100_000, 10 * session.ess))
    return Attempt(points, heights, log_weights, np.zeros(CHAINS), chains, [], refits)


def _accepted(current: float, log_weights: Array, slack: Array) -> list[int]:
    """The steps at which a chain moves."""
    moves = []
    for step, (proposed, reach) in enumerate(zip(log_weights.tolist(), (log_weights + slack).tolist(), strict=True)):
        if reach > current:
            current = proposed
            moves.append(step)
    return moves


def _extend(session: Session, proposal: Proposal, attempt: Attempt, count: int) -> None:
    weighted, drawn = proposal.draw(session, CHAINS * math.ceil(count / CHAINS))
    points, heights, log_weights = (
        np.concatenate([now[:, None], as_chains(new)], axis=1)
        for now, new in (
            (attempt.points, weighted.points),
            (attempt.heights, drawn.heights),
            (attempt.log_weights, weighted.log_weights),
        )
    )
    steps, paths = heights.shape[1] - 1, []
    for chain, slack in enumerate(session.generator.standard_exponential((CHAINS, steps))):
        moves = np.array(_accepted(float(log_weights[chain, 0]), log_weights[chain, 1:], slack), dtype=int)
        stays = np.diff(moves, prepend=0, append=steps)
        paths.append(np.repeat(np.r_[0, moves + 1], stays))
        stays[0] += attempt.stays[chain]
        attempt.stay_squares += float(np.square(stays[:-1], dtype=float).sum())
        attempt.stays[chain], attempt.accepted = stays[-1], attempt.accepted + len(moves)
    visited = np.arange(CHAINS)[:, None], np.array(paths)
    points, heights = points[visited], heights[visited]
    attempt.points, attempt.heights, attempt.log_weights = points[:, -1], heights[:, -1], log_weights[visited][:, -1]
    attempt.all_log_weights.append(weighted.log_weights)
    attempt.chains.add(points, heights)
    attempt.seen = weighted if attempt.seen is None else attempt.seen.joined(weighted, 20_000, session.generator)
    session.keep(attempt.draws)


def _heavy_tailed(proposal: Proposal, attempt: Attempt, draws: Draws, effort: Effort) -> bool:
    """Whether the witnesses or the weights suggest mass that the proposal seldom reaches.

    Pareto k alone would also flag weights that are bounded and small.
    """
    if proposal.neglected(max(attempt.count / 100, 30)) > 2 * effort.neglect:
        return True
    largest = normalised(np.concatenate(attempt.all_log_weights)).max()
    return draws.statistics["pareto_k"] > _PARETO_LIMIT and largest > max(20 / attempt.count, 0.002)


def _local_moves_advised(session: Session, proposal: Proposal, draws: Draws) -> bool:
    """Whether chains that pass might still lack a tail: the posterior is far from Gaussian, and weights are uneven."""
    affordable = session.density._cost * (3 if session.density.differentiable else 2 * session.density.dimension) < 40
    return affordable and proposal.curved and draws.statistics["pareto_k"] > _PARETO_DOUBT


def sample_independently(session: Session, proposal: Proposal, effort: Effort) -> Draws | None:
    """Sample until the diagnostics pass or the budget ends. Return None if no good proposal can be fitted."""
    state = session.state("independence", lambda: {"attempt": _begin(session, proposal, 0)})
    needed, largest = max(session.ess, convergence.LEAST_BULK_ESS), 8 * effort.proposals
    while (attempt := state["attempt"]).refits <= _MOST_REFITS:
        if attempt.count:
            session.keep(attempt.draws)
            count: float = (needed / attempt.guessed_ess - 1) * attempt.count
        else:
            count = min(2.5 * needed, effort.proposals * 2)
        _extend(session, proposal, attempt, int(min(max(1.03 * count, 0.05 * attempt.count, 200), largest)))
        spent, heavy, figures = session.density._tally.evaluations > effort.budget, False, {"ess": attempt.guessed_ess}
        if attempt.guessed_ess >= needed or spent:
            draws = attempt.draws()
            done, heavy = (
                convergence.progress(draws._diagnostics, session.ess),
                _heavy_tailed(proposal, attempt, draws, effort),
            )
            figures = convergence.figures(draws._diagnostics)
            if not spent and done > 1 and _local_moves_advised(session, proposal, draws):
                attempt.refits = _MOST_REFITS + 1
                return None
            if spent or (done > 1 and not heavy):
                if heavy:
                    draws.problems.append("A few draws have most of the importance weight. Try method='nuts'.")
                session.report(
                    "sampling", min(done, 1), draws.points, acceptance=draws.statistics["acceptance"], **figures
                )
                return draws
            attempt.optimism *= attempt.guessed_ess / (needed * min(max(done, 0.2), 0.97))
        figures.update(acceptance=attempt.accepted / attempt.count, log_density=float(attempt.heights.mean()))
        session.report("sampling", min(attempt.guessed_ess / needed, 1), attempt.chains.parts[-1][..., :-1], **figures)
        assert attempt.seen is not None
        # A fresh start pays if these chains, as they go, need more draws than new ones would without the worst weights.
        efficiency = attempt.guessed_ess / attempt.count
        afresh = needed / min(0.5 * attempt.accepted / attempt.count + 1e-9, 0.4)
        slow = needed / efficiency - attempt.count > 1.5 * afresh + effort.proposals
        last = attempt.refits == _MOST_REFITS
        if heavy or efficiency < _LEAST_EFFICIENCY or (slow and not last):
            proposal.add(attempt.seen)
            proposal.explore(session, effort.moves)
            proposal.refit(session.generator, grow=True)
            state["attempt"] = _begin(session, proposal, attempt.refits + 1)
        session.commit()
    return None
