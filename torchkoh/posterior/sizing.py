"""How much work one evaluation is, and so how many go in a batch."""

from dataclasses import dataclass

from torchkoh.posterior.likelihood import Likelihood

_CACHED_NUMBERS = 2**19
"""On a CPU, tensors of this many numbers stay in the cache, which is faster than larger batches are."""


@dataclass(frozen=True)
class Workload:
    """Estimates from the sizes of the problem alone, never from a clock, so that a seed repeats exactly.

    Attributes:
        batch: How many members to evaluate at once.
        microseconds: The rough cost of one member of a batch on a CPU.
    """

    batch: int
    microseconds: float


def workload_of(likelihood: Likelihood) -> Workload:
    exact, surrogate, discrepancy = likelihood.exact, likelihood.surrogate, likelihood.discrepancy
    slots = [slot for term in (surrogate, discrepancy) if term for slot in term.slots.all]
    separate = any(len(slot.columns) > 1 for slot in [*slots, likelihood.noise_sd])
    runs = len(surrogate.process.run_inputs) if surrogate else 0
    numbers = operations = 0.0
    for block in likelihood.blocks:
        sites, matrices = len(block.sites.inputs), len(block.outputs) if separate else 1
        numbers += block.measured.numel()
        if slots:
            numbers += matrices * sites * (sites + runs)
            operations += matrices * sites * (sites**2 / 3 + runs * (runs + 2 * sites))
    if surrogate and surrogate.frozen is None:
        matrices = max(len(slot.columns) for slot in surrogate.slots.lengths)
        numbers += matrices * runs**2
        operations += matrices * runs**3 / 3
    microseconds = 0.3 + numbers / 100 + operations / 25_000
    batch = int(min(max(_CACHED_NUMBERS / max(numbers, 1), 1), 2**14))
    if exact and not exact.caller.batched and not exact.parameters.fixed:
        microseconds, batch = microseconds + 500, min(batch, 64)
    return Workload(batch, microseconds)
