"""Inputs that are no numbers in the user's table, and the numbers that stand for them."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Coding:
    """Text is coded by its place among the `labels`. Dates and durations are seconds since the `origin`.

    Attributes:
        kind: "text", "date" or "duration".
        origin: Nanoseconds since 1970 for a date, and seconds for a duration.
        starts: The seconds from that to each group's first row, if each group has a clock of its own.
    """

    kind: str
    labels: tuple[str, ...] = ()
    origin: int | float = 0
    starts: tuple[float, ...] = ()

    def show(self, values: Any) -> NDArray[Any]:
        """The numbers as what they stand for."""
        if self.kind == "text":
            return np.array(self.labels)[np.rint(np.nan_to_num(values)).astype(int).clip(0, len(self.labels) - 1)]
        if self.kind == "date":
            return np.datetime64(int(self.origin), "ns") + _as_duration(np.asarray(values))
        return _as_duration(np.asarray(values) + self.origin)

    def __str__(self) -> str:
        if self.kind == "text":
            return "text"
        first = self.show(0.0)
        start = (
            str(np.datetime_as_string(first, "auto")).replace("T", " ") if self.kind == "date" else f"{self.origin:g} s"
        )
        return f"seconds since {start}"


def _as_duration(seconds: NDArray[Any]) -> NDArray[Any]:
    """To the microsecond, beyond which seconds over some years hold no digits."""
    return np.rint(seconds * 1e6).astype("timedelta64[us]").astype("timedelta64[ns]")


@dataclass(frozen=True)
class Adapted:
    """A function that takes vectors or text, behind a signature of numbers alone. It does not load torch."""

    function: Any
    vectors: dict[str, tuple[str, ...]]
    texts: dict[str, Coding]

    def __call__(self, **given: Any) -> Any:
        for name, elements in self.vectors.items():
            parts = [given.pop(element) for element in elements]
            given[name] = sys.modules["torch"].stack(parts) if hasattr(parts[0], "detach") else np.stack(parts)
        for name, coding in self.texts.items():
            codes = given[name]
            given[name] = coding.show(codes.detach().cpu().numpy() if hasattr(codes, "detach") else codes)
        return self.function(**given)
