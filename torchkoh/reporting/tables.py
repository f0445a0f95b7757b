"""Tables of text that any format can lay out, and numbers rounded for them."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Section:
    """A table of text, with notes to go under it. One without a header is a list of names and values."""

    title: str
    explanation: str
    rows: list[list[str]]
    header: list[str] | None = None
    notes: list[str] = field(default_factory=list)


def cell(value: Any, digits: int = 3) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "–" if math.isnan(value) else f"{float(f'{value:.{digits}g}'):z.{max(digits, 6)}g}"
    return (", ".join(map(str, value)) if isinstance(value, tuple | list) else str(value)) or "–"


def rounded(value: float, uncertainty: float, least: int = 0) -> str:
    """To the place of the uncertainty's second digit, but with at least `least` digits of its own."""
    if not (math.isfinite(value) and 0 < uncertainty < math.inf):
        return cell(float(value), 6)
    place = int(f"{uncertainty:.1e}".split("e")[1]) - 1
    size = math.floor(math.log10(abs(value))) if value else place
    place = max(min(place, size - least + 1) if least else place, size - 14)
    if (value := round(float(value), -place)) and (max(size, place) > 6 or size < -4):
        return re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", f"{value:.{max(size - place, 0)}e}")
    return f"{value:z.{max(-place, 0)}f}" if value or place > -7 else "0"


def table(heading: str, explanation: str, frame: pd.DataFrame) -> Section:
    rows = [[cell(value) for value in row] for row in frame.itertuples(index=False)]
    return Section(heading, explanation, rows, [str(name).replace("_", " ") for name in frame])


def listed(heading: str, explanation: str, items: Mapping[str, Any]) -> Section:
    return Section(heading, explanation, [[name, cell(value, 6)] for name, value in items.items()])
