"""Starting a program so that nothing of it outlives its time limit, or the process that started it."""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from torchkoh.runs.outcomes import RunError, RunInterruptedError, SetupError

STDOUT, STDERR = "stdout.log", "stderr.log"
STOP_SIGNALS = ("SIGTERM", "SIGINT", "SIGHUP", "SIGUSR1", "SIGUSR2")
"""What a scheduler or a terminal sends, as opposed to what a crash or the lack of memory ends in."""

_GUARD = f"""
import os, signal
for name in {STOP_SIGNALS}:
    signal.signal(getattr(signal, name), signal.SIG_IGN)
os.read(0, 1)
os.killpg(0, signal.SIGKILL)
"""


@contextmanager
def _process_group() -> Iterator[int | None]:
    """Yield a new group. Its leader kills it when its pipe closes, which even SIGKILL of this process brings about."""
    if os.name != "posix":
        yield None
        return
    with subprocess.Popen([sys.executable, "-I", "-S", "-c", _GUARD], stdin=subprocess.PIPE, process_group=0) as guard:
        try:
            yield guard.pid
        finally:
            with suppress(OSError):
                os.killpg(guard.pid, signal.SIGKILL)


def _last_words(folder: Path) -> str:
    for name in (STDERR, STDOUT):
        with suppress(OSError), (folder / name).open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 300))
            if lines := file.read().decode(errors="replace").strip().splitlines():
                return f": {lines[-1].strip()}"
    return "."


def run_program(arguments: Sequence[str], folder: Path, timeout: float | None) -> None:
    """Run to the end in the folder, where the two streams are kept, and raise unless the exit code is 0."""
    with (folder / STDOUT).open("wb") as stdout, (folder / STDERR).open("wb") as stderr, _process_group() as group:
        try:
            process = subprocess.Popen(
                arguments,
                cwd=folder,
                env={**os.environ, "PWD": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                process_group=group,
            )
        except OSError as error:
            raise SetupError(
                f"Cannot start the program {arguments[0]!r}: {error.strerror}. Check its path and that it is "
                "executable. There is no shell, so give each argument as an item of its own."
            ) from None
        try:
            code = process.wait(timeout)
        except subprocess.TimeoutExpired:
            raise RunError(f"The program was stopped at its time limit of {timeout:g} s.") from None
        finally:
            process.kill()
            process.wait()
    if code < 0:
        name = next((known.name for known in signal.Signals if known == -code), f"signal {-code}")
        kind = RunInterruptedError if name in STOP_SIGNALS else RunError
        raise kind(f"The program was ended by {name}{_last_words(folder)}")
    if code:
        raise RunError(f"The program ended with exit code {code}{_last_words(folder)}")
