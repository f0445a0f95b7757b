"""A run's directory: what it is a run of, its checkpoint, its result, and the lock that keeps others out."""

import math
import secrets
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from torchkoh.errors import InputError
from torchkoh.files import replacing
from torchkoh.inference.fit import Fit
from torchkoh.inference.session import Session
from torchkoh.locks import locked
from torchkoh.posterior.posterior import Posterior
from torchkoh.storage.archive import read_archive, write_archive
from torchkoh.storage.migrations import Kind
from torchkoh.storage.problems import as_it_was_run, describe_problem, difference
from torchkoh.storage.results import load_fit, require_known_format, save_fit
from torchkoh.storage.schema import FORMAT, from_records, to_records

RESULT, CHECKPOINT, STATEMENT, LOCK = "result.nc", "checkpoint.npz", "run.npz", "run.lock"
_LEAST_SECONDS_BETWEEN = 1.0
_MOST_TIME_SHARE = 0.03
_OVERWRITE = "Use another directory, or overwrite=True to start afresh."


def _write(path: Path, content: Mapping[str, Any]) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        write_archive(file, to_records({"format": FORMAT, **content}))


def _read(path: Path, kind: Kind, remedy: str) -> dict[str, Any]:
    try:
        version = (content := read_archive(path.read_bytes()))["format"]
        content = from_records(content, kind, version) if version <= FORMAT else {}
    except Exception as error:  # Damage can surface as nearly anything, in the zip or the JSON.
        raise InputError(f"{path} is damaged ({str(error)[:100]}). {remedy}") from None
    require_known_format(version, path)
    return content


class RunDirectory:
    """Holds the directory from its opening until `close`.

    Attributes:
        posterior: The one that was given, with the defaults and the surrogate's fit of any run that is resumed.
        seed: The one that was asked for, or else that of the run that the directory holds, or else a new one.
    """

    def __init__(self, path: Path, posterior: Posterior, settings: Mapping[str, Any], *, overwrite: bool) -> None:
        self.path, self.posterior = path, posterior
        self._notes: list[str] = []
        self._saved_at: float | None = None
        self._lock = ExitStack()
        try:
            held = self._lock.enter_context(locked(path / LOCK))
        except OSError as error:
            raise InputError(f"Cannot use the directory {path}: {error.strerror}. Choose another.") from None
        try:
            if not held:
                raise InputError(f"Another run is using the directory {path}. Wait for it, or use another directory.")
            self.seed = self._claim(settings, overwrite)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._lock.close()

    def _claim(self, settings: Mapping[str, Any], overwrite: bool) -> int:
        for name in (RESULT, CHECKPOINT, STATEMENT):
            for leftover in self.path.glob(f".{name}.*.partial"):
                leftover.unlink()
        if overwrite:
            if (self.path / RESULT).exists():
                (self.path / RESULT).replace(self.path / "result.previous.nc")
        elif (self.path / STATEMENT).exists():
            return self._check(_read(self.path / STATEMENT, "run", _OVERWRITE), settings)
        elif (self.path / RESULT).exists():
            raise InputError(f"{self.path} already holds a {RESULT}. {_OVERWRITE}")
        (self.path / CHECKPOINT).unlink(missing_ok=True)
        seed = secrets.randbits(32) if settings["seed"] is None else settings["seed"]
        statement = {"problem": describe_problem(self.posterior), "settings": {**settings, "seed": seed}}
        _write(self.path / STATEMENT, statement)
        return seed

    def _check(self, statement: Mapping[str, Any], settings: Mapping[str, Any]) -> int:
        held = "a finished result" if (self.path / RESULT).exists() else "an unfinished run"
        self.posterior = as_it_was_run(statement["problem"], self.posterior)
        if part := difference(statement["problem"], self.posterior):
            raise InputError(f"{self.path} holds {held} of another problem, which differs in its {part}. {_OVERWRITE}")
        for name, value in settings.items():
            if None not in (value, stored := statement["settings"][name]) and value != stored:
                raise InputError(f"{self.path} holds {held} with {name}={stored!r}, not {value!r}. {_OVERWRITE}")
        return int(statement["settings"]["seed"])

    def finished(self) -> Fit | None:
        """The stored result, if the run has already ended."""
        if not (self.path / RESULT).exists():
            return None
        problem = self.posterior.problem
        processes = {"surrogate": problem.surrogate, "discrepancy": problem.discrepancy}
        kernels = {name: own.kernel for name, own in processes.items() if own and not isinstance(own.kernel, str)}
        return load_fit(self.path / RESULT, problem.model, kernels or None, self.posterior.device)

    def attach(self, session: Session) -> None:
        """Resume the session from the checkpoint, if there is one, and write new ones from now on."""
        if (self.path / CHECKPOINT).exists():
            saved = _read(self.path / CHECKPOINT, "checkpoint", "Delete it to start this run again.")
            session._states, session.generator.bit_generator.state = saved["states"], saved["generator"]
            session._earlier_seconds = saved["seconds"]
            vars(session.density._tally).update(saved["tally"])
        self._committed = time.monotonic()
        self._due, session._save = self._committed + _LEAST_SECONDS_BETWEEN, self._save

    def _save(self, session: Session) -> None:
        now = time.monotonic()
        last_chance = session._seconds_left < 3 * (now - self._committed)
        if now >= self._due or (last_chance and self._due < math.inf):
            content: dict[str, Any] = {"states": session._states, "generator": session.generator.bit_generator.state}
            content |= {"tally": vars(session.density._tally), "seconds": session._seconds}
            try:
                _write(self.path / CHECKPOINT, content)
                self._saved_at = content["seconds"]
                self._due = now + max(_LEAST_SECONDS_BETWEEN, (time.monotonic() - now) / _MOST_TIME_SHARE)
            except InputError as error:
                self._notes, self._due = [f"A checkpoint was not written, and the last one stands. {error}"], now + 30
            except TypeError as error:
                self._notes, self._due = [f"This sampler's state cannot be checkpointed: {error}."], math.inf
        self._committed = time.monotonic()

    def finish(self, fit: Fit) -> list[str]:
        """Store the result of a run that came to its end. Return warnings about what is and is not kept."""
        if fit.settings["stopped"]:
            if self._saved_at is None:
                return [*self._notes, "The run reached no new checkpoint, so a run as short will get no further."]
            return [*self._notes, f"Running it again carries on from the checkpoint at {self._saved_at:.0f} s."]
        try:
            save_fit(fit, self.path / RESULT)
        except InputError as error:
            return [f"The result was not stored; save it elsewhere with result.save(path). {error}"]
        with suppress(OSError):
            (self.path / CHECKPOINT).unlink()
        return self._notes
