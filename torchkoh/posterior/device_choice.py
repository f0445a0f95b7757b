"""Where a run computes under device="auto". It follows from sizes and never from a clock."""

from torchkoh.devices import choose_device, gpus
from torchkoh.errors import InputError
from torchkoh.faults import is_machine_fault
from torchkoh.posterior.posterior import Posterior
from torchkoh.posterior.structure import structure_of

_LEAST_MICROSECONDS = 500.0
"""A member that costs a CPU less than this, as one with a covariance of about 200 rows does, stays there.

It is a cautious guess, which no GPU has timed.
"""


def _reason_to_stay(posterior: Posterior, batched: bool) -> str | None:
    workload, structure, caller = (
        posterior.workload,
        structure_of(posterior.problem),
        posterior.simulator.prepared.caller,
    )
    if workload.movable < _LEAST_MICROSECONDS:
        return "the problem is small"
    if not batched:
        return "the method is not known to evaluate in batches"
    if structure == "series":
        return "the solver for long series runs there"
    model_alone = structure == "diagonal" and caller is not None and caller.library == "numpy"
    if model_alone or not posterior.simulator.batched or workload.movable < workload.microseconds / 2:
        return "the model is not called on batches of tensors"
    return None


def on_suitable_device(posterior: Posterior, *, batched: bool) -> tuple[Posterior, str]:
    """A posterior of the CPU on the device that suits it and the sampler, and the reason for that device."""
    if not (found := gpus()):
        return posterior, "torch finds no GPU that computes in float64"
    if reason := _reason_to_stay(posterior, batched):
        return posterior, reason
    try:
        return posterior.on(choose_device(found[0])), "the problem is large and is evaluated in batches"
    except (InputError, RuntimeError) as error:
        if not (isinstance(error, InputError) or is_machine_fault(error)):
            raise
        return posterior, f"{found[0]} cannot take the problem ({str(error).split('. ')[0].splitlines()[0]})"
