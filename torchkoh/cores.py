"""The cores that worker processes may use. Workers import this module, so it does not import torch."""

import os
import threading
import time
from contextlib import AbstractContextManager, nullcontext
from typing import Any

_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def available_cores() -> int:
    """The cores that this process may use, which in a job are fewer than the machine has."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    allocated = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return min(cores, int(allocated)) if allocated.isdecimal() and int(allocated) else cores


def thread_limits(workers: int) -> dict[str, str]:
    """The environment in which this many workers share the cores, unless the user has set limits."""
    threads = os.environ.get("OMP_NUM_THREADS") or str(max(1, available_cores() // workers))
    return {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}


def leave_with(parent: int, busy: AbstractContextManager[Any] | None = None) -> None:
    """End this worker once its parent is gone and the lock `busy` is free."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        with busy or nullcontext():
            os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
