"""Submitting a study to Slurm, and following its jobs."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from torchkoh.app.slurm.checks import calibration_folders, check_calibration, check_measurements
from torchkoh.app.slurm.jobs import FINISHED, Job, log_path, outcome, outcome_path, queued, read_jobs, write_jobs
from torchkoh.app.slurm.seeds import merge_seeds
from torchkoh.app.slurm.settings import SlurmSettings, make_executor, read_settings
from torchkoh.app.study.study import Study, read_study
from torchkoh.cores import available_cores
from torchkoh.errors import InputError, require_choice, require_count, require_flag
from torchkoh.locks import BRIEF_SECONDS, locked
from torchkoh.runs.outcomes import Point
from torchkoh.runs.worker import Task
from torchkoh.storage.directory import RESULT

__all__ = ["job_status", "merge_seeds", "submit"]

_MOST_SEEDS = 1000
_LONGEST_PAUSE = {"slurm": 30.0, "local": 1.0}


def _job_folder(study: Study) -> Path:
    return study.directory.absolute() / "slurm"


def _named(jobs: Sequence[Job]) -> str:
    first, last = jobs[0].identifier, jobs[-1].identifier
    return f"job {first}" if len(jobs) == 1 else f"{len(jobs)} jobs, {first} to {last}"


@contextmanager
def _submitting_alone(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            held = stack.enter_context(locked(folder / "submit.lock", BRIEF_SECONDS))
        except OSError as error:
            raise InputError(f"Cannot use the directory {folder}: {error.strerror}. Choose another.") from None
        if not held:
            raise InputError("Another process is submitting this study. Wait for it.")
        yield


class _Intercepted(BaseException):
    """Carries an array's work out of the code that would otherwise wait for it."""


class _Interceptor:
    """Stands in for a submitit executor, and runs nothing."""

    def map_array(self, task: Task, points: Sequence[Point]) -> NoReturn:
        raise _Intercepted(task, points)

    submit = map_array


def _missing_runs(study: Study) -> tuple[Task, Sequence[Point]] | None:
    """What `study.simulate` would hand to a cluster, or None if every run is stored."""
    interceptor: Any = _Interceptor()
    try:
        study.simulate(interceptor, progress=False)
    except _Intercepted as intercepted:
        return intercepted.args
    return None


@dataclass
class _Submission:
    """One call of `submit`: the jobs that are queued, old and new, and what to tell the user."""

    study: Study
    settings: SlurmSettings
    cluster: str
    executor: Any
    active: list[Job]
    lines: list[str]

    def _send(self, task: str, works: Sequence[Any], seeds: Sequence[int | None]) -> list[Job]:
        from submitit.core.utils import FailedJobError, FailedSubmissionError

        folder = _job_folder(self.study)
        try:
            sent = self.executor.submit_array(works)
        except (FailedJobError, FailedSubmissionError, OSError) as error:
            raise InputError(
                f"The jobs were refused: {str(error).strip()}\nCheck [slurm] in {self.study.path}."
            ) from None
        jobs = [Job(job.job_id, self.cluster, task, seed) for job, seed in zip(sent, seeds, strict=True)]
        replaced = {job.purpose for job in jobs}
        earlier = [job for job in read_jobs(folder) if job.purpose not in replaced]
        write_jobs(folder, [*earlier, *jobs])
        for job in jobs:  # Identifiers come round again.
            outcome_path(folder, job.identifier).unlink(missing_ok=True)
        self.active += jobs
        return jobs

    def simulate(self) -> list[Job]:
        """Queue the runs that are not stored, and return the jobs that make them."""
        from torchkoh.app.slurm.work import Simulating

        if jobs := [job for job in self.active if job.task == "simulate"]:
            self.lines.append(f"The simulator runs are already queued, as {_named(jobs)}.")
        elif missing := _missing_runs(self.study):
            if self.active:
                self.lines.append(f"The simulator runs are left to the queued calibration, {_named(self.active)}.")
                return []
            task, points = missing
            count = min(len(points), self.settings.array_size)
            if self.cluster == "local":  # Local jobs all start at once.
                count = min(count, max(1, available_cores() // self.settings.cpus))
            shares = [Simulating(task, points[share::count]) for share in range(count)]
            jobs = self._send("simulate", shares, [None] * count)
            self.lines.append(f"Submitted {len(points)} simulator run(s) as {_named(jobs)}.")
        else:
            self.lines.append("Every simulator run is already stored.")
        return jobs

    def calibrate(self, seeds: int) -> None:
        """Queue the calibrations that are neither finished nor queued, behind the runs that they need."""
        from torchkoh.app.slurm.work import Calibrating

        study, folders = self.study, calibration_folders(self.study, seeds, self.active)
        if calibrating := [job for job in self.active if job.task == "run"]:
            folders = {seed: path for seed, path in folders.items() if all(job.seed != seed for job in calibrating)}
            self.lines += [f"Already queued: {job.purpose}, as job {job.identifier}." for job in calibrating]
        if not folders:
            return
        if study.makes_runs:
            check_measurements(study)
        after = self.simulate() if study.makes_runs else []
        if not (study.makes_runs and self.active):
            check_calibration(study, folders)
        wanted = [seed for seed, path in folders.items() if not (path / RESULT).exists()]
        if not wanted:
            self.lines.append("The calibration has already finished. `torchkoh report` shows it.")
            return
        if after and self.cluster == "slurm":
            arrays = dict.fromkeys(job.identifier.partition("_")[0] for job in after)
            self.executor.update_parameters(dependency=":".join(["afterany", *arrays]))
        works = [Calibrating(study.path.absolute(), seed, after if self.cluster == "local" else ()) for seed in wanted]
        fresh = [folders[seed] for seed in wanted if not folders[seed].exists()]
        try:
            for path in fresh:
                path.mkdir()
            jobs = self._send("run", works, wanted)
        except BaseException:
            for path in fresh:
                with suppress(OSError):
                    path.rmdir()
            raise
        what = "the calibration" if seeds == 1 else f"{len(jobs)} of {seeds} seeds"
        self.lines.append(f"Submitted {what} as {_named(jobs)}{', to start after the runs' if after else ''}.")


def _wait(folder: Path, jobs: Sequence[Job], cluster: str) -> list[str]:
    started = time.monotonic()
    while queued(jobs):
        time.sleep(min(_LONGEST_PAUSE[cluster], 1 + (time.monotonic() - started) / 10))
    lines = _describe(folder, jobs, {})
    if not all(outcome(folder, job).startswith(FINISHED) for job in jobs):
        raise InputError("\n".join(["Not every job finished.", *lines]))
    return lines


def submit(study: Study, *, task: str = "run", seeds: int = 1, cluster: str = "slurm", wait: bool = False) -> list[str]:
    """Queue what a study still lacks, and return lines that say what was done.

    Args:
        study: One that was read from a file, which each job reads again.
        task: "simulate" queues the missing simulator runs as an array. "run" queues the calibration behind them.
        seeds: How many independent calibrations. Several go to `seed-N` folders, and the last to end merges them.
        cluster: "slurm", or "local" to try the same jobs on this machine.
        wait: Whether to return only when the jobs have ended.

    Raises:
        InputError: If the study cannot be run, Slurm is absent or refuses, or a job that was awaited did not finish.
    """
    require_choice("task", task, ("run", "simulate"))
    require_choice("cluster", cluster, ("slurm", "local"))
    require_flag("wait", wait)
    if (seeds := require_count("seeds", seeds)) > _MOST_SEEDS:
        raise InputError(f"seeds must be at most {_MOST_SEEDS}, not {seeds}.")
    if seeds > 1 and task == "simulate":
        raise InputError("Seeds are for calibrations, which share one set of simulator runs. Leave them out.")
    study = read_study(study.path)
    settings, folder = read_settings(study.slurm, study.path), _job_folder(study)
    executor = make_executor(settings, cluster, folder)
    with _submitting_alone(folder):
        active = list(queued(read_jobs(folder)))
        if others := [job for job in active if job.cluster != cluster]:
            raise InputError(f"This study has {_named(others)} on the cluster {others[0].cluster!r}. Wait or cancel.")
        submission = _Submission(study, settings, cluster, executor, active, [])
        if task == "simulate":
            submission.simulate()
        else:
            submission.calibrate(seeds)
    lines, jobs = submission.lines, submission.active
    if not jobs:
        return lines
    if not wait:
        return [*lines, f"Follow them with `torchkoh status`. The logs are in {folder}"]
    lines += _wait(folder, jobs, cluster)
    report = study.directory / "report.html"
    return [*lines, f"Report: {report}"] if task == "run" and report.exists() else lines


def _describe(folder: Path, jobs: Sequence[Job], states: dict[Job, str]) -> list[str]:
    groups: dict[tuple[str, str], list[Job]] = {}
    for job in jobs:
        groups.setdefault((job.purpose, states.get(job) or outcome(folder, job)), []).append(job)
    lines = []
    for (purpose, state), group in groups.items():
        lines.append(f"{purpose.capitalize()} ({_named(group)}): {state}")
        if not state.startswith(FINISHED) and (log := log_path(folder, group[0])).exists():
            lines.append(f"  Log: {log}")
    return lines


def job_status(study: Study) -> list[str]:
    """Lines on the latest jobs of the study; none if it was never submitted."""
    folder, notes = _job_folder(study), []
    jobs = read_jobs(folder)
    try:
        states = queued(jobs)
    except InputError as error:
        states = {job: "unknown" for job in jobs if not outcome_path(folder, job.identifier).exists()}
        notes = [str(error)] if states else []
    return [*_describe(folder, jobs, states), *notes]
