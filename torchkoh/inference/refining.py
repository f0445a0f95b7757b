"""Rounds of drawing from the proposal and refitting it, and the rules by which they end."""

from dataclasses import replace

import numpy as np

from torchkoh.errors import InputError
from torchkoh.inference.diagnostics import LEAST_BULK_ESS
from torchkoh.inference.effort import Effort
from torchkoh.inference.importance import Proposal
from torchkoh.inference.mixture import covariance_of, free_numbers
from torchkoh.inference.optimisation import maximise, start_bfgs
from torchkoh.inference.particles import Particles
from torchkoh.inference.session import Draws, Session, as_chains
from torchkoh.inference.weights import Weighted

_MOST_ROUNDS = 24
_MOST_FORAYS = 8
_BENT = 1.0
"""The divergence from a Gaussian above which the posterior may have ends that no search has reached."""
_LARGEST_ROUND = 8000
_MOST_SHRINKINGS = 16
_POOR, _LEARNED = 0.04, 0.2
"""The efficiency below which a network is needed, and above which it has learned enough."""


def _good_enough(efficiencies: list[float], ess: int, proposals: int) -> bool:
    """Whether another round would cost more evaluations than it is likely to save in sampling."""
    now = efficiencies[-1]
    if now > 0.6 or (now > 0.15 and 0.4 * ess / now < proposals):
        return True
    patience = 2 if now > 0.3 else 4 if now > 0.1 else 8
    if len(efficiencies) <= patience:
        return False
    return max(efficiencies[-patience:]) < 1.1 * max(efficiencies[:-patience])


def _update_witnesses(session: Session, proposal: Proposal, weighted: Weighted, drawn: Particles) -> None:
    """Offer a round's draws to the witnesses. Those that the mixture neglects stay where they are."""
    witnesses, count = proposal.witnesses, len(proposal.witnesses)
    thinness = proposal.mixture.log_density(witnesses.points)
    heights, log_weights = np.nan_to_num([drawn.heights[: 2 * count], weighted.log_weights[: 2 * count]], neginf=0)
    offered = heights - log_weights
    for start in range(0, len(offered) - count + 1, count):
        rows = slice(start, start + count)
        moved = witnesses.accept(drawn.rows(rows), thinness - offered[rows], session.generator)
        thinness = np.where(moved, offered[rows], thinness)


def _foray(session: Session, proposal: Proposal, count: int) -> None:
    """Throw scouts beyond the known posterior and let them climb back. Those that land somewhere new are witnesses."""
    witnesses, generator, density = proposal.witnesses, session.generator, session.density
    centre, spread = witnesses.points.mean(0), covariance_of(witnesses.points)
    first, second = (witnesses.points[generator.integers(len(witnesses), size=count)] - centre for _ in range(2))
    starts = centre + generator.uniform(1, 2, (count, 1)) * first + 0.5 * second
    climb = start_bfgs(density.gradient, starts, np.array([spread] * count))
    goal = float(np.quantile(witnesses.heights, 0.1))
    maximise(density.gradient, climb, 0.01, 15 + 3 * density.dimension, goal=goal)
    excess = climb.heights - proposal.mixture.log_density(climb.points) - proposal.rounds[-1].log_evidence
    landed = climb.points[(climb.heights > goal - 2) & (excess > 3.5)][: len(witnesses) // 12]
    proposal.forays += 1
    if len(landed):
        landed = np.repeat(landed, 3, axis=0)
        kept = witnesses.rows(generator.permutation(len(witnesses))[len(landed) :])
        proposal.witnesses = kept.joined(Particles(landed, *density.parts(landed)))


def _round_size(proposal: Proposal, effort: Effort) -> int:
    """A poor proposal needs more draws for its weights to show how to improve it."""
    if proposal.learning:
        return _LARGEST_ROUND
    if len(proposal.efficiencies) < 2 or (efficiency := max(proposal.efficiencies[-2:])) >= 0.15:
        return effort.proposals
    needed = 5 * free_numbers(proposal.mixture.dimension) / efficiency
    return int(max(2 * effort.proposals, min(needed, _LARGEST_ROUND)))


def _draw_round(session: Session, proposal: Proposal, count: int) -> tuple[Weighted, Particles]:
    """If no draw has a density, all the mass is in a sliver, so close in on the witnesses, which have one."""
    for shrinkings in range(_MOST_SHRINKINGS):
        weighted, drawn = proposal.draw(session, count)
        if np.isfinite(weighted.log_weights).any():
            return weighted, drawn
        mixture = proposal.mixture
        means = mixture.means if shrinkings < 2 else np.resize(proposal.witnesses.points, mixture.means.shape)
        proposal.mixture = replace(mixture, means=means, factors=mixture.factors / 10, partner=None, partner_share=0.0)
    raise InputError(
        "The likelihood could be computed at a few parameter sets, but then at none near them. Check that the model "
        "gives the same outputs each time that it is called, and that it has not begun to fail."
    )


def _has_learned(efficiencies: list[float]) -> bool:
    """Judged over three rounds together, since a single one often misses the heaviest weights."""
    return len(efficiencies) >= 3 and 3 / sum(1 / part for part in efficiencies[-3:]) > _LEARNED


def refine(session: Session, proposal: Proposal, effort: Effort, *, last: bool) -> None:
    """Draw and refit in rounds until the mixture is a good proposal or has stopped improving.

    A network is worth training only on all the modes, so if one is needed, only the `last` refinement goes on.
    """

    def so_far() -> Draws:
        points = as_chains(proposal.sample(1000, session.generator))
        return Draws(points, problems=["The draws are resampled from the warm-up, and are only a rough guide."])

    efficiencies, learner = proposal.efficiencies, proposal.learner
    while not proposal.settled:
        weighted, drawn = _draw_round(session, proposal, _round_size(proposal, effort))
        proposal.add(session, weighted, drawn.heights)
        efficiencies.append(efficiency := weighted.efficiency)
        proposal.curved |= len(efficiencies) == 1 and efficiency < 0.15
        session.keep(so_far)
        _update_witnesses(session, proposal, weighted, drawn)
        proposal.explore(session, effort.moves if efficiency < 0.4 and effort.scouts else effort.moves // 3)
        good = _good_enough(efficiencies, max(session.ess, LEAST_BULK_ESS), effort.proposals)
        if learner:
            learner.needed |= len(efficiencies) >= 4 and sorted(efficiencies[-3:])[1] < _POOR
            good = _has_learned(efficiencies) if learner.needed else good
        due = effort.scouts and proposal.forays < _MOST_FORAYS and (good or len(efficiencies) % 2)
        if due and (proposal.curved or proposal.bend > _BENT):
            _foray(session, proposal, effort.scouts)
        neglected = proposal.neglected(15 / max(efficiency, 0.1))
        proposal.settled = (good and neglected <= effort.neglect) or len(efficiencies) >= _MOST_ROUNDS
        plenty = efficiency * weighted.count > 3 * len(proposal.mixture) * free_numbers(proposal.mixture.dimension)
        if proposal.awaits_network and not last:
            proposal.settled = True
        elif not proposal.settled or (plenty and not proposal.learning):
            proposal.refit(session, grow=not proposal.settled and len(efficiencies) > 1)
        session.report("fitting", efficiency=efficiency, neglected=neglected, log_evidence=weighted.log_evidence)
        session.commit()
