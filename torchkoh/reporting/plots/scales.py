"""Axes that show values as the user wrote them: with units, as dates or text, and on logarithmic scales."""

from dataclasses import dataclass

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import Locator, LogLocator, MaxNLocator, NullLocator

from torchkoh.arrays import Array
from torchkoh.model.codings import Coding
from torchkoh.posterior.problem import Problem
from torchkoh.reporting.plots.sheet import spaced
from torchkoh.reporting.plots.text import WholeNumbers, as_typed, label, shortened
from torchkoh.reporting.unknowns import split_unit

_DURATIONS = {"d": 86400.0, "h": 3600.0, "min": 60.0, "s": 1.0}


def axis_label(problem: Problem, name: str) -> str:
    """With the unit of the column's header, unless the label has one."""
    text, unit = label(problem.model, name), problem.source.units.get(name)
    return f"{text} ({as_typed(unit)})" if unit and not split_unit(text)[1] else text


def spans_decades(values: Array) -> bool:
    """Whether most values would crowd one end of a linear axis."""
    return bool(0 < 75 * values.min() < values.max() and np.median(values) < values.max() / 15)


class _RoundLogTicks(Locator):
    """Round values on a logarithmic axis, also if it spans less than a decade."""

    def __init__(self, most: int) -> None:
        self._most = most

    def __call__(self) -> list[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        decades = np.log10(high) - np.log10(max(low, 1e-300))
        steps = [1, 2, 5] if 3 * decades < self._most else [1, 3] if 2 * decades < self._most else [1]
        locator = (
            MaxNLocator(self._most - 1, steps=[1, 2, 5, 10])
            if decades < 0.8
            else LogLocator(subs=steps, numticks=self._most + 1)
        )
        return [value for value in locator.tick_values(max(low, 1e-300), high) if low <= value <= high]


def make_logarithmic(axes: Axes, which: str) -> None:
    axes.set(**{f"{which}scale": "log"})
    axis: Axis = getattr(axes, f"{which}axis")
    inches = (axes.bbox.width / 1.5 if which == "x" else axes.bbox.height) / axes.figure.dpi
    axis.set_major_locator(_RoundLogTicks(int(np.clip(inches / 0.25, 3, 8))))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(WholeNumbers(evenly=False))


@dataclass(frozen=True)
class Abscissa:
    """What runs along a horizontal axis.

    Attributes:
        values: One for each measured row, as the model's numbers.
        index: Which input it is, if it is one.
    """

    name: str
    values: Array
    coding: Coding | None = None
    index: int | None = None

    @classmethod
    def of_input(cls, problem: Problem, index: int) -> "Abscissa":
        name = problem.model.inputs[index]
        coding = problem.model._codings.get(name)
        text = axis_label(problem, name) if coding is None else label(problem.model, name)
        return cls(text, problem.dataset.inputs[:, index], coding, index)

    @classmethod
    def of_rows(cls, problem: Problem) -> "Abscissa":
        return cls("measurement", np.arange(1.0, len(problem.dataset.inputs) + 1))

    @property
    def kind(self) -> str:
        return "number" if self.coding is None else self.coding.kind

    @property
    def logarithmic(self) -> bool:
        return self.coding is None and spans_decades(self.values)

    @property
    def _time_unit(self) -> str:
        return next((unit for unit, seconds in _DURATIONS.items() if np.ptp(self.values) >= 3 * seconds), "s")

    @property
    def title(self) -> str:
        return f"{split_unit(self.name)[0]} ({self._time_unit})" if self.kind == "duration" else self.name

    def place(self, values: Array) -> Array:
        """Where some of the model's numbers stand on the axis."""
        if self.coding is None or self.kind == "text":
            return values
        if self.kind == "date":
            return dates.date2num(self.coding.show(values))
        return (values + self.coding.origin) / _DURATIONS[self._time_unit]

    def at(self, rows: Array) -> Array:
        return self.place(self.values[rows])

    def grid(self, rows: Array | slice, count: int) -> Array:
        """Values that span those of some rows."""
        values = self.values[rows]
        if self.kind == "text":
            return np.unique(values)
        return (np.geomspace if self.logarithmic else np.linspace)(values.min(), values.max(), count)

    def scale(self, axes: Axes) -> None:
        inches = axes.bbox.width / axes.figure.dpi
        if self.coding is not None and self.kind == "text":
            names = [shortened(own, 12) for own in self.coding.labels]
            kept = spaced(len(names), max(int(inches / (0.07 * max(map(len, names)) + 0.1)), 2))
            axes.set_xticks(kept, [as_typed(names[index]) for index in kept], usetex=False)
            axes.set_xlim(-0.5, len(names) - 0.5)
        elif self.kind == "date":
            locator = dates.AutoDateLocator(minticks=2 + (inches > 4), maxticks=max(int(inches / 0.6), 6))
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
            axes.xaxis.get_offset_text().set_fontsize(8)
        elif self.logarithmic:
            make_logarithmic(axes, "x")
        elif self.coding is None and (self.values == self.values.round()).all():
            axes.locator_params(axis="x", integer=True)
