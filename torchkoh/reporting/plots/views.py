"""The layout of measurements for drawing: what runs along the axis, and which rows share a curve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchkoh.arrays import Array
from torchkoh.data.scaling import distinct_rows, rows_by_group
from torchkoh.inference.fit import Fit, remembered
from torchkoh.model.codings import Coding
from torchkoh.model.memory import monotone_inputs
from torchkoh.posterior.posterior import Posterior
from torchkoh.posterior.prediction import Predictor
from torchkoh.posterior.problem import Problem
from torchkoh.reporting.plots.scales import Abscissa
from torchkoh.reporting.plots.sheet import spaced

Forecast = Callable[[Array], Array]
"""From points to figures (outputs, figures, points)."""

GRID = 120
_GRID_ROWS = 600
"""Up to so many measured inputs join a grid, which a long series would otherwise outrun."""
_SHORTEST_BRANCH = 5
"""An input that turns back more often than once in so many rows makes no loops that could be read."""
_DRAWS, _LEAST_DRAWS, _NUMBERS = 300, 80, 2**21
"""A band rests on fewer draws where they would make more than so many numbers, there or at the measured rows."""


@dataclass(frozen=True)
class Series:
    """The rows of one group, or those with the same text inputs, in the order in which their curve is drawn."""

    name: str
    rows: Array


@dataclass(frozen=True)
class Curve:
    """Figures (outputs, figures, n) at some places on the axis."""

    along: Array
    figures: Array


@dataclass(frozen=True)
class View:
    """Without an abscissa, several inputs vary, and predictions are set against measurements.

    Attributes:
        gridded: Whether curves may be predicted between the measured rows.
        loops: Whether a curve comes back along the axis.
    """

    problem: Problem
    series: list[Series]
    abscissa: Abscissa | None
    gridded: bool = False
    loops: bool = False

    @property
    def discrete(self) -> bool:
        return self.abscissa is not None and self.abscissa.kind == "text"

    def _grid(self, series: Series) -> tuple[Array, Array]:
        """Inputs along a series, and where some of its own rows stand among them."""
        assert self.abscissa is not None
        few = self.abscissa.values[series.rows[spaced(len(series.rows), _GRID_ROWS)]]
        values, places = np.unique(np.r_[few, self.abscissa.grid(series.rows, GRID)], return_inverse=True)
        inputs = np.tile(self.problem.dataset.inputs[series.rows[0]], (len(values), 1))
        inputs[:, self.abscissa.index] = values
        return inputs, places[: len(few)]

    def curves(self, forecast: Forecast, chosen: Sequence[Series], *, new: bool = False) -> list[Curve]:
        """One for each series, or with `new` for a group that was not measured and has that series' inputs."""
        problem, members = self.problem, self.problem.dataset.members
        if new and len(chosen) > 1:  # A new group has one history, so each needs its own call.
            return [self.curves(forecast, [series], new=True)[0] for series in chosen]
        if self.gridded:
            assert self.abscissa is not None
            grids = [self._grid(series)[0] for series in chosen]
            sizes = list(map(len, grids))
            groups = None if new else np.repeat([members[series.rows[0]] for series in chosen], sizes)
            parts = np.split(forecast(problem.locate(np.vstack(grids), groups)), np.cumsum(sizes)[:-1], axis=-1)
            places = [self.abscissa.place(grid[:, self.abscissa.index]) for grid in grids]
            return list(map(Curve, places, parts))
        rows = np.flatnonzero(np.isin(members, [members[series.rows[0]] for series in chosen]))
        figures = forecast(problem.locate(problem.dataset.inputs[rows]) if new else problem.points[rows])
        abscissa = self.abscissa or Abscissa.of_rows(problem)
        return [Curve(abscissa.at(own.rows), figures[..., rows.searchsorted(own.rows)]) for own in chosen]


def varying_inputs(inputs: Array) -> list[int]:
    return [int(index) for index in np.flatnonzero(np.ptp(inputs, axis=0))]


def _series(problem: Problem) -> tuple[list[str], list[Series]]:
    """Also return the columns that tell them apart. A history is never split."""
    model, dataset = problem.model, problem.dataset
    keys = {dataset.group: (dataset.labels, dataset.members)} if dataset.group else {}
    for name, coding in {} if model.history else model._texts.items():
        column = dataset.inputs[:, model.inputs.index(name)].astype(int)
        if len(distinct_rows(np.c_[dataset.members, column])[0]) > max(len(dataset.labels), 1):
            keys[name] = coding.labels, column
    codes = np.column_stack([dataset.members, *(column for _, column in keys.values())])
    return list(keys), [
        Series(", ".join(labels[column[rows[0]]] for labels, column in keys.values()), rows)
        for rows in rows_by_group(distinct_rows(codes)[1])
    ]


def _history_view(problem: Problem, series: list[Series], varying: list[int]) -> View:
    """Along an input that never turns back, or in loops along the only one, or else along the rows."""
    histories = [own for own in problem.dataset.histories if np.ptp(own, axis=0).any()]
    for strictly in (True, False) if histories else ():
        if (steady := np.all([monotone_inputs(own, strictly=strictly) for own in histories], axis=0)).any():
            return View(problem, series, Abscissa.of_input(problem, int(steady.argmax())))
    if len(varying) == 1 and (abscissa := Abscissa.of_input(problem, varying[0])).kind != "text":
        turns = sum(np.count_nonzero(np.diff(falling(abscissa.values[own.rows]))) for own in series)
        if _SHORTEST_BRANCH * turns <= len(abscissa.values):
            return View(problem, series, abscissa, loops=True)
    steps = np.zeros(len(problem.dataset.inputs))
    for own in series:
        steps[own.rows] = np.arange(1, len(own.rows) + 1)
    return View(problem, series, Abscissa("row of the history", steps))


def falling(along: Array) -> Array:
    """Which points were reached by a step down. A hold keeps the direction before it."""
    steps = np.diff(along, prepend=along[0])
    last = np.maximum.accumulate(np.where(steps != 0, np.arange(len(steps)), np.argmax(steps != 0)))
    return steps[last] < 0


def _takes_a_grid(view: View, posterior: Posterior, values: Array) -> bool:
    """Not if the function works only at the measured inputs, or depends on their spacing."""
    if view.problem.surrogate is not None:
        return True
    series = max(view.series, key=lambda own: len(own.rows))

    def forecast(points: Array) -> Array:
        return Predictor(posterior, values, points, "model").summary()[:1].swapaxes(0, 1)

    known = np.nan_to_num(view.curves(forecast, [series])[0].figures[..., spaced(len(series.rows), _GRID_ROWS)])
    try:
        again = replace(view, gridded=True).curves(forecast, [series])[0].figures[..., view._grid(series)[1]]
    except Exception:  # The user's function may raise anything at inputs that it was not written for.
        return False
    return bool((np.abs(np.nan_to_num(again) - known) <= 1e-3 * np.abs(known).max(-1, keepdims=True)).all())


def view_of(posterior: Posterior, values: Array) -> View:
    """The function is tried at these draws. A model with memory is only ever asked along its measured histories."""
    problem, inputs = posterior.problem, posterior.problem.dataset.inputs
    keys, series = _series(problem)
    varying = sorted({index for own in series for index in varying_inputs(inputs[own.rows])})
    if problem.model.history and len(series) < len(inputs):
        return _history_view(problem, series, varying)
    timed = [index for index in varying if problem.model.inputs[index] == problem.observation.along]
    if len(varying) == 1 or timed:
        abscissa = Abscissa.of_input(problem, (timed or varying)[0])
        series = [replace(own, rows=own.rows[abscissa.values[own.rows].argsort(kind="stable")]) for own in series]
        view = View(problem, series, abscissa)
        return replace(view, gridded=len(varying) == 1 and _takes_a_grid(view, posterior, values))
    if any(problem.model.inputs[index] not in problem.model._texts for index in varying_inputs(inputs)):
        return View(problem, series, None)
    if len(series) == 1:
        return View(problem, series, Abscissa.of_rows(problem))
    places = np.zeros(len(inputs))
    for place, own in enumerate(series):
        places[own.rows] = place
    names = Coding("text", tuple(own.name for own in series))
    return View(problem, series, Abscissa(", ".join(keys).replace("$", r"\$"), places, names))


@remembered
def posterior_view(fit: Fit) -> View:
    return view_of(fit.posterior, fit.thinned(2))


def affordable_draws(posterior: Posterior, points: Array) -> int:
    size = max(len(points), len(posterior.problem.points)) * len(posterior.problem.model.outputs)
    return int(np.clip(_NUMBERS // size, _LEAST_DRAWS, _DRAWS))


def bands_of(fit: Fit, component: str) -> Forecast:
    """The mean and the ends of the 95% interval."""

    def forecast(points: Array) -> Array:
        values = fit.thinned(affordable_draws(fit.posterior, points))
        return Predictor(fit.posterior, values, points, component).summary()[[0, 2, 3]].swapaxes(0, 1)

    return forecast
