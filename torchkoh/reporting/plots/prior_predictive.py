"""What the priors alone expect, beside the measurements."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes

from torchkoh.analysis.questions import prior_predictor
from torchkoh.arrays import Array, as_array
from torchkoh.posterior.posterior import Posterior
from torchkoh.posterior.prediction import Predictor
from torchkoh.posterior.requests import Request
from torchkoh.reporting.plots import bands
from torchkoh.reporting.plots.sheet import GREY, INK, ORANGE, Sheet, grid, name_panel, spaced
from torchkoh.reporting.plots.views import Curve, View, affordable_draws, view_of

_EXAMPLES = 20
"""How many draws from the priors get a line, in all."""
_MOST_SERIES = 4
_BAND = "95% under the priors"
_REACH = 5
"""If a band meets the measurements, the view ends so many times their range beyond them, so that their shape shows."""


def _draw_curves(axes: Axes, view: View, curves: list[Curve]) -> None:
    alpha = 0.25 / (1 if view.discrete else len(curves))
    for place, curve in enumerate(curves):
        band = curve.figures[:3]
        bands.draw_band(
            axes, curve.along, band, ORANGE, _BAND, "", loops=view.loops, discrete=view.discrete, alpha=alpha
        )
        for line in () if view.discrete else curve.figures[3 + place :: len(curves)]:
            axes.plot(curve.along, line, color=GREY, linewidth=0.5, alpha=0.7, label="single draws")


def plot_prior_predictive(posterior: Posterior) -> Sheet:
    problem, dataset = posterior.problem, posterior.problem.dataset
    request = Request(problem.points, "process", None, [])
    prior, failures = prior_predictor(posterior, request, affordable_draws(posterior, problem.points))
    values = as_array(prior.values)

    def forecast(points: Array) -> Array:
        """A filler for the mean, the ends of the interval, and the means at a few draws."""
        whole, few = (
            Predictor(prior.posterior, own, points, "process", conditioned=False)
            for own in (values, values[:_EXAMPLES])
        )
        lines = problem.observation.to_users(torch.cat([mean for mean, _ in few.moments()], -1))
        return np.concatenate([whole.summary()[[2, 2, 3]], as_array(lines)]).swapaxes(0, 1)

    view, (columns, rows) = view_of(prior.posterior, values[:2]), dataset.cells
    abscissa, lined = view.abscissa, view.abscissa is not None and not view.discrete
    distinct = list({dataset.inputs[own.rows].tobytes(): own for own in view.series}.values())
    series = [distinct[index] for index in spaced(len(distinct), _MOST_SERIES)] if lined else view.series
    curves = view.curves(forecast, series)
    sides = 0 if dataset.sides is None else dataset.sides[rows, columns]
    table = {"row": rows, "output": np.array(problem.model.outputs)[columns], "measured": dataset.values, "side": sides}
    outputs, notes = bands.some_outputs(bands.outputs_in(problem, pd.DataFrame(table)))
    notes = [
        "The interval is that of the model and any discrepancy, without the noise. The data have no part in it.",
        f"It is drawn along {len(series)} of {len(distinct):,} series." * (len(series) < len(distinct)),
        *map(str, failures),
        *notes,
    ]
    sheet, panels = grid("What the priors expect", len(outputs), notes)
    for axes, output in zip(panels, outputs, strict=True):
        output.scale(axes)
        y, shown = output.users(output.shown["measured"]), output.shown["row"].to_numpy()
        x = y if abscissa is None else abscissa.at(shown)
        bands.draw_points(axes, x, y, INK, "measured", sides=output.shown["side"])
        lower, upper = np.hstack([curve.figures[output.index, 1:3] for curve in curves])
        meets = len(y) and (lower <= y.max()).any() and (upper >= y.min()).any()
        with bands.widening_by(axes, _REACH) if meets and (view.gridded or problem.model.history) else nullcontext():
            if abscissa is None:
                ends = np.empty((2, len(dataset.inputs)))
                for own, curve in zip(series, curves, strict=True):
                    ends[:, own.rows] = curve.figures[output.index, 1:3]
                axes.vlines(y, *ends[:, shown], color=ORANGE, alpha=0.5, linewidth=1.5, label=_BAND)
                output.scale(axes, "x")
            else:
                _draw_curves(axes, view, [Curve(own.along, own.figures[output.index]) for own in curves])
                abscissa.scale(axes)
        bands.remark_on_failures(axes, lower)
        name_panel(axes, x=f"measured {output.label}" if abscissa is None else abscissa.title, y=output.label)
    sheet.explain()
    return sheet
