"""How much work one evaluation is, and so how many go in a batch."""

from dataclasses import dataclass

import numpy as np
import torch

from torchkoh.errors import InputError
from torchkoh.posterior.blocks import distinct_rows
from torchkoh.posterior.devices import free_bytes
from torchkoh.posterior.likelihood import Likelihood
from torchkoh.posterior.problem import Problem

_CACHED_NUMBERS = 2**19
"""On a CPU, tensors of this many numbers stay in the cache, which is faster than larger batches are."""
_COPIES = 16
"""How many tensors of a covariance's size are alive during an evaluation with its gradient."""
_SHARED_COLUMNS = 1200
"""A factor that a batch shares is read from memory once, so it should solve at least this many columns."""


@dataclass(frozen=True)
class Workload:
    """Estimates from the sizes of the problem alone, never from a clock, so that a seed repeats exactly.

    Attributes:
        batch: How many members to evaluate at once.
        microseconds: The rough cost of one member of a batch on a CPU.
    """

    batch: int
    microseconds: float


def require_memory(problem: Problem, device: torch.device) -> None:
    """Refuse at once a problem of which a single evaluation would not fit."""
    processes, measured = [own for own in (problem.surrogate, problem.discrepancy) if own], problem.measurements
    if not processes:
        return
    sites = [len(distinct_rows(measured.inputs[~np.isnan(column)])[0]) for column in measured.outputs.T[:50]]
    runs, outputs = 0, measured.outputs.shape[1]
    if problem.runs is not None and problem.surrogate is not None:
        runs = len(problem.runs.outputs)
        runs = runs if problem.surrogate.fit == "joint" else min(runs, problem.surrogate.inducing)
    sites = [int(np.isfinite(measured.outputs).sum())] if problem.stacked else sites
    matrices = outputs if any(own.outputs == "independent" for own in processes) else 1
    needed = 8 * (max(sites) + runs) ** 2 * (measured.inputs.shape[1] + _COPIES / 2 * matrices)
    if needed > 2**28 and needed > (free := free_bytes(device)):
        raise InputError(
            f"Covariances over {max(sites):,} distinct measured inputs and {runs:,} runs, for {outputs:,} output(s), "
            f"need about {needed / 1e9:,.0f} GB, and {free / 1e9:,.0f} GB is free. Average or thin the measurements, "
            "use Surrogate(fit='modular') with fewer inducing points or outputs='shared', or use type A, which "
            "needs no covariance."
        )


def _batch(numbers: float, least: int, device: torch.device) -> int:
    if device.type == "cuda":
        # A power of two stays the same when the free memory changes a little.
        return 2 ** int(np.clip(np.log2(free_bytes(device) / (2 * 8 * _COPIES * numbers)), 0, 16))
    return int(min(max(_CACHED_NUMBERS / numbers, min(least, 8 * _CACHED_NUMBERS / numbers), 1), 2**14))


def workload_of(likelihood: Likelihood, device: torch.device) -> Workload:
    exact, surrogate, discrepancy = likelihood.exact, likelihood.surrogate, likelihood.discrepancy
    slots = [slot for term in (surrogate, discrepancy) if term for slot in term.slots.all]
    separate = any(len(slot.columns) > 1 for slot in [*slots, likelihood.noise_sd])
    runs = len(surrogate.process.run_inputs) if surrogate else 0
    solved = 2 * len(surrogate.anchors.points) if surrogate and surrogate.anchors else runs
    numbers = operations = 0.0
    for block in likelihood.blocks:
        sites, matrices = len(block.sites.inputs), len(block.outputs) if separate else 1
        numbers += block.measured.numel()
        if block.sites.cells is not None:
            numbers += bool(slots) * len(block.rows) ** 2
            operations += len(block.rows) ** 2 * (len(block.rows) / 3 if slots else 1)
        if slots:
            numbers += matrices * sites * (sites + runs)
            operations += matrices * sites * (sites**2 / 3 + runs * (solved + 2 * sites))
    if surrogate and surrogate.frozen is None:
        matrices = max(len(slot.columns) for slot in surrogate.slots.lengths)
        numbers += matrices * runs**2
        operations += matrices * runs**3 / 3
    microseconds = 0.3 + numbers / 100 + operations / 25_000
    widest = max(len(block.sites.inputs) for block in likelihood.blocks)
    batch = _batch(max(numbers, 1), _SHARED_COLUMNS // widest if surrogate and surrogate.frozen else 1, device)
    if exact and not exact.caller.batched and not exact.parameters.fixed:
        microseconds, batch = microseconds + 500, min(batch, 64)
    return Workload(batch, microseconds)
