"""Local worker processes. Each is a pool of its own, so that a crash costs one run and names it."""

import os
import threading
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from typing import Any

from torchkoh.cores import available_cores, leave_with, thread_limits
from torchkoh.runs.outcomes import Point, Run, RunError, RunInterruptedError
from torchkoh.runs.processes import STOP_SIGNALS
from torchkoh.runs.worker import Task

Answers = Generator[tuple[Point, Run | BaseException | None], None, None]
_busy = threading.Lock()
"""Held in a worker while it makes a run."""


def _leave_with(parent: int) -> None:
    """Once the parent is gone, end this worker as soon as its run is stored."""
    leave_with(parent, _busy)


def _work(task: Task, point: Point, parent: int) -> Run | None:
    if task.store is None:  # Nobody could collect the run of an orphan, so it need not finish.
        return task(point)
    with _busy:
        return task(point) if os.name != "posix" or os.getppid() == parent else None


def _death(error: BaseException) -> BaseException:
    codes = str(error).partition("workers are {")[2].partition("}")[0]
    kind = RunInterruptedError if codes.startswith(STOP_SIGNALS) else RunError
    return kind(f"The worker process died{f' with {codes}' if codes else ''}: a crash, or too little memory.")


def run_locally(task: Task, points: Sequence[Point], workers: int | None) -> Answers:
    from joblib.externals.loky import ProcessPoolExecutor

    count = min(workers or available_cores(), len(points))
    environment = thread_limits(count)
    waiting, parent = deque(points), os.getpid()
    idle: list[Any] = []
    running: dict[Any, tuple[Any, Point]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < count:
                pool = (
                    idle.pop()
                    if idle
                    else ProcessPoolExecutor(1, initializer=_leave_with, initargs=(parent,), env=environment)
                )
                point = waiting.popleft()
                running[pool.submit(_work, task, point, parent)] = pool, point
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                (pool, point), error = running.pop(future), future.exception()
                if isinstance(error, BrokenExecutor):
                    pool.shutdown(kill_workers=True)
                    error = _death(error)
                else:
                    idle.append(pool)
                yield point, error or future.result()
    finally:
        for pool in (*idle, *(pool for pool, _ in running.values())):
            pool.shutdown(kill_workers=True)
