"""The default sampler's stages, in order."""

from dataclasses import dataclass

from torchkoh.inference.adaptive import tuning
from torchkoh.inference.adaptive.markov import sample_by_chains
from torchkoh.inference.adaptive.resampling import sample_by_resampling
from torchkoh.inference.adaptive.tempering import StraighterCoordinates
from torchkoh.inference.adaptive.tuning import budget_of
from torchkoh.inference.adaptive.warmup import warm_up
from torchkoh.inference.session import Draws, Sampler, Session


@dataclass(frozen=True)
class AdaptiveSampler(Sampler):
    """Temper, fit a proposal and resample its draws; or run Markov chains, if that fails or the unknowns are many."""

    _batched = True

    def sample(self, session: Session) -> Draws:
        coordinates: list[list[str]] = session.state("coordinates", list)
        while True:
            if coordinates:
                session._change_coordinates(coordinates[-1])
            try:
                proposal = warm_up(session, straighten=len(coordinates) < tuning.MOST_RESTARTS)
                break
            except StraighterCoordinates as found:
                coordinates.append(found.args[0])
                del session._states["warm-up"]
        budget = budget_of(session)
        poor = budget.direct or (budget.hamiltonian and max(proposal.efficiencies[-3:]) < tuning.POOR)
        if "chains" not in session._states and not poor and (draws := sample_by_resampling(session, proposal, budget)):
            return draws
        return sample_by_chains(session, proposal, budget)
