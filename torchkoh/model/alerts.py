"""Warnings that cannot wait until a public method returns."""

import inspect
import warnings

from torchkoh.errors import CalibrationWarning


def alert(text: str) -> None:
    """Warn now, at the nearest line outside the library."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("torchkoh."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, CalibrationWarning, stacklevel=level)
