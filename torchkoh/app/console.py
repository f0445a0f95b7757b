"""What the command says beside its results: warnings and errors, each once and in the terms of a study file."""

import sys
import warnings
from collections.abc import Iterable
from typing import Any

from torchkoh.app.python_file import place_in_model
from torchkoh.app.wording import for_study
from torchkoh.errors import CalibrationWarning, InputError
from torchkoh.findings import Finding


def is_alert(message: Warning | str) -> bool:
    """Whether it is a warning of ours that no verdict will give, such as that a run will take long."""
    return isinstance(message, CalibrationWarning) and not isinstance(message.args[0], Finding)


class Console:
    """Holds findings back until the command ends, since its verdict may give them. Alerts cannot wait.

    Attributes:
        interrupted: Whether a signal asked the command to stop.
    """

    def __init__(self) -> None:
        self.interrupted = False
        self._held: list[str] = []
        self._said: set[str] = set()

    def hold_warnings(self) -> None:
        """Call this inside `warnings.catch_warnings`."""

        def hold(message: Warning | str, *_: Any, **__: Any) -> None:
            if not is_alert(message):
                note = message.args[0] if isinstance(message, CalibrationWarning) else str(message)
                self._held.append(note.worded_for("study").text if isinstance(note, Finding) else note)
            elif str(message) not in self._said:
                self.tell(f"warning: {message}")
                self.said([str(message)])

        warnings.simplefilter("default", CalibrationWarning)
        warnings.showwarning = hold

    def said(self, texts: Iterable[str]) -> None:
        self._said.update(texts)

    def release_warnings(self) -> None:
        for text in dict.fromkeys(self._held):
            if text not in self._said:
                self.tell(f"warning: {text}")

    def tell(self, text: str) -> None:
        print(f"torchkoh: {for_study(text)}", file=sys.stderr)


def describe_failure(error: BaseException) -> str | None:
    """What to tell the user, or None if the fault is not theirs."""
    place = place_in_model(error)
    if isinstance(error, InputError):
        return f"{error} (Raised in {place}.)" if place else str(error)
    if place:
        return f"{place}: {type(error).__name__}: {error}. Correct the model."
    return f"{error.filename}: {error.strerror}." if isinstance(error, OSError) and error.filename else None
