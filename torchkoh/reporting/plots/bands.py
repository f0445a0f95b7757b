"""What the figures of predictions share: the measurements to show, and bands along an input."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchkoh.analysis.residuals import residual_table
from torchkoh.arrays import Array
from torchkoh.inference.fit import Fit, remembered
from torchkoh.posterior.prediction import Predictor
from torchkoh.reporting.plots.sheet import remark, spaced

MOST_OUTPUTS = 12
MOST_BARS = 200
SCORE = 1.96
"""Half the width of a Gaussian's 95% interval, in sds."""
_MOST_POINTS = 2000
_DRAWS = 300


@dataclass(frozen=True)
class Output:
    """An output's place, its name and its rows of the residual table: all, and those few enough to draw."""

    index: int
    name: str
    rows: pd.DataFrame
    shown: pd.DataFrame


def all_outputs(fit: Fit) -> list[Output]:
    table, found = residual_table(fit), []
    places = table.groupby("output").indices
    for index, name in enumerate(fit.posterior.problem.model.outputs):
        rows = table.iloc[places.get(name, [])]
        shown = rows.sample(_MOST_POINTS, random_state=0) if len(rows) > _MOST_POINTS else rows
        found.append(Output(index, name, rows, shown))
    return found


def sampling_note(outputs: list[Output]) -> str:
    thinned = any(len(output.shown) < len(output.rows) for output in outputs)
    return f"A random {_MOST_POINTS:,} of an output's measurements are drawn." if thinned else ""


def some_outputs(fit: Fit) -> tuple[list[Output], list[str]]:
    """The outputs that get a panel, and notes on what is left out."""
    outputs = all_outputs(fit)
    kept = [outputs[index] for index in spaced(len(outputs), MOST_OUTPUTS)]
    note = f"{len(kept)} of {len(outputs)} outputs are shown, evenly spaced." * (len(kept) < len(outputs))
    return kept, [note, sampling_note(kept)]


def varying_inputs(fit: Fit) -> list[int]:
    return [int(index) for index in np.flatnonzero(np.ptp(fit.posterior.problem.dataset.inputs, axis=0))]


def predict(fit: Fit, inputs: Array, component: str, draws: int = _DRAWS) -> Array:
    """The mean and the ends of the 95% interval, (outputs, 3, n)."""
    return Predictor(fit.posterior, fit.thinned(draws), inputs, component).summary()[[0, 2, 3]].swapaxes(0, 1)


def line_along(fit: Fit, index: int, count: int) -> Array:
    """Inputs that span the measured range of one, with the others at their medians."""
    measured = fit.posterior.problem.dataset.inputs
    line = np.tile(np.median(measured, axis=0), (count, 1))
    spacing = np.geomspace if spans_decades(measured[:, index]) else np.linspace
    line[:, index] = spacing(measured[:, index].min(), measured[:, index].max(), count)
    return line


def spans_decades(values: Array) -> bool:
    """Whether most values would crowd one end of a linear axis."""
    return bool(0 < 75 * values.min() < values.max() and np.median(values) < values.max() / 15)


@remembered
def curve_inputs(fit: Fit) -> Array:
    """Where to draw the model along its only varying input.

    That is a fine grid, unless the function works only at the measured inputs or depends on their spacing.
    """
    measured, (index,) = fit.posterior.problem.dataset.inputs, varying_inputs(fit)
    line = line_along(fit, index, 120)
    few = measured[spaced(len(measured), 80)]
    line, places = np.unique(np.vstack([few, line]), axis=0, return_inverse=True)
    if fit.posterior.problem.surrogate is not None:
        return line
    known = predict(fit, measured, "model", 2)[:, 0, spaced(len(measured), 80)]
    try:
        again = predict(fit, line, "model", 2)[:, 0, places.ravel()[: len(few)]]
    except Exception:  # The user's function may raise anything at inputs that it was not written for.
        return measured
    size = np.abs(np.nan_to_num(known)).max(1, keepdims=True)
    return measured if (np.abs(np.nan_to_num(again) - np.nan_to_num(known)) > 1e-3 * size).any() else line


def draw_band(axes: Axes, along: Array, band: Array, colour: str, name: str, style: str = "-") -> None:
    axes.fill_between(along, band[1], band[2], color=colour, alpha=0.25, linewidth=0)
    axes.plot(along, band[0], style, color=colour, linewidth=1.5, label=name, zorder=3)


def draw_points(axes: Axes, x: Array, y: Array, colour: str, name: str, marker: str = "o") -> None:
    size, alpha = (3.5, 0.9) if len(x) <= MOST_BARS else (1.8, 0.4)
    axes.plot(x, y, marker, color=colour, markersize=size, alpha=alpha, markeredgewidth=0, label=name, zorder=2.5)


def scale_along(axes: Axes, places: Array) -> None:
    """Suit the horizontal axis to an input's measured values."""
    if spans_decades(places):
        axes.set_xscale("log")
    elif (places == places.round()).all():
        axes.locator_params(axis="x", integer=True)


def remark_on_failures(axes: Axes, predictions: Array) -> None:
    if failed := np.count_nonzero(~np.isfinite(predictions)):
        remark(axes, f"{failed:,} of {predictions.size:,} predictions are NaN")


def model_name(fit: Fit) -> str:
    return "model" if fit.posterior.problem.surrogate is None else "surrogate"
