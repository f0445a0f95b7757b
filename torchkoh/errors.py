"""The library's error and warning, and the checks of plain arguments that raise them."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable, Sequence
from typing import Any


class InputError(ValueError):
    """Something the user stated cannot be used. The message names the cause and the remedy."""


class CalibrationWarning(UserWarning):
    """A reason to doubt a result. The same text is kept in `Result.warnings`."""


def listing(names: Iterable[object], most: int = 12) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest if quoted else "none"


def suggestion(name: object, choices: Iterable[str]) -> str:
    """Return " Did you mean ...?" if one of the choices is close to the name."""
    close = difflib.get_close_matches(str(name), list(choices), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def is_number(value: object) -> bool:
    """Tell real numbers, numpy's included, from booleans and everything else."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def require_choice(what: str, value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{what} must be one of {listing(choices)}, not {value!r}.{suggestion(value, choices)}")
    return value


def require_finite(what: str, value: Any) -> float:
    if not is_number(value) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def require_positive(what: str, value: Any) -> float:
    if require_finite(what, value) <= 0:
        raise InputError(f"{what} must be above zero, not {value!r}.")
    return float(value)


def require_count(what: str, value: Any, least: int = 1) -> int:
    if not is_number(value) or not math.isfinite(value) or value != int(value) or value < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def require_seed(what: str, value: Any) -> int:
    return require_count(what, value, 0)


def require_flag(what: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{what} must be True or False, not {value!r}.")
    return value


def warn(notes: Iterable[object]) -> None:
    """Raise each note as a warning at the line that called a public method. It keeps the note as its argument."""
    for note in notes:
        warnings.warn(CalibrationWarning(note), stacklevel=3)


def alert(text: str) -> None:
    """Warn now, at the nearest line outside the library."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("torchkoh."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, CalibrationWarning, stacklevel=level)
