"""Spreading separate calls over processes, for as long as they give exactly what the main process gives.

The clock decides only where a call is made, so it has no effect on any value.
"""

import atexit
import multiprocessing
import os
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import wait
from typing import Any

import numpy as np

from torchkoh.arrays import Array
from torchkoh.cores import available_cores, thread_limits
from torchkoh.errors import alert
from torchkoh.model import worker
from torchkoh.model.calling import Calls, Outcome, never

START_SECONDS = 3.0
"""The serial time, in batches worth spreading, after which the workers are started."""
LEAST_SECONDS = 0.02
"""A batch that takes less than this is not worth sending."""
_SECONDS_PER_BYTE = 1e-8
_LEAST_SETS = 4
_MOST_WORKERS = 64
"""A batch of a calibration holds no more sets than this."""
_FIRST_CHECKS = 16
_IDLE_SECONDS = 300
_SECONDS_BETWEEN_PAUSES = 0.5


class _DisagreementError(Exception):
    """The workers' values cannot be trusted. The text is empty if they differ only by rounding."""


def worker_count(stated: int | None) -> int:
    """By default all cores, except in a process that is itself one of several workers."""
    return stated or (1 if multiprocessing.parent_process() else min(available_cores(), _MOST_WORKERS))


def pack(calls: Calls) -> bytes | None:
    """Pickle the calls with the warning filters that may bear on them; None if a worker could not have them."""
    import cloudpickle

    module = sys.modules.get(getattr(calls.function, "__module__", None) or "")
    if getattr(getattr(module, "__spec__", None), "_initializing", False):
        return None  # Importing that module is what started this calibration, so a worker would start it again.
    filters = [rule for rule in warnings.filters if not rule[2].__module__.startswith(("torch", "pandas", "pyro"))]
    try:
        return cloudpickle.dumps((calls, filters))
    except Exception:  # Pickling runs the user's code, which may raise anything.
        return None


def _compare(ours: Outcome, theirs: Outcome, rows: Array) -> None:
    values = theirs.values[rows]
    if not np.array_equal(ours.values, values, equal_nan=True):
        rounding = np.allclose(ours.values, values, rtol=1e-12, atol=0, equal_nan=True)
        raise _DisagreementError("" if rounding else "gave other values in a worker process than in this one")


class WorkerPool:
    """Makes separate calls, here or in workers.

    Attributes:
        workers: How many processes to use; 1 once they have been given up.
        spread: How many batches the present workers have answered.
        pause: Called between calls, and while waiting for workers. It may end the run.
        doubts: Warnings about values that were used before the workers were found to disagree.
    """

    def __init__(self, workers: int | None) -> None:
        self._stated, self.workers = workers, worker_count(workers)
        self.spread = 0
        self.doubts: list[str] = []
        self.pause: Callable[[], None] = never
        self._pool: Any = None
        self._futures: list[Any] = []
        self._seconds, self._sets, self._forgone, self._bytes = 0.0, 0, 0.0, 0

    def __reduce__(self) -> tuple[Any, ...]:
        return WorkerPool, (1 if self.workers == 1 else self._stated,)

    def __call__(self, calls: Calls, inputs: Array, sets: Array) -> Outcome:
        expected = len(sets) * self._seconds / max(self._sets, 1)
        cost = LEAST_SECONDS + _SECONDS_PER_BYTE * (self._bytes + inputs.nbytes) * self.workers
        worthwhile = self.workers > 1 and len(sets) >= _LEAST_SETS and expected >= cost
        worthwhile &= calls.placement.device == "cpu"  # Each worker would take its own share of a GPU's memory.
        if worthwhile and self._forgone + expected >= START_SECONDS:
            if (outcome := self._attempt(calls, inputs, sets)) is not None:
                return outcome
            outcome = calls(
                inputs, sets, self.pause
            )  # An error of the user's code is raised here, and the workers may return.
            self.workers = 1
            return outcome
        self._forgone += expected * worthwhile
        return self._timed(calls, inputs, sets)

    def close(self) -> None:
        """End the workers. New ones are started, and checked, when they would pay again."""
        pool, self._pool, self.spread, self._forgone = self._pool, None, 0, 0.0
        futures, self._futures, deadline = self._futures, [], time.monotonic() + 1
        if pool is not None:
            # loky's manager thread raises if it is stopped while it has tasks yet to queue.
            while not all(future.running() or future.done() for future in futures) and time.monotonic() < deadline:
                time.sleep(0.001)
            pool.shutdown(kill_workers=True)
            atexit.unregister(self.close)

    def _timed(self, calls: Calls, inputs: Array, sets: Array) -> Outcome:
        start = time.perf_counter()
        outcome = calls(inputs, sets, self.pause)
        self._seconds, self._sets = self._seconds + time.perf_counter() - start, self._sets + len(sets)
        return outcome

    def _attempt(self, calls: Calls, inputs: Array, sets: Array) -> Outcome | None:
        """The workers' checked outcome. Without one, they have been ended."""
        outcome, cause, used = None, "", self.spread
        try:
            if (packed := pack(calls)) is not None:  # Packed anew, since the function's variables may have changed.
                self._bytes, self._forgone = len(packed), START_SECONDS
                outcome = self._checked(calls, packed, inputs, sets)
                self.spread += 1
        except _DisagreementError as error:
            cause = str(error)
        except Exception:  # A dead worker, or an error: the same calls in this process show whose fault it is.
            pass
        finally:
            if outcome is None:
                self.close()
        if cause:
            self.workers = 1
            text = f"The model {cause}, so it is now called in this process alone. "
            if used:
                text += (
                    "Earlier values from the workers may have been wrong: run again with Model(..., workers=1), "
                    "and with overwrite=True if the run has a directory."
                )
                self.doubts.append(text)
            else:
                text += "No value from a worker was used. Model(..., workers=1) skips the attempt."
            alert(text)
        return outcome

    def _checked(self, calls: Calls, packed: bytes, inputs: Array, sets: Array) -> Outcome:
        if self._pool is None:
            from joblib.externals.loky import ProcessPoolExecutor

            atexit.register(self.close)  # A pool that outlives its modules prints a traceback.
            self._pool = ProcessPoolExecutor(
                self.workers,
                timeout=_IDLE_SECONDS,
                initializer=worker.prepare,
                initargs=(os.getpid(),),
                env=thread_limits(self.workers),
            )
        shares = np.array_split(sets, min(len(sets), 2 * self.workers))
        self._futures = [self._pool.submit(worker.evaluate, packed, inputs, share) for share in shares]
        spot = np.array([self.spread * 7919 % len(sets)])
        ours = calls(inputs, sets[spot])
        while wait(self._futures, timeout=_SECONDS_BETWEEN_PAUSES).not_done:
            self.pause()
        parts, written = zip(*(future.result() for future in self._futures), strict=True)
        for path, count in Counter(path for paths in written for path in paths).most_common(1):
            if count > 1:
                raise _DisagreementError(f"writes to the same file, {path}, in different calls")
        outcome = Outcome(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.raised for part in parts]),
            spread_constant=any(part.spread_constant for part in parts),
        )
        _compare(ours, outcome, spot)
        # The first failure is repeated, both to see that it is no accident and to have its exception.
        rows = np.flatnonzero(outcome.raised)[:1]
        if not self.spread:
            rows = np.union1d(rows, np.linspace(0, len(sets) - 1, _FIRST_CHECKS).astype(int))
        if len(rows):
            _compare(ours := self._timed(calls, inputs, sets[rows]), outcome, rows)
            outcome.first_error = ours.first_error
        return outcome
