"""The `[slurm]` table of a study, and the submitit executor that it describes."""

import datetime
import math
import re
import shlex
import shutil
import sys
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from torchkoh.app.keys import Section
from torchkoh.errors import InputError, require_count

_WORD = r"\w[\w.,:@+/-]*"
_TEXTS = {
    "name": (_WORD, '"beam-2"'),
    "partition": (_WORD, '"short"'),
    "account": (_WORD, '"physics"'),
    "qos": (_WORD, '"normal"'),
    "constraint": (r"[\w.,:&|*()\[\]-]+", '"avx512&ib"'),
}
_LEAST_COUNTS = {"cpus": 1, "requeues": 0, "array_size": 1, "array_parallelism": 1}
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMEXPR_NUM_THREADS")
# A job is told to requeue a minute or more before its limit, so a shorter one would get nothing done.
_LEAST_MINUTES, _WARNING_SECONDS = 2, 60


@dataclass(frozen=True)
class SlurmSettings:
    """What each job asks for. The fields are the table's keys; `time` is in minutes."""

    name: str = "torchkoh"
    partition: str | None = None
    account: str | None = None
    qos: str | None = None
    constraint: str | None = None
    time: int = 60
    cpus: int = 1
    gpus: int | str = 0
    memory: str | None = None
    requeues: int = 10
    array_size: int = 100
    array_parallelism: int | None = None


def _text(what: str, value: object, pattern: str, example: str) -> str:
    if not isinstance(value, str) or not re.fullmatch(pattern, value):
        raise InputError(f"{what} must be text such as {example}, without spaces or quotes, not {value!r}.")
    return value


def _minutes(what: str, value: object) -> int:
    stated = str(value) if isinstance(value, int | str | datetime.time) else ""
    if clock := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,5}):([0-5]\d):([0-5]\d)", stated):
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        total = (days * 24 + hours) * 60 + minutes + math.ceil(seconds / 60)
    elif re.fullmatch(r"\d{1,7}", stated):
        total = int(stated)
    else:
        raise InputError(f'{what} must be whole minutes, "hours:mm:ss" or "days-hours:mm:ss", not {value!r}.')
    if total < _LEAST_MINUTES:
        raise InputError(f"{what} must be at least {_LEAST_MINUTES} minutes, not {value!r}.")
    return total


def _memory(what: str, value: object) -> str:
    size = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?([MGT])(?:I?B)?", value.upper()) if isinstance(value, str) else None
    if not size or not float(size[1]):
        raise InputError(f'{what} must be a size with its unit, such as "8G" or "500M", not {value!r}.')
    return f"{math.ceil(float(size[1]) * 1024 ** 'MGT'.index(size[2]))}M"


def _value(key: str, value: object) -> Any:
    if key in _TEXTS:
        return _text(key, value, *_TEXTS[key])
    if key in _LEAST_COUNTS:
        return require_count(key, value, _LEAST_COUNTS[key])
    if key == "gpus" and isinstance(value, str):
        return _text(key, value, r"\w[\w.-]*:[1-9]\d*", '"a100:1" (or else a number)')
    if key == "gpus":
        return require_count(key, value, 0)
    return _minutes(key, value) if key == "time" else _memory(key, value)


def read_settings(table: Mapping[str, Any], path: Path) -> SlurmSettings:
    """Check the `[slurm]` table of the study file at `path`."""
    section = Section(table, str(path), path.parent, "slurm")
    section.allow(field.name for field in fields(SlurmSettings))
    return SlurmSettings(**{key: section.get(key, _value) for key in table})


def _require_plain(path: Path) -> None:
    """Refuse what quoting cannot protect: line breaks, and what Slurm reads as a pattern or an escape."""
    if odd := [letter for letter in str(path) if letter in "%\\" or not letter.isprintable()]:
        raise InputError(f"Slurm cannot keep logs in {str(path)!r}, as it contains {odd[0]!r}. Rename the folder.")


def make_executor(settings: SlurmSettings, cluster: str, folder: Path) -> Any:
    """The submitit executor for `cluster`, with its scripts and logs in `folder`."""
    try:
        import submitit
    except ImportError:
        raise InputError("Submitting jobs needs the extra 'slurm': pip install 'torchkoh[slurm]'") from None
    _require_plain(folder)
    python = shlex.join(["env", *(f"{name}={settings.cpus}" for name in _THREAD_VARIABLES), sys.executable])
    executor: submitit.Executor
    if cluster == "local":
        executor = submitit.LocalExecutor(folder, settings.requeues, python=python)
        executor.update_parameters(
            timeout_min=settings.time,
            gpus_per_node=int(str(settings.gpus).rpartition(":")[2]),
            signal_delay_s=_WARNING_SECONDS,
            stderr_to_stdout=True,
        )
        return executor
    if missing := [command for command in ("sbatch", "squeue", "srun") if not shutil.which(command)]:
        raise InputError(
            f"Slurm is not here: there is no {missing[0]} on the PATH. Submit from a cluster's login node, "
            "or use `torchkoh run` on this machine."
        )
    # Python takes the batch shell's place, and "B:" warns it alone. Under srun the warning would kill simulators too.
    executor = submitit.SlurmExecutor(folder, settings.requeues, python=f"exec {python}")
    executor.update_parameters(
        job_name=settings.name,
        partition=settings.partition,
        account=settings.account,
        qos=settings.qos,
        constraint=settings.constraint,
        time=settings.time,
        ntasks_per_node=1,
        cpus_per_task=settings.cpus,
        gres=f"gpu:{settings.gpus}" if settings.gpus else None,
        array_parallelism=settings.array_parallelism or sys.maxsize,
        wckey=None,
        use_srun=False,
        stderr_to_stdout=True,
        additional_parameters={
            "signal": f"B:{submitit.JobEnvironment.USR_SIG}@{_WARNING_SECONDS}",
            "requeue": True,
            **({"mem": settings.memory} if settings.memory else {}),
        },
    )
    return executor
