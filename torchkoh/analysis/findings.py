"""A remark about a result, in words for someone with little statistics."""

from dataclasses import dataclass
from typing import Literal

Level = Literal["problem", "caution", "note"]


@dataclass(frozen=True)
class Finding:
    """One remark about a result, and how serious it is.

    Attributes:
        level: A "problem" means that the result is not to be trusted; a "caution", that it needs care.
        text: What was found, and what to do about it.
    """

    level: Level
    text: str
