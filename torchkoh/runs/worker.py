"""What a worker does for one run: take its lock, look again, compute, and store. It does not import torch."""

import pickle
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchkoh.runs.outcomes import Outputs, Point, Run, SetupError, attempt, describe
from torchkoh.runs.store import Store, key_of

Runner = Callable[[Point, Path | None], Outputs]


def pack(runner: Runner, function: Any) -> tuple[bytes, ...]:
    """Pickle for workers, and again with the function's code for those that cannot import its module."""
    import cloudpickle

    try:
        packed = [cloudpickle.dumps(runner)]
    except Exception as error:
        raise SetupError(
            f"The model's function cannot be sent to another process ({describe(error)}). Open files and connections "
            "inside it, or pass executor=concurrent.futures.ThreadPoolExecutor(1)."
        ) from None
    name = getattr(function, "__module__", None) or ""
    own = name in sys.modules and not name.startswith(("torchkoh.", "__main__"))
    if own and name not in cloudpickle.list_registry_pickle_by_value():
        cloudpickle.register_pickle_by_value(sys.modules[name])
        try:
            with suppress(Exception):
                packed.append(cloudpickle.dumps(runner))
        finally:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])
    return tuple(packed)


def _unpack(packed: tuple[bytes, ...]) -> Runner:
    errors = []
    for version in packed:
        try:
            return pickle.loads(version)
        except Exception as error:
            errors.append(describe(error))
    raise SetupError(f"A worker cannot load the model's function ({errors[-1]}). Install what it needs there.")


@dataclass(frozen=True)
class Task:
    """Makes the runs of one call.

    Attributes:
        runner: Itself for threads, and otherwise pickled.
        owner: What the directory said of its model when the call began.
        token: Marks the runs that this call began.
        wait: Whether to wait for a run that another process is making. If not, the answer is None.
    """

    runner: Runner | tuple[bytes, ...]
    store: Store | None
    owner: Any
    token: str
    wait: bool = False

    def __call__(self, point: Point) -> Run | None:
        runner = _unpack(self.runner) if isinstance(self.runner, tuple) else self.runner
        store, key = self.store, key_of(point)
        if store is None or store.owner() is None:  # Without a shared file system, the caller stores the run.
            return _compute(runner, point, None)
        with store.holding(key, wait=self.wait) as held:
            with store.holding("model", wait=True):
                if store.owner() != self.owner:
                    raise SetupError(f"{store.path} now holds the runs of another model. Use another directory.")
                if (run := store.read(key)) or not held:
                    return run
                try:
                    store.marker(key).write_text(self.token)
                except OSError as error:
                    raise SetupError(f"Cannot write in {store.path}: {error.strerror}. Free some space.") from None
            store.write(run := _compute(runner, point, store.folder(key)))
            return run

    def began(self, point: Point) -> bool:
        """Whether a worker got as far as the user's code. Without a directory, it is taken to have."""
        if self.store is None:
            return True
        marker = self.store.marker(key_of(point))
        with suppress(OSError):
            return marker.read_text() == self.token
        return False


def _compute(runner: Runner, point: Point, folder: Path | None) -> Run:
    start = time.monotonic()
    outputs, error = attempt(lambda: runner(point, folder))
    return Run(point, outputs, None if error is None else describe(error), round(time.monotonic() - start, 3))
