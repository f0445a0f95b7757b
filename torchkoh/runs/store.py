"""A directory of runs, each in a file of its own, which any number of processes may fill at once."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from torchkoh.errors import InputError
from torchkoh.files import as_path, write_text
from torchkoh.locks import BRIEF_SECONDS, locked
from torchkoh.runs.identity import difference, identify
from torchkoh.runs.outcomes import Outputs, Point, Run, RunInterruptedError, SetupError, curve_length

if TYPE_CHECKING:
    from torchkoh.model.definition import Model

FORMAT = 1
MODEL, TABLE = "model.json", "runs.csv"
Content = TypeVar("Content")
_WAIT_IN_RUNS, _LEAST_WAIT_SECONDS = 10, 3600.0
"""Another process's run is awaited for so many times the longest stored one, and for at least so long."""


def _exact(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(map(_exact, value))
    return {"text": value} if isinstance(value, str) else (float(value) + 0.0).hex()


def key_of(point: Point) -> str:
    """Name a run by its exact values, in whatever order. Stored runs are found by this, so it can never change."""
    text = json.dumps(sorted((name, _exact(value)) for name, value in point.items()))
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def _read(path: Path, build: Callable[[Any], Content], remedy: str) -> Content | None:
    try:
        content = json.loads(path.read_bytes())
        if content["format"] <= FORMAT:
            return build(content)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise SetupError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise SetupError(f"{path} is damaged, or was not written by torchkoh. {remedy}") from None
    raise SetupError(f"{path} has format {content['format']}, from a newer torchkoh. Upgrade torchkoh to read it.")


def _write(path: Path, content: Mapping[str, Any]) -> None:
    try:
        write_text(path, json.dumps({"format": FORMAT, **content}, indent=1, allow_nan=False) + "\n")
    except InputError as error:
        raise SetupError(str(error)) from None


def _as_run(content: Any, key: str) -> Run:
    point = {name: tuple(value) if isinstance(value, list) else value for name, value in content["point"].items()}
    rows = curve_length(point)
    outputs: Outputs = {
        name: [None if own is None else float(own) for own in value] if rows else float(value)
        for name, value in content["outputs"].items()
    }
    if rows and any(len(value) != rows for value in outputs.values()):
        raise ValueError(key)
    if key_of(point) != key or not (isinstance(content["cause"], str) or (content["cause"] is None and outputs)):
        raise ValueError(key)
    return Run(point, outputs, content["cause"], content["seconds"])


@dataclass(frozen=True)
class Store:
    path: Path

    def _record(self, key: str) -> Path:
        return self.path / "records" / f"{key}.json"

    def folder(self, key: str) -> Path:
        """Where an external program makes this run."""
        return self.path / "work" / key

    def marker(self, key: str) -> Path:
        """Says which call began the run, from then until it is stored."""
        return self.path / "locks" / f"{key}.started"

    @contextmanager
    def holding(self, key: str, *, wait: bool) -> Iterator[bool]:
        """Yield whether the run, or the "model", is this process's alone. A wait that is in vain raises."""
        path = self.path / "locks" / f"{key}.lock"
        with ExitStack() as stack:
            try:
                held = stack.enter_context(locked(path))
                if (
                    wait
                    and not held
                    and not (held := stack.enter_context(locked(path, seconds := self._patience(key))))
                ):
                    raise (SetupError if key == "model" else RunInterruptedError)(
                        f"Another process has held {path} for over {seconds / 60:.0f} minutes. Wait for it, or end it."
                    )
            except (OSError, NotImplementedError) as error:
                raise SetupError(f"Cannot use the directory {self.path}: {error}. Choose another.") from None
            yield held

    def _patience(self, key: str) -> float:
        if key == "model":
            return BRIEF_SECONDS
        longest = max((run.seconds or 0 for run in map(self.read, self.keys()) if run), default=0)
        return max(_LEAST_WAIT_SECONDS, _WAIT_IN_RUNS * longest)

    def check(self, model: "Model") -> None:
        current = identify(model)
        part = _read(self.path / MODEL, lambda stored: difference(stored, current), "Use another directory.")
        if part:
            keep = f" If the change leaves the stored results right, delete {MODEL} there." * (part == "function")
            raise InputError(
                f"{self.path} holds the runs of another model, which differs in its {part}. "
                f"Use another directory.{keep}"
            )

    def claim(self, model: "Model") -> None:
        """Make the directory this model's, unless it holds another's runs or a table that would be overwritten."""
        if (self.path / TABLE).exists() and not (self.path / "locks").exists() and not self.keys():
            raise InputError(f"{self.path} holds a {TABLE} that would be overwritten. Use another directory.")
        with self.holding("model", wait=True):
            if self.keys() or any(self._in_progress(path.stem) for path in self.path.glob("locks/*.started")):
                self.check(model)
                if (self.path / MODEL).exists():
                    return
            elif (self.path / MODEL).exists():
                _read(self.path / MODEL, lambda stored: stored["function"], "Use another directory.")
            _write(self.path / MODEL, identify(model))

    def _in_progress(self, key: str) -> bool:
        with self.holding(key, wait=False) as held:
            return not held

    def owner(self) -> Any:
        """What the directory says of its model, or None where it cannot be seen."""
        return _read(self.path / MODEL, dict, "Use another directory.")

    def keys(self) -> list[str]:
        return sorted(path.stem for path in self.path.glob("records/[0-9a-f]*.json"))

    def read(self, key: str) -> Run | None:
        return _read(self._record(key), lambda content: _as_run(content, key), "Delete it to make that run again.")

    def write(self, run: Run) -> None:
        """Store a run whose lock is held."""
        key = key_of(run.point)
        _write(self._record(key), asdict(run))
        with suppress(OSError):
            self.marker(key).unlink()

    def keep(self, run: Run) -> Run | None:
        """Store a run unless it is there or in progress, and return what is stored."""
        key = key_of(run.point)
        with self.holding(key, wait=False) as held:
            if held and self.read(key) is None:
                self.write(run)
        return self.read(key)

    def forget_failure(self, key: str) -> None:
        with self.holding(key, wait=False) as held:
            if held and (run := self.read(key)) and run.cause is not None:
                self._record(key).unlink()


def open_store(directory: Any) -> Store:
    path = as_path("directory", directory).absolute()
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file. Give a directory for the runs.")
    return Store(path)


def run_status(directory: Any) -> dict[str, Any]:
    """Count the "finished" and the "failed" runs in a directory, and list the "causes", one for each failure."""
    store = open_store(directory)
    runs = list(filter(None, map(store.read, store.keys())))
    causes = [run.cause for run in runs if run.cause is not None]
    return {"finished": len(runs) - len(causes), "failed": len(causes), "causes": causes}
