"""Rounds of importance sampling, and then chains from the frozen proposal.

Each draw is repeated in proportion to its importance weight, and stays in its place. The repeats show as
autocorrelation, so the usual diagnostics apply. Independence Metropolis would stay at each draw for a random time
instead, which wastes up to half of the evaluations.
"""

import math
from dataclasses import dataclass, replace
from statistics import harmonic_mean
from typing import Any

import numpy as np

from torchkoh.arrays import Array
from torchkoh.errors import InputError
from torchkoh.inference.adaptive import tuning
from torchkoh.inference.adaptive.mixture import Mixture
from torchkoh.inference.adaptive.moves import Particles
from torchkoh.inference.adaptive.proposal import Proposal, has_heavy_tails
from torchkoh.inference.adaptive.tuning import Budget, free_numbers
from torchkoh.inference.adaptive.weights import Weighted, effective_size, log_mean, normalised
from torchkoh.inference.diagnostics import LEAST_BULK_ESS, convergence_figures, convergence_progress
from torchkoh.inference.pareto import pareto_k
from torchkoh.inference.session import CHAINS, Draws, Session, as_chains


def _good_enough(efficiencies: list[float], ess: int, proposals: int) -> bool:
    """Whether another round would cost more evaluations than it is likely to save in sampling."""
    now = efficiencies[-1]
    if now > tuning.EXCELLENT or (now > tuning.LOW and 0.4 * ess / now < proposals):
        return True
    patience = 2 if now > tuning.FAIR else 4
    earlier, recent = efficiencies[:-patience], efficiencies[-patience:]
    return bool(earlier) and max(recent) < tuning.PROGRESS * max(earlier)


def _draw_round(session: Session, proposal: Proposal, budget: Budget) -> tuple[Weighted, Particles]:
    """A poor proposal needs more draws for its weights to show how to improve it.

    If no draw has a density, all the mass is in a sliver, so close in on the particles, which have one.
    """
    count, recent = tuning.LARGEST_ROUND if proposal.learning else budget.proposals, proposal.efficiencies[-2:]
    if len(recent) == 2 and max(recent) < tuning.LOW:
        wanted = min(int(5 * free_numbers(proposal.mixture.dimension) / max(recent)), tuning.LARGEST_ROUND)
        count = max(2 * budget.proposals * (not proposal.learning), wanted, count)
    for shrinkings in range(tuning.MOST_SHRINKINGS):
        weighted, drawn = proposal.draw(session, count)
        if np.isfinite(weighted.log_weights).any():
            return weighted, drawn
        mixture = proposal.mixture
        means = mixture.means if shrinkings < 2 else np.resize(proposal.particles.points, mixture.means.shape)
        proposal.mixture = Mixture(mixture.weights, means, mixture.factors / 10)
    raise InputError(
        "The likelihood could be computed at a few parameter sets, but then at none near them. Check that the model "
        "gives the same outputs each time that it is called, and that it has not begun to fail."
    )


def is_hopeless(proposal: Proposal, budget: Budget) -> bool:
    """Whether Markov chains should take over, as they do much sooner where they are cheap."""
    return proposal.doubts >= (tuning.MOST_DOUBTS if budget.cheap_chains else tuning.MOST_ROUNDS)


def refine(session: Session, proposal: Proposal, budget: Budget, *, last: bool) -> None:
    """Draw and refit in rounds until the mixture is a good proposal or has stopped improving.

    A network is worth training only on all the modes, so if one is needed, only the `last` refinement goes on.
    """

    def so_far() -> Draws:
        points = as_chains(proposal.sample(1000, session.generator))
        return Draws(points, problems=["The draws are resampled from the warm-up, and are only a rough guide."])

    efficiencies, trainer = proposal.efficiencies, proposal.trainer
    while not proposal.settled:
        weighted, drawn = _draw_round(session, proposal, budget)
        proposal.add(session, weighted, drawn.log_densities)
        efficiencies.append(efficiency := weighted.efficiency)
        proposal.curved |= len(efficiencies) == 1 and efficiency < tuning.LOW
        session.keep(so_far)
        good = _good_enough(efficiencies, max(session.ess, LEAST_BULK_ESS), budget.proposals)
        stalled = good and efficiency < tuning.POOR and not trainer
        if trainer:  # Three rounds are judged together, since a single one often misses the heaviest weights.
            trainer.needed |= len(efficiencies) >= 4 and np.median(efficiencies[-3:]).item() < tuning.POOR
            good = harmonic_mean(efficiencies[-3:]) > tuning.LEARNED if trainer.needed else good
        limit = tuning.HEAVY_WEIGHT / max(efficiency, 0.1)
        neglected = proposal.neglect(session, budget, proposal.sample(2000, session.generator), limit, thorough=good)
        proposal.doubts += good and neglected > tuning.NEGLECTED
        over = stalled or is_hopeless(proposal, budget) or len(efficiencies) >= tuning.MOST_ROUNDS
        proposal.settled = over or (good and neglected <= tuning.NEGLECTED)
        plenty = efficiency * weighted.count > 3 * len(proposal.mixture) * free_numbers(proposal.mixture.dimension)
        if proposal.awaits_network and not last:
            proposal.settled = True
        elif not proposal.settled or (plenty and not proposal.learning):
            proposal.refit(session, grow=not proposal.settled and len(efficiencies) > 1)
        session.report("fitting", efficiency=efficiency, neglected=neglected, log_evidence=weighted.log_evidence)
        session.commit()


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
        length = min(max(tuning.LONGEST_REPEAT * effective_size(weights), 400), self.count)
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
    return replace(weighted, points=np.column_stack([weighted.points, drawn.log_densities]))


def _extend(session: Session, proposal: Proposal, attempt: Attempt, count: float) -> None:
    more = _draw(session, proposal, count)
    seen = attempt.seen.joined(more, max(100_000, tuning.LONGEST_REPEAT * session.ess), session.generator)
    attempt.seen, attempt.log_weights = seen, np.concatenate([attempt.log_weights, more.log_weights])


def _is_confirmed(session: Session, proposal: Proposal, attempt: Attempt, draws: Draws, budget: Budget) -> bool:
    """Whether nothing shows mass that so many proposals seldom reach, which R-hat and the ESS cannot see."""
    weights, limit = normalised(attempt.log_weights), max(attempt.count / tuning.LEAST_VISITS, 2 * tuning.HEAVY_WEIGHT)
    if draws.statistics["pareto_k"] > tuning.PARETO_LIMIT and weights.max() > max(20 / attempt.count, 0.002):
        return False  # Pareto k alone would also flag weights that are all small.
    return proposal.neglect(session, budget, np.concatenate(draws.points), limit, thorough=True) <= tuning.NEGLECTED


def sample_by_resampling(session: Session, proposal: Proposal, budget: Budget) -> Draws | None:
    """Sample until the diagnostics pass or the budget ends. Return None if no good proposal can be fitted."""
    state: dict[str, Any] = session.state("resampling", lambda: {"refits": 0, "attempt": None})
    needed = max(session.ess, LEAST_BULK_ESS)
    while state["refits"] <= tuning.MOST_REFITS and not is_hopeless(proposal, budget):
        if (attempt := state["attempt"]) is None:
            first = _draw(session, proposal, min(2 * needed, 2 * budget.proposals))
            if not np.isfinite(first.log_weights).any():
                state["refits"] = tuning.MOST_REFITS + 1
                return None
            attempt = state["attempt"] = Attempt(first, first.log_weights)
        else:
            session.keep(attempt.draws)
            lacking = 1.03 * (needed / attempt.guessed_ess - 1) * attempt.count
            most = min(8 * budget.proposals, 2 * attempt.count) + attempt.count / 10
            _extend(session, proposal, attempt, min(max(lacking, 0.05 * attempt.count, 200), most))
        session.keep(attempt.draws)
        guess, afresh, figures = attempt.guessed_ess, False, {"ess": attempt.guessed_ess}
        if (spent := session.density._tally.evaluations > budget.evaluations) or guess >= needed:
            draws = attempt.draws()
            unchecked = not session.density.differentiable and has_heavy_tails(np.concatenate(draws.points))
            done = progress_of(draws, session, tuning.TAIL_CAUTION if unchecked else 1)
            figures = convergence_figures(draws._diagnostics)
            afresh = done > 1 and not _is_confirmed(session, proposal, attempt, draws, budget)
            proposal.doubts += afresh
            if spent or (done > 1 and not afresh):
                draws.problems += ["A few draws have most of the importance weight. Try method='nuts'."] * afresh
                session.report("sampling", min(done, 1), draws.points, acceptance=attempt.acceptance, **figures)
                return draws
            attempt.optimism *= guess / (needed * min(max(done, 0.5), 0.97))
        chains = attempt.chains()
        figures.update(acceptance=attempt.acceptance, log_density=float(chains[..., -1].mean()))
        session.report("sampling", min(attempt.guessed_ess / needed, 1), chains[..., :-1], **figures)
        # New chains, without the worst weights, may need fewer draws than these still do.
        anew = 1.5 * needed / min(attempt.acceptance**2, tuning.EXCELLENT) * attempt.optimism + budget.proposals
        too_slow = attempt.count * (needed / attempt.guessed_ess - 1) > anew and state["refits"] < tuning.MOST_REFITS
        if afresh or too_slow or attempt.guessed_ess * attempt.optimism < tuning.LEAST_EFFICIENCY * attempt.count:
            proposal.add(session, replace(attempt.seen, points=attempt.seen.points[:, :-1]), attempt.seen.points[:, -1])
            proposal.refit(session, grow=True)
            state.update(refits=state["refits"] + 1, attempt=None)
        session.commit()
    return None


def progress_of(draws: Draws, session: Session, caution: float = 1.0) -> float:
    """The share of the needed draws that has been made, for the diagnostics and for precise sds."""
    flat, needed = np.concatenate(draws.points), max(session.ess, LEAST_BULK_ESS)
    squares = np.array([part.mean(0) for part in np.array_split((flat - flat.mean(0)) ** 2, tuning.SD_BATCHES)])
    errors = squares.var(0, ddof=1) / np.maximum(4 * tuning.SD_BATCHES * squares.mean(0) ** 2, 1e-300)
    most = tuning.MOST_EXTRA_DRAWS if session.density._cost < tuning.DEAR else 1
    precise = tuning.SD_ERROR**2 / needed / max(caution * errors.max(), 1e-300)
    spread = max(precise, draws._diagnostics.ess_bulk.min() / (most * needed))
    return min(convergence_progress(draws._diagnostics, session.ess), spread)
