"""The evidence from the draws of a sampler that has no importance weights of its own."""

import math

import numpy as np

from torchkoh.inference.importance import Proposal
from torchkoh.inference.session import Draws, Session
from torchkoh.inference.weights import log_mean


def bridge_evidence(session: Session, proposal: Proposal, draws: Draws, count: int) -> float:
    """Bridge sampling (Meng and Wong 1996) between the posterior and the proposal, which needs only some overlap."""
    assert draws.log_density is not None
    every = max(draws.log_density.size // count, 1)
    points = draws.points.reshape(-1, draws.points.shape[-1])[::every]
    at_draws = draws.log_density.reshape(-1)[::every] - proposal.mixture.log_density(points)
    at_proposals = proposal.draw(session, count)[0].log_weights
    log_evidence, odds = float(np.median(at_draws)), math.log(count / len(at_draws))
    for _ in range(50):
        above = log_mean(at_proposals - np.logaddexp(at_proposals, log_evidence + odds))
        log_evidence = above - log_mean(-np.logaddexp(at_draws, log_evidence + odds))
    return log_evidence
