"""What a worker process does with its share of a batch. It does not import torch."""

import os
import pickle
import signal
import sys
import warnings
from functools import lru_cache
from typing import Any

from numpy.typing import NDArray

from torchkoh.cores import leave_with
from torchkoh.model.calling import Outcome

_written: set[str] = set()
"""In a worker, the files that were opened for writing during its present share."""


def _note_write(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR) and not isinstance(arguments[0], int):
        path = os.path.abspath(os.fsdecode(arguments[0]))
        # The tempfile module reports its directory as the file that it opens.
        if path != os.devnull and "__pycache__" not in path and not os.path.isdir(path):
            _written.add(path)


def prepare(parent: int) -> None:
    """Leave Ctrl-C to the parent, end with it, and watch for files that calls might share."""
    signal.signal(signal.SIGINT, lambda *_: None)
    leave_with(parent)
    sys.addaudithook(_note_write)


@lru_cache(maxsize=1)
def _unpack(packed: bytes) -> Any:
    return pickle.loads(packed)


def evaluate(packed: bytes, inputs: NDArray[Any], sets: NDArray[Any]) -> tuple[Outcome, set[str]]:
    """Return the outcome, without its exception, which may not survive pickling, and the files written."""
    calls, filters = _unpack(packed)
    if warnings.filters != filters:
        warnings.resetwarnings()
        warnings.filters = list(filters)
    _written.clear()
    outcome = calls(inputs, sets)
    outcome.first_error = None
    return outcome, set(_written)
