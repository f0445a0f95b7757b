"""The peak memory of this process."""

import resource
import sys
from pathlib import Path


def peak_gigabytes():
    """The largest resident size so far. On Linux `ru_maxrss` would start from the parent's, so /proc is read."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
