"""Errors of a device or of memory, which say nothing about a parameter set. Workers import this, so it loads no torch.

Torch raises most of them as a plain `RuntimeError`, so only their texts tell them from a solver's failure.
"""

import re

from torchkoh.errors import InputError

_MISPLACEMENT = re.compile(
    r"on the same device|device type tensor to numpy|on the expected device|device type for generator"
    r"|but expected (it|them) to be on|is on (cpu|cuda)|Input type \(.*(cuda|CUDA).* should be the same"
)
_MEMORY = re.compile(
    r"(CUDA|HIP|XPU)( error:)? out of memory|DefaultCPUAllocator|bad_alloc|_ALLOC_FAILED|RESOURCE_EXHAUSTED"
)
_DRIVER = re.compile(
    r"(CUDA|HIP|cuDNN|cuFFT|cusolver)( driver| runtime)? error|CU[A-Z]+_STATUS_|CUDA_ERROR_|cudaError[A-Z]"
    r"|CUDA GPUs are available|NVIDIA driver|initialize CUDA"
)


class MixedDevicesError(InputError):
    """The function mixes tensors of several devices, wherever its arguments are."""


def is_misplacement(error: BaseException) -> bool:
    return isinstance(error, MixedDevicesError) or bool(_MISPLACEMENT.search(str(error)))


def is_out_of_memory(error: BaseException) -> bool:
    return (
        isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError" or bool(_MEMORY.search(str(error)))
    )


def is_driver_error(error: BaseException) -> bool:
    """Whether a GPU itself has failed, so that no other call would fare better."""
    failed = type(error).__name__ == "AcceleratorError" or _DRIVER.search(str(error))
    return bool(failed) and not is_out_of_memory(error)


def is_machine_fault(error: BaseException) -> bool:
    return is_misplacement(error) or is_out_of_memory(error) or is_driver_error(error)
