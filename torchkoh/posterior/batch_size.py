"""How much work one evaluation is, and so how many go in a batch."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch

from torchkoh.data.scaling import distinct_rows
from torchkoh.devices import free_bytes
from torchkoh.errors import InputError
from torchkoh.faults import is_out_of_memory
from torchkoh.posterior.likelihood import Likelihood
from torchkoh.posterior.problem import Problem
from torchkoh.posterior.structure import structure_of

Part = TypeVar("Part")
_CACHED_NUMBERS = 2**19
"""On a CPU, tensors of this many numbers stay in the cache, which is faster than larger batches are."""
_MOST_NUMBERS = 3 * 2**20
"""glibc maps larger tensors afresh from the system each time."""
_COPIES = 16
"""How many tensors of a covariance's size are alive during an evaluation with its gradient."""
_SHARED_COLUMNS = 1200
"""A factor that a batch shares is read from memory once, so it should solve at least this many columns."""
_LITTLE_BYTES = 2**27
"""Needs below this are not checked against the free memory."""


_OVERHEAD, _NUMBERS_A_MICROSECOND, _OPERATIONS_A_MICROSECOND, _SEPARATE_CALL = 0.3, 100, 25_000, 500
"""A rough fit to timings on a CPU, in microseconds. It chooses between algorithms, so a change alters seeded draws."""


@dataclass(frozen=True)
class Workload:
    """Estimates from the sizes of the problem alone, never from a clock, so that a seed repeats exactly.

    Attributes:
        batch: How many members to evaluate at once.
        microseconds: The rough cost of one member of a batch on a CPU.
        movable: The part of that cost which is spent on tensors, and so could be a GPU's.
    """

    batch: int
    microseconds: float
    movable: float = 0.0


def require_memory(problem: Problem, device: torch.device) -> None:
    """Refuse at once a problem of which a single evaluation would not fit."""
    processes, measured = [own for own in (problem.surrogate, problem.discrepancy) if own], problem.dataset
    if structure_of(problem) != "dense":
        return
    sites = max(len(distinct_rows(problem.sites[rows])[0]) for rows in measured.present[:50])
    runs, outputs = 0, len(measured.present)
    if problem.runs is not None and problem.surrogate is not None and not problem.basis:
        runs = len(problem.runs.outputs)
        runs = runs if problem.surrogate.fit == "joint" else min(runs, problem.surrogate.inducing)
    matrices = outputs if any(own.outputs == "independent" for own in processes) else 1
    needed = 8 * (sites + runs) ** 2 * (measured.inputs.shape[1] + _COPIES / 2 * matrices)
    if problem.stacked:  # One matrix over all the values takes the place of most copies of each output's own.
        needed += 8 * _COPIES / 2 * measured.count**2 - 8 * (_COPIES / 2 - 2) * matrices * sites**2
    if needed > _LITTLE_BYTES and needed > (free := free_bytes(device)):
        raise InputError(
            f"Covariances over {sites:,} distinct measured inputs and {runs:,} runs, for {outputs:,} output(s), "
            f"need about {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free. Average the measurements, "
            "use Surrogate(fit='modular') with fewer inducing points or outputs='shared', or use type A, which "
            "needs no covariance."
        )


def _batch(numbers: float, least: int, device: torch.device, covariance: bool = True) -> int:
    """The many small operations around a covariance cost more than leaving the cache does, so it doubles a batch."""
    cached, needed = (1 + covariance) * _CACHED_NUMBERS / numbers, 8 * _COPIES * numbers
    batch = 2**16 if device.type == "cuda" else int(min(max(cached, min(least, _MOST_NUMBERS / numbers), 1), 2**14))
    if device.type != "cuda" and batch * needed <= _LITTLE_BYTES:
        return batch
    # A power of two stays the same when the free memory changes a little.
    return min(batch, 2 ** int(np.log2(max(free_bytes(device) / (2 * needed), 1))))


def in_batches(
    compute: Callable[[slice], Part], count: int, batch: int, halved: Callable[[int], None] = lambda _: None
) -> Iterator[Part]:
    """Compute `count` members, some at a time. A batch that runs out of memory is halved, and `halved` is told."""
    start = 0
    while True:
        size = min(batch, count - start)
        try:
            part = compute(slice(start, start + size))
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            if size <= 1:
                raise InputError(
                    f"The memory ran out for a single parameter set ({str(error)[:200] or 'MemoryError'}). Free some "
                    "or ask for more, use device='cpu' in place of a GPU, average the measurements, or predict at "
                    "fewer inputs."
                ) from error
            halved(batch := size // 2)
            continue
        yield part
        if (start := start + size) == count:
            return


def workload_of(likelihood: Likelihood, device: torch.device) -> Workload:
    simulator, discrepancy, solvers = likelihood.simulator, likelihood.discrepancy, likelihood.solvers
    slots = [*simulator.slots, *(discrepancy.slots.all if discrepancy else ())]
    separate = any(len(slot.columns) > 1 for slot in [*slots, likelihood.noise_sd])
    matrices = [bool(slots) * (len(solver.layout.outputs) if separate else 1) for solver in solvers]
    sites, directions = (
        [len(solver.layout.sites.inputs) for solver in solvers],
        discrepancy.directions if discrepancy else 0,
    )
    cost = simulator.cost(list(zip(sites, matrices, strict=True)), 1 + bool(directions))
    cost = sum((solver.cost(count) for solver, count in zip(solvers, matrices, strict=True)), cost)
    if discrepancy is not None:
        cost += discrepancy.cost(sum(len(solver.layout.outputs) for solver in solvers), simulator.rank)
    microseconds = (
        _OVERHEAD
        + simulator.microseconds
        + cost.numbers / _NUMBERS_A_MICROSECOND
        + cost.operations / _OPERATIONS_A_MICROSECOND
    )
    least = max(_SHARED_COLUMNS // max(sites) if simulator.frozen else 1, *(solver.least_batch for solver in solvers))
    batch, calls = _batch(max(cost.numbers, 1), least, device, bool(slots)), 1 + 2 * directions
    if not simulator.batched:
        microseconds, batch = microseconds + _SEPARATE_CALL * calls * simulator.calls, min(batch, max(64 // calls, 8))
    movable = cost.numbers / _NUMBERS_A_MICROSECOND + cost.operations / _OPERATIONS_A_MICROSECOND
    return Workload(batch, microseconds, movable)
