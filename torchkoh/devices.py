"""The device on which the likelihood is computed."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from torchkoh.arrays import CPU
from torchkoh.errors import InputError


def choose_device(stated: Any) -> torch.device:
    """Return the stated device once it has factorised a float64 matrix. "auto" is CUDA if there is one."""
    if isinstance(stated, str) and stated == "auto":
        return torch.device("cuda", torch.cuda.current_device()) if torch.cuda.is_available() else CPU
    try:
        device = torch.device(stated)
    except (RuntimeError, TypeError):
        raise InputError(f"device must be 'auto', 'cpu', 'cuda', 'cuda:1' or the like, not {stated!r}.") from None
    if device.type == "mps":
        raise InputError("Apple's 'mps' device has no float64, which the covariances need. Use device='cpu'.")
    try:
        one = torch.ones((1, 1), dtype=torch.float64, device=device)
        torch.linalg.cholesky_ex(one).L.item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0][:120]
        raise InputError(
            f"The device {str(device)!r} is absent or cannot compute in float64 ({cause}). Use device='cpu', or "
            "install a build of torch for that device."
        ) from None
    return one.device


def free_bytes(device: torch.device) -> int:
    """The memory that the device has to spare. On a CPU, that is within the limits of a container or a job."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    import psutil

    limits = [psutil.virtual_memory().available]
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20 or limits[0])
    return min(limits)
