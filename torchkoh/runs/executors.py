"""Handing runs to an executor of any kind, or to local processes, and collecting them as they end."""

import concurrent.futures
import os
import threading
import time
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from contextlib import closing
from dataclasses import replace
from typing import Any

from torchkoh.cores import available_cores, leave_with, thread_limits
from torchkoh.errors import InputError, require_count
from torchkoh.runs.outcomes import Point, Run, RunError, RunInterruptedError, SetupError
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
    """Each worker is a pool of its own, so that a crash costs one run and names it."""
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


def check_executor(executor: Any, workers: Any) -> int | None:
    """Return the number of local workers, if it was stated."""
    if executor is None:
        return None if workers is None else require_count("workers", workers)
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise InputError(
            f"executor must be a concurrent.futures executor, a Dask client or a submitit executor, not {executor!r}."
        )
    if workers is not None:
        raise InputError("workers counts the default local processes. With an executor, set its own size instead.")
    return None


def _answer(future: Any) -> Any:
    try:
        return future.result()
    except concurrent.futures.CancelledError:
        return RunInterruptedError("The run was cancelled.")
    except Exception as error:
        return error


def _through_futures(executor: Any, task: Task, points: Sequence[Point]) -> Answers:
    futures, unsent = {}, []
    try:
        for point in points:
            try:
                futures[executor.submit(task, point)] = point
            except concurrent.futures.BrokenExecutor:
                unsent.append(point)
            except RuntimeError as error:
                raise InputError(f"The executor takes no work: {error}. Pass one that is still open.") from None
        for future in concurrent.futures.as_completed(futures):
            if isinstance(answer := _answer(future), concurrent.futures.BrokenExecutor):
                unsent.append(futures[future])
            else:
                yield futures[future], answer
    finally:
        for future in futures:
            future.cancel()
    if unsent and isinstance(executor, concurrent.futures.ProcessPoolExecutor):
        # One death ends such a pool and all its runs, without saying whose it was.
        yield from run_locally(task, unsent, getattr(executor, "_max_workers", None))
    else:
        yield from ((point, RunInterruptedError("The executor broke down.")) for point in unsent)


def _through_array(executor: Any, task: Task, points: Sequence[Point]) -> Answers:
    """One job array. Its jobs go on if this process is interrupted, and store their runs."""
    jobs = list(zip(executor.map_array(replace(task, wait=True), points), points, strict=True))
    pause = 0.1
    while jobs:
        time.sleep(pause := min(1.2 * pause, 5))
        waiting = []
        for job, point in jobs:
            if not job.done():
                waiting.append((job, point))
            elif isinstance(answer := _answer(job), Exception):
                stopped = "RunInterruptedError" in str(answer) or job.state.startswith("CANCELLED")
                setup = str(answer).partition("outcomes.SetupError: ")[2].partition("\n")[0]
                yield point, SetupError(setup) if setup else RunInterruptedError(answer) if stopped else answer
            else:
                yield point, answer
        jobs = waiting


def dispatch(executor: Any, workers: int | None, task: Task, points: Sequence[Point]) -> Answers:
    """Yield each point with its run, or the executor's error, or None if another process is making it."""
    if executor is None:
        answers = run_locally(task, points, workers)
    elif hasattr(executor, "map_array"):
        answers = _through_array(executor, task, points)
    else:
        plain = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        answers = _through_futures(plain, task, points)
    with closing(answers):
        yield from answers
