"""What the figures of predictions share: the measurements to show, and how points, limits and bands are drawn."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchkoh.analysis.residuals import residual_table
from torchkoh.arrays import Array
from torchkoh.inference.fit import Fit
from torchkoh.posterior.problem import Problem
from torchkoh.reporting.plots.scales import Abscissa, axis_label, make_logarithmic
from torchkoh.reporting.plots.sheet import GREY, remark, spaced
from torchkoh.reporting.plots.views import View, falling

MOST_OUTPUTS = 12
MOST_BARS = 200
SCORE = 1.96
"""Half the width of a Gaussian's 95% interval, in sds."""
_MOST_POINTS = 2000
_MOST_VERTICES = 20_000
_LIMITS = {-1: ("v", "below this limit"), 1: ("^", "above this limit")}


@dataclass(frozen=True)
class Output:
    """An output's place, its name and label, and its rows of the residual table: all, and those few enough to draw."""

    index: int
    name: str
    label: str
    logged: bool
    rows: pd.DataFrame

    @property
    def shown(self) -> pd.DataFrame:
        return self.rows.sample(_MOST_POINTS, random_state=0) if len(self.rows) > _MOST_POINTS else self.rows

    def within(self, rows: Array) -> "Output":
        return replace(self, rows=self.rows[self.rows["row"].isin(rows)])

    def users(self, values: Any) -> Array:
        """Calibrated values in the user's units. A difference of logarithms becomes a ratio."""
        with np.errstate(over="ignore"):
            return np.exp(np.asarray(values)) if self.logged else np.asarray(values)

    def scale(self, axes: Axes, which: str = "y") -> None:
        if self.logged:
            make_logarithmic(axes, which)


def outputs_in(problem: Problem, table: pd.DataFrame) -> list[Output]:
    places, logged = table.groupby("output").indices, problem.observation.logged
    return [
        Output(index, name, axis_label(problem, name), index in logged, table.iloc[places.get(name, [])])
        for index, name in enumerate(problem.model.outputs)
    ]


def all_outputs(fit: Fit) -> list[Output]:
    return outputs_in(fit.posterior.problem, residual_table(fit))


def sampling_note(outputs: list[Output]) -> str:
    thinned = any(len(output.rows) > _MOST_POINTS for output in outputs)
    return f"A random {_MOST_POINTS:,} of an output's measurements are drawn." if thinned else ""


def some_outputs(outputs: list[Output], most: int = MOST_OUTPUTS) -> tuple[list[Output], list[str]]:
    """The outputs that get a panel, and notes on what is left out."""
    kept = [outputs[index] for index in spaced(len(outputs), most)]
    note = f"{len(kept)} of {len(outputs)} outputs are shown, evenly spaced." * (len(kept) < len(outputs))
    return kept, [note, sampling_note(kept)]


def _branch(values: Array, reached: Array) -> Array:
    """The steps that end at some points, with gaps between the runs of them."""
    if not len(ends := np.flatnonzero(reached[1:]) + 1):
        return values[..., :0]
    runs = np.split(ends, np.flatnonzero(np.diff(ends) > 1) + 1)
    places = np.concatenate([np.r_[run[0] - 1, run, -1] for run in runs])
    return np.where(places < 0, np.nan, values[..., places])


def draw_band(
    axes: Axes,
    along: Array,
    band: Array,
    colour: str,
    name: str | None,
    style: str = "-",
    *,
    loops: bool = False,
    discrete: bool = False,
    alpha: float = 0.25,
    width: float = 1.5,
) -> None:
    """A line between the ends of its interval, (3, n). With no `style`, the name is the band's."""
    if discrete or not np.ptp(along):
        along, first = np.unique(along, return_index=True)
        ends = band[1:, first]
        axes.vlines(along, *ends, color=colour, alpha=alpha + 0.1, linewidth=7, label="" if style else name or "")
        if style:
            axes.plot(along, band[0, first], "_", color=colour, markersize=12, label=name, zorder=3)
        return
    kept = spaced(len(along), _MOST_VERTICES)
    parts = [(np.vstack([along, band])[:, kept], style, name)]
    if loops:
        whole, down = parts[0][0], falling(along[kept])
        parts = [(_branch(whole, ~down), style, name), (_branch(whole, down), style and "--", None)]
    for (x, mean, lower, upper), line, text in parts:
        if alpha:
            axes.fill_between(x, lower, upper, color=colour, alpha=alpha, linewidth=0, label=None if style else text)
        if style:
            axes.plot(x, mean, line, color=colour, linewidth=width, label=text, zorder=3)


def draw_points(
    axes: Axes,
    x: Array,
    y: Array,
    colour: str,
    name: str | None,
    marker: str = "o",
    *,
    sides: Any = None,
    hollow: Any = None,
    count: int | None = None,
    sideways: bool = False,
) -> None:
    """A limit is a hollow triangle that points to where the value lies. `count` is that of the panel's points."""
    size, alpha = (3.5, 0.9) if (count or len(x)) <= MOST_BARS else (2.0, 0.5)
    sides = np.zeros(len(x)) if sides is None else np.asarray(sides)
    hollow = np.zeros(len(x), bool) if hollow is None else hollow
    common: dict[str, Any] = {"color": colour, "alpha": alpha, "zorder": 2.5, "linestyle": "none"}
    outlined: dict[str, Any] = {**common, "markerfacecolor": "none", "markeredgewidth": 0.8}
    own = (sides == 0) & ~hollow
    axes.plot(x[own], y[own], marker=marker, markersize=size, markeredgewidth=0, label=name, **common)
    if (own := (sides == 0) & hollow).any():
        axes.plot(x[own], y[own], marker=marker, markersize=size, **outlined)
        axes.plot([], [], "o--", color=GREY, markerfacecolor="none", markersize=3.5, linewidth=1, label="falling")
    for side, (shape, text) in _LIMITS.items():
        if (own := sides == side).any():
            shape = {"v": "<", "^": ">"}[shape] if sideways else shape
            axes.plot(x[own], y[own], marker=shape, markersize=size + 2, label=text, **outlined)


def falling_rows(view: View, rows: Any) -> Array:
    """Which of some measured rows lie on a falling branch."""
    down = np.zeros(len(view.problem.dataset.inputs), bool)
    if view.loops and view.abscissa is not None:
        for series in view.series:
            down[series.rows] = falling(view.abscissa.values[series.rows])
    return down[np.asarray(rows)]


def draw_noise(axes: Axes, abscissa: Abscissa | None, along: Array, output: Output) -> None:
    """The level of no error, and the range that holds 95% of the noise, at the places of the rows that are shown."""
    order = along.argsort()
    x, reach = along[order], SCORE * output.shown["noise_sd"].to_numpy()[order]
    if len(x) and abscissa is not None and abscissa.kind == "text":
        x, reach = (x[:, None] + [-0.4, 0.4]).ravel(), reach.repeat(2)
    axes.fill_between(x, output.users(-reach), output.users(reach), color="0.91", label="95% of the noise")
    axes.axhline(float(output.users(0)), color=GREY, linewidth=0.8)
    output.scale(axes)


@contextmanager
def widening_by(axes: Axes, times: float) -> Iterator[None]:
    """What is drawn within may add at most so many times the vertical range at each end."""
    scaled = axes.yaxis.get_transform()
    low, high = scaled.transform(np.array(axes.get_ylim()))
    yield
    reach = times * (high - low)
    axes.set_ylim(
        *scaled.inverted().transform(scaled.transform(np.array(axes.get_ylim())).clip(low - reach, high + reach))
    )


def remark_on_failures(axes: Axes, predictions: Array) -> None:
    if failed := np.count_nonzero(~np.isfinite(predictions)):
        remark(axes, f"{failed:,} of {predictions.size:,} predictions are NaN")


def model_name(problem: Problem) -> str:
    return "model" if problem.surrogate is None else "surrogate"
