"""Locks that keep other processes out, and that a killed process does not keep. Workers import this without torch."""

import errno
import hashlib
import os
import secrets
import shutil
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

RENEWAL_SECONDS, EXPIRY_SECONDS = 1.0, 60.0
"""How often a lease is renewed, and how long after its last renewal its holder is taken for dead."""
BRIEF_SECONDS = 300.0
"""The longest wait for a lock that is held only for moments. It outlasts a lease."""
_POLL_SECONDS = 0.05
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


def _machine() -> str:
    """The same for all processes that can see each other's process ids."""
    names = socket.gethostname()
    with suppress(OSError):
        names += os.readlink("/proc/self/ns/pid")
    return hashlib.sha256(names.encode()).hexdigest()[:16]


def _is_alive(holder: str) -> bool | None:
    """None if the holder is on another machine."""
    import psutil

    machine, process, *_ = *holder.split("-"), ""
    if machine != _machine():
        return None
    try:
        return bool(psutil.Process(int(process)).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return bool(psutil.pid_exists(int(process)))


class _Lease:
    """A lock for file systems without `flock`: a folder with one file, which is named after the holder and renewed.

    A folder can be renamed only onto an empty one, and a dead holder's file has a name of its own. So of two processes
    that break the same lease, only one gets the next.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._folder = path, path.with_name(f"{path.name}.lease")
        self._name, self._released = f"{_machine()}-{os.getpid()}-{secrets.token_hex(4)}", threading.Event()

    def _take(self) -> bool:
        scratch = self._path.with_name(f".{self._name}")
        try:
            scratch.mkdir()
            (scratch / self._name).touch()
            scratch.rename(self._folder)
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise
            return False
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
        threading.Thread(target=self._renew, daemon=True).start()
        return True

    def _renew(self) -> None:
        while not self._released.wait(RENEWAL_SECONDS):
            with suppress(OSError):
                os.utime(self._folder / self._name)

    def acquire(self, seconds: float) -> bool:
        """A holder on another machine is watched beyond that time, until it renews its lease or the lease expires."""
        start, seen = time.monotonic(), dict[tuple[Path, float], float]()
        while not self._take():
            self._path.touch()  # Ages are read from the file system's clock, which all machines share.
            with suppress(FileNotFoundError):
                for holder in self._folder.iterdir():
                    with holder.open() as file:  # Opening makes a network file system look again.
                        renewed, now = os.fstat(file.fileno()).st_mtime, time.monotonic()
                    age = max(self._path.stat().st_mtime - renewed, now - seen.setdefault((holder, renewed), now))
                    if (alive := _is_alive(holder.name)) is False or age > EXPIRY_SECONDS:
                        holder.unlink()
                    elif now - start >= seconds and (alive or len(seen) > 1):
                        return False
            time.sleep(min(_POLL_SECONDS + (time.monotonic() - start) / 10, RENEWAL_SECONDS))
        return True

    def release(self) -> None:
        self._released.set()
        with suppress(OSError):
            (self._folder / self._name).unlink()
            self._folder.rmdir()


def _require_flock(path: Path) -> None:
    """Without it, filelock would leave a marker that no other machine ever removes."""
    if sys.platform != "win32":
        import fcntl

        with path.open("a") as file:
            fcntl.flock(file, fcntl.LOCK_UN)


@contextmanager
def locked(path: Path, seconds: float = 0) -> Iterator[bool]:
    """Yield whether the lock is this process's, after waiting for so long.

    Raises:
        OSError: If its folder cannot be written.
    """
    import filelock

    path.parent.mkdir(parents=True, exist_ok=True)
    lock: filelock.BaseFileLock | _Lease = filelock.FileLock(path)
    try:
        _require_flock(path)
        held = bool(lock.acquire(seconds))
    except filelock.Timeout:
        held = False
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        held = (lock := _Lease(path)).acquire(seconds)
    try:
        yield held
    finally:
        lock.release()
