"""The devices on which the likelihood can be computed, and the memory that they have to spare."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from torchkoh.arrays import CPU
from torchkoh.errors import InputError

_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def gpus() -> list[torch.device]:
    """Those that torch finds, but for Apple's, which has no float64."""
    kind = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    if kind is None or kind.type == "mps":
        return []
    module = torch.get_device_module(kind)
    indices = dict.fromkeys([module.current_device(), *range(module.device_count())])
    return [torch.device(kind.type, index) for index in indices]


def is_automatic(stated: Any) -> bool:
    return isinstance(stated, str) and stated == "auto"


def choose_device(stated: Any) -> torch.device:
    """Return the stated device once it has factorised a float64 matrix. "auto" is the CPU, until a run moves."""
    if is_automatic(stated):
        return CPU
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


def _spare_in_cgroups() -> Iterator[int]:
    """Under the limits of this process's control group and those above it, in either version. Caches are spare."""
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            limit, used = ("memory.limit_in_bytes", "total_rss") if controllers else ("memory.max", "anon")
            for group in (relative := Path(own.lstrip("/")), *relative.parents):
                with suppress(OSError, ValueError):  # A group without a limit has "max", or no such file.
                    spare = int(((folder := _CGROUPS / controllers / group) / limit).read_text())
                    with suppress(OSError, KeyError):
                        spare -= int(dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))[used])
                    yield spare


def _slurm_bytes() -> int:
    """What the job may use on this node, or 0 if it has no limit."""

    def stated(name: str) -> int:
        return int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0

    cpus = stated("CPUS_ON_NODE") or stated("CPUS_PER_TASK") or 1
    return 2**20 * (stated("MEM_PER_NODE") or stated("MEM_PER_CPU") * cpus)


def free_bytes(device: torch.device) -> int:
    """The memory that the device has to spare. On a CPU, that is within the limits of a shell, a container or a job."""
    if device.type == "cuda":  # What torch has reserved and does not use is spare too.
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil

    used, spare = psutil.Process().memory_info(), [psutil.virtual_memory().available, *_spare_in_cgroups()]
    if allotted := _slurm_bytes():
        spare.append(allotted - used.rss)
    if sys.platform != "win32":
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            spare.append(limit - used.vms)
    return max(min(spare), 0)
