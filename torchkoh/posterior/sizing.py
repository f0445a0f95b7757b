"""How much work one evaluation is, and so how many go in a batch."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch

from torchkoh.errors import InputError
from torchkoh.posterior.basis.block import BasisBlock
from torchkoh.posterior.blocks import distinct_rows
from torchkoh.posterior.devices import free_bytes
from torchkoh.posterior.likelihood import Likelihood
from torchkoh.posterior.problem import Problem

_CACHED_NUMBERS = 2**19
"""On a CPU, tensors of this many numbers stay in the cache, which is faster than larger batches are."""
_MOST_NUMBERS = 3 * 2**20
"""Larger tensors are mapped afresh from the system each time; see `_keep_working_memory`."""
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
    if not processes or problem.low_rank:
        return
    sites = [len(distinct_rows(measured.inputs[~np.isnan(column)])[0]) for column in measured.outputs.T[:50]]
    runs, outputs = 0, measured.outputs.shape[1]
    if problem.runs is not None and problem.surrogate is not None and not problem.basis:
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


@cache
def _keep_working_memory() -> None:
    """Make and drop one large tensor, which is never touched.

    glibc then keeps blocks up to that size for reuse. Otherwise it returns each batch's temporaries to the system,
    and mapping them again costs as much as the arithmetic.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def _batch(numbers: float, least: int, device: torch.device, covariance: bool = True) -> int:
    """The many small operations around a covariance cost more than leaving the cache does, so it doubles a batch."""
    if device.type == "cuda":
        # A power of two stays the same when the free memory changes a little.
        return 2 ** int(np.clip(np.log2(free_bytes(device) / (2 * 8 * _COPIES * numbers)), 0, 16))
    _keep_working_memory()
    cached = (1 + covariance) * _CACHED_NUMBERS / numbers
    return int(min(max(cached, min(least, _MOST_NUMBERS / numbers), 1), 2**14))


def _basis_workload(block: BasisBlock, components: int, runs: int, device: torch.device) -> Workload:
    (outputs, reduced, rank), (head, knots) = block.basis_rows.shape, block.knot_rows.shape[1:]
    numbers = len(block.rows) + components * runs + rank**2 + outputs * (reduced * rank + 2 * knots**2)
    operations = components * runs**2 + rank**3 / 3 + outputs * (2 * reduced * rank**2 + head * knots * 5 * knots)
    return Workload(_batch(numbers, 64, device), 0.3 + numbers / 100 + operations / 25_000)


def workload_of(likelihood: Likelihood, device: torch.device) -> Workload:
    exact, surrogate, discrepancy = likelihood.exact, likelihood.surrogate, likelihood.discrepancy
    if surrogate and isinstance(first := likelihood.blocks[0], BasisBlock):
        return _basis_workload(first, surrogate.process.centre.numel(), len(surrogate.process.run_inputs), device)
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
    calls = 1 + 2 * discrepancy.directions if discrepancy else 1
    if discrepancy and discrepancy.kind != "gp":
        nodes, matrices = len(discrepancy.nodes.inputs), sum(len(block.outputs) for block in likelihood.blocks)
        numbers += matrices * (2 * nodes**2 + (calls - 1) * (nodes + runs))
        operations += matrices * nodes * (3 * nodes**2 if discrepancy.kind == "scaled" else calls * (2 * nodes + runs))
        if discrepancy.directions and surrogate and surrogate.frozen is None:  # The runs are factorised twice.
            numbers, operations = numbers + matrices * runs * (runs + nodes), operations + matrices * runs**3 / 3
    microseconds = 0.3 + numbers / 100 + operations / 25_000
    widest = max(len(block.sites.inputs) for block in likelihood.blocks)
    batch = _batch(
        max(numbers, 1), _SHARED_COLUMNS // widest if surrogate and surrogate.frozen else 1, device, bool(slots)
    )
    if exact and not exact.caller.batched and not exact.parameters.fixed:
        microseconds, batch = microseconds + 500 * calls, min(batch, max(64 // calls, 8))
    return Workload(batch, microseconds)
