"""Names and numbers as they are shown on a figure."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import Formatter

from torchkoh.model.definition import Model
from torchkoh.reporting.unknowns import split_unit


def as_typed(text: object) -> str:
    """Keep matplotlib from reading text as LaTeX."""
    return str(text).replace("$", r"\$")


def shortened(text: str, most: int = 28) -> str:
    """Labels often differ only at their ends, so the middle goes."""
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"


@lru_cache(maxsize=1024)
def _renders(text: str) -> bool:
    if not (dollars := text.count("$") - text.count(r"\$")):
        return True
    try:
        for line in text.split("\n"):
            MathTextParser("path").parse(line)
    except (ValueError, RecursionError):
        return False
    return dollars % 2 == 0


def label(model: Model, name: str) -> str:
    """The label of a name, or the name as typed. The names within the brackets of `noise.sd[area]` count too."""
    if name in model.labels:
        return model.labels[name] if _renders(model.labels[name]) else as_typed(model.labels[name])
    for varying in model._varying:
        if varying in model.labels and name.startswith((f"{varying}.", f"{varying}[")):
            (symbol, unit), rest = split_unit(label(model, varying)), name.removeprefix(varying)
            logged = rest.startswith(".") and getattr(model.parameters[varying], "log", False)
            return symbol + as_typed(rest) + (" (of ln)" if logged else f" ({unit})" if unit else "")
    stated = name in (*model.parameters, *model.inputs, *model.outputs)
    if stated or not (match := re.fullmatch(r"([\w.]+)\[(.+)\]", name)):
        return as_typed(name)
    parts = [match[2]] if match[2] in model.labels else match[2].split(",")
    joined = f"{label(model, match[1])}[{','.join(label(model, part) for part in parts)}]"
    return joined if _renders(joined) else as_typed(name)


def length(text: str) -> int:
    """Roughly how many characters wide a label is once it is drawn."""
    return len(re.sub(r"(?<!\\)\$(.+?)\$", lambda math: re.sub(r"\\[a-zA-Z]+|[{}^_]+", "x", math[1]), text))


def size_to_fit(text: str, inches: float, largest: float = 9.5) -> float:
    """The font size at which a label fits a width."""
    return float(np.clip(125 * inches / max(length(text), 1), 5, largest))


def number(value: float, digits: int = 3) -> str:
    """A number in few characters."""
    text = f"{float(f'{value:.{digits}g}') + 0:.{max(digits, 5)}g}"
    return re.sub(r"e\+?(-?)0*", r"e\1", text).replace("-", "−")


def digits_to_resolve(values: Sequence[float], step: float) -> int:
    """The significant digits that show a difference of `step` between such values."""
    largest = max(map(abs, values), default=0)
    if not (0 < step < math.inf and 0 < largest < math.inf):
        return 4
    return int(np.clip(math.floor(math.log10(largest)) - math.floor(math.log10(step)) + 2, 2, 15))


class WholeNumbers(Formatter):
    """Ticks that each carry their whole value, with no offset or factor in a corner to overlook."""

    def __init__(self, *, evenly: bool = True) -> None:
        self._evenly = evenly

    def __call__(self, x: float, pos: int | None = None) -> str:
        return number(x, 6)

    def format_ticks(self, values: list[float]) -> list[str]:
        if not self._evenly:
            return [number(value, 6) for value in values]
        step = float(np.abs(np.diff(values)).min()) if len(values) > 1 else 0.0
        digits = digits_to_resolve(values, step)
        return [number(0 if abs(value) < 1e-6 * step else value, digits) for value in values]
