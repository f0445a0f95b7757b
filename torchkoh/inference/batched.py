"""The default sampler, which spends its evaluations in large batches."""

from dataclasses import dataclass

from torchkoh.inference.effort import effort_of
from torchkoh.inference.hamiltonian import sample_hamiltonian
from torchkoh.inference.resampling import sample_by_resampling
from torchkoh.inference.session import Draws, Sampler, Session
from torchkoh.inference.warmup import warm_up


@dataclass(frozen=True)
class Batched(Sampler):
    """Fit a proposal and resample its weighted draws, or run Hamiltonian Monte Carlo if the fit stays poor."""

    def sample(self, session: Session) -> Draws:
        (proposal, _), effort = warm_up(session), effort_of(session)
        return sample_by_resampling(session, proposal, effort) or sample_hamiltonian(session, proposal, effort)
