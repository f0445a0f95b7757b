"""Bringing every run of a design to an end, through an executor and with a directory that keeps them."""

import secrets
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from torchkoh.data.spreadsheet import write_table
from torchkoh.errors import InputError
from torchkoh.model.definition import Model
from torchkoh.runs.design import points_of, with_outputs
from torchkoh.runs.executors import dispatch
from torchkoh.runs.outcomes import Point, Run, RunInterruptedError, SetupError, describe
from torchkoh.runs.running import runner_of
from torchkoh.runs.store import TABLE, Store, key_of
from torchkoh.runs.worker import Task, pack

_SECONDS_BETWEEN_TABLES = 10


class Campaign:
    """The runs of one design.

    Attributes:
        runs: Those that have ended, by key.
        unmade: Why others have not, by key. They are not stored, so the next call makes them.
    """

    def __init__(self, model: Model, design: pd.DataFrame, store: Store | None, *, retry_failed: bool) -> None:
        self.model, self.design, self.store = model, design, store
        self._runner = runner_of(model)
        points = points_of(model, design)
        self._keys = list(map(key_of, points))
        self._points = dict(zip(self._keys, points, strict=True))
        self.runs: dict[str, Run] = {}
        self.unmade: dict[str, str] = {}
        if store is not None:
            store.claim(model)
            self._owner = store.owner()
            for key in self._points:
                if (run := store.read(key)) and retry_failed and run.cause is not None:
                    store.forget_failure(key)
                elif run:
                    self.runs[key] = run

    def table(self) -> pd.DataFrame:
        return with_outputs(self.model, self.design, [self.runs.get(key) for key in self._keys])

    def _write_table(self) -> None:
        if self.store is not None:
            write_table(self.table(), self.store.path / TABLE)
        self._table_due = time.monotonic() + _SECONDS_BETWEEN_TABLES

    def _waiting(self) -> list[Point]:
        return [point for key, point in self._points.items() if key not in self.runs and key not in self.unmade]

    def _take(self, task: Task, point: Point, answer: Run | BaseException | None) -> None:
        key = key_of(point)
        if isinstance(answer, SetupError | KeyboardInterrupt):
            raise answer from None
        run = self.store.read(key) if self.store else None
        if run is None and isinstance(answer, BaseException):
            if isinstance(answer, RunInterruptedError) or not task.began(point):
                self.unmade[key] = describe(answer)
                return
            answer = Run(point, cause=describe(answer))
        if run is None and isinstance(answer, Run):
            run = self.store.keep(answer) if self.store else answer
        if run is not None:
            self.runs[key] = run

    def complete(self, executor: Any, workers: int | None, *, progress: bool) -> None:
        """Make the runs that nobody else is making, and then wait for the others."""
        from tqdm import tqdm

        self._write_table()
        if not self._waiting():
            return
        runner = self._runner if isinstance(executor, ThreadPoolExecutor) else pack(self._runner, self.model.function)
        task = Task(runner, self.store, self.store and self._owner, secrets.token_hex(8))
        hidden = None if progress else True
        try:
            with tqdm(total=len(self._points), initial=len(self.runs), desc="runs", unit="run", disable=hidden) as bar:
                while points := self._waiting():
                    with closing(dispatch(executor, workers, task, points)) as answers:
                        for point, answer in answers:
                            self._take(task, point, answer)
                            bar.update(len(self.runs) - bar.n)
                            if time.monotonic() > self._table_due:
                                self._write_table()
                    task = replace(task, wait=True)
        except BaseException:
            with suppress(InputError):
                self._write_table()
            raise
        self._write_table()

    def verdict(self) -> list[str]:
        """Return warnings about runs without outputs, or raise if no run has any."""
        causes = Counter(run.cause for run in self.runs.values() if run.cause is not None)
        notes, total = [], len(self._points)
        if causes:
            count = "Every run of the model" if causes.total() == total else f"{causes.total()} of {total} runs"
            kept = f" See {self.store.path}; retry_failed=True makes them again." if self.store else ""
            notes.append(f"{count} failed, most often with: {causes.most_common(1)[0][0].rstrip('.')}.{kept}")
        if self.unmade:
            cause = next(iter(self.unmade.values())).rstrip(".")
            notes.append(f"{len(self.unmade)} of {total} runs were not made: {cause}. The same call again makes them.")
        if causes.total() == len(self.runs):
            raise InputError(" ".join(notes))
        return notes
