"""The record of a study's submitted jobs, and what has become of each."""

import json
import os
import socket
import subprocess
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

from torchkoh.errors import InputError
from torchkoh.files import write_text

FINISHED = "finished"
_RECORD = "jobs.json"


@dataclass(frozen=True)
class Job:
    """A submitted job.

    Attributes:
        identifier: Slurm's, or the process id of a local job.
        task: "run" or "simulate".
        seed: Its seed, if it is one of several.
        host: Where it was submitted.
    """

    identifier: str
    cluster: str
    task: str
    seed: int | None = None
    host: str = field(default_factory=socket.gethostname)

    @property
    def purpose(self) -> str:
        if self.task == "simulate":
            return "simulator runs"
        return "calibration" if self.seed is None else f"seed {self.seed}"


def read_jobs(folder: Path) -> list[Job]:
    try:
        return [Job(**entry) for entry in json.loads((folder / _RECORD).read_bytes())["jobs"]]
    except FileNotFoundError:
        return []
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"Cannot read {folder / _RECORD} ({error}). Delete it once none of this study's jobs is queued."
        ) from None


def write_jobs(folder: Path, jobs: Sequence[Job]) -> None:
    write_text(folder / _RECORD, json.dumps({"jobs": [asdict(job) for job in jobs]}, indent=1))


def log_path(folder: Path, job: Job) -> Path:
    return folder / f"{job.identifier}_0_log.out"


def outcome_path(folder: Path, identifier: str) -> Path:
    """Where a job says how it ended. Slurm soon forgets that, unless it keeps accounts."""
    return folder / f"{identifier}_outcome.txt"


def outcome(folder: Path, job: Job) -> str:
    """How a job that has left the queue ended."""
    try:
        return outcome_path(folder, job.identifier).read_text(encoding="utf-8", errors="replace")
    except OSError:
        return "ended early (cancelled, killed or out of memory); submit again to resume"


def _ask(command: list[str], nothing_found: str | None = None) -> list[list[str]]:
    """The words of each line of an answer. A failure to get one must never pass for an empty queue."""
    # Settings such as SQUEUE_PARTITION would hide jobs.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        answer = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=120, env=environment)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise InputError(f"Cannot ask {command[0]} which jobs are queued: {error}. Try on a login node.") from None
    complaint = answer.stderr.strip()
    if answer.returncode and complaint and not (nothing_found and nothing_found in complaint):
        raise InputError(f"Cannot ask {command[0]} which jobs are queued: {complaint}. Try again later.")
    return [words for line in answer.stdout.splitlines() if (words := line.split())]


def _slurm_states(jobs: Sequence[Job]) -> dict[str, str]:
    arrays = ",".join(dict.fromkeys(job.identifier.partition("_")[0] for job in jobs))
    rows = _ask(["squeue", "--noheader", "--array", "--format=%i %T %r", f"--jobs={arrays}"], "Invalid job id")
    return {
        identifier: state.lower() + ("" if reason in ([], ["None"]) else f" ({' '.join(reason)})")
        for identifier, state, *reason in rows
    }


def _local_states(jobs: Sequence[Job]) -> dict[str, str]:
    here = [job.identifier for job in jobs if job.host == socket.gethostname()]
    rows = _ask(["ps", "-ww", "-o", "pid=", "-o", "args=", "-p", ",".join(here)]) if here else []
    return {words[0]: "running" for words in rows if "submitit.local._local" in words}


def queued(jobs: Sequence[Job]) -> dict[Job, str]:
    """The state of each job that is still waiting or running."""
    states: dict[Job, str] = {}
    for cluster, ask in (("slurm", _slurm_states), ("local", _local_states)):
        if own := [job for job in jobs if job.cluster == cluster]:
            found = ask(own)
            states |= {job: found[job.identifier] for job in own if job.identifier in found}
    return states
