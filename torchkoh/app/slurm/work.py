"""What runs inside a job. It imports little, so that a job is ready for its scheduler's signals at once."""

import signal
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from types import FrameType
from typing import Any

import submitit

from torchkoh.app.slurm.jobs import FINISHED, Job, outcome_path, queued
from torchkoh.errors import InputError
from torchkoh.files import write_text
from torchkoh.runs.executors import dispatch
from torchkoh.runs.outcomes import Point, Run, RunInterruptedError, SetupError, describe
from torchkoh.runs.worker import Task


class _Leaving(BaseException):
    """The job must end now, with the exit code given. No handler of a model's errors takes it for one of those."""


class _Work(submitit.helpers.Checkpointable, ABC):
    """Work that keeps its own state on disk, so that requeueing it is just starting it again."""

    @abstractmethod
    def perform(self) -> str:
        """Do the work, and say how it ended."""

    def __call__(self) -> None:
        warning = getattr(signal, f"SIG{submitit.JobEnvironment.USR_SIG}")
        requeue: Any = signal.getsignal(warning)

        def leave(number: int, frame: FrameType | None) -> None:
            try:
                requeue(number, frame)
            except SystemExit as ending:
                raise _Leaving(ending.code) from None
            except Exception as error:
                self._record(f"out of time; submit again to resume, or raise slurm.time or slurm.requeues ({error})")
                raise _Leaving(1) from None

        signal.signal(warning, leave)
        # submitit ignores SIGTERM, so a cancelled job would live on to record its killed simulator as a failed run.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        try:
            self._record(self.perform())
        except _Leaving as leaving:
            raise SystemExit(*leaving.args) from None
        except Exception as error:
            self._record(f"failed: {error if isinstance(error, InputError) else repr(error)}")
            raise

    def _record(self, outcome: str) -> None:
        job = submitit.JobEnvironment()
        with suppress(InputError):  # A full disk must not hide the error that it caused.
            write_text(outcome_path(job.paths.folder, job.job_id), outcome)


@dataclass
class Simulating(_Work):
    """A share of the simulator runs. Each is stored as it ends, and those that are stored are skipped."""

    task: Task
    points: Sequence[Point]

    def perform(self) -> str:
        # In a process of their own, so that a crash of compiled code costs one run and not the share.
        with closing(dispatch(None, 1, self.task, self.points)) as answers:
            for point, answer in answers:
                if not isinstance(answer, BaseException):
                    continue
                if isinstance(answer, SetupError | RunInterruptedError) or not self.task.began(point):
                    raise answer
                if self.task.store is not None:
                    self.task.store.keep(Run(point, cause=describe(answer)))
        return FINISHED


@dataclass
class Calibrating(_Work):
    """A study's calibration, or that of one seed among several.

    Attributes:
        after: Local jobs to wait for. Slurm does such waiting itself.
    """

    path: Path
    seed: int | None
    after: Sequence[Job] = ()

    def perform(self) -> str:
        while queued(self.after):
            time.sleep(1)
        from torchkoh.app.slurm.seeds import merge_seeds, seed_folder
        from torchkoh.app.study.study import read_study

        study = read_study(self.path)
        if study.makes_runs:
            # Any that the array left undone, one at a time as there. Their locks share them out among the seeds.
            study.simulate(workers=1)
        folder = study.directory if self.seed is None else seed_folder(study, self.seed)
        result = study.run(seed=self.seed, directory=folder)
        study.publish(result, folder)
        if result.settings["stopped"]:
            return "stopped by run.max_seconds or an interrupt; submit again to resume"
        if self.seed is not None and (merged := merge_seeds(study)) is not None:
            study.publish(merged)
            if not merged.converged:
                return f"{FINISHED}, but the merged result has NOT CONVERGED"
        return FINISHED if result.converged else f"{FINISHED}, but NOT CONVERGED"
