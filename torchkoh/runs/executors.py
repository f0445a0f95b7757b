"""Handing runs to an executor of any kind, and collecting them as they end."""

import concurrent.futures
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

from torchkoh.errors import InputError, require_count
from torchkoh.runs.local import Answers, run_locally
from torchkoh.runs.outcomes import Point, RunInterruptedError, SetupError
from torchkoh.runs.worker import Task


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
