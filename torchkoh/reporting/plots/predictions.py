"""The measurements against the model and the corrected prediction: all together, by group, and in the complex plane."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from torchkoh.arrays import Array
from torchkoh.inference.fit import Fit
from torchkoh.parameters.populations import Hierarchical
from torchkoh.posterior.problem import Problem
from torchkoh.reporting.plots import bands
from torchkoh.reporting.plots.bands import Output
from torchkoh.reporting.plots.errors import misfit
from torchkoh.reporting.plots.sheet import BLUE, COLOURS, GREY, INK, ORANGE, SAND, Sheet, grid, name_panel, spaced
from torchkoh.reporting.plots.text import as_typed, shortened
from torchkoh.reporting.plots.views import Curve, Series, View, bands_of, posterior_view, varying_inputs

MOST_CURVES = 30
_NEW = "a new group (95%)"


def _components(problem: Problem) -> list[tuple[str, str, str]]:
    """Each component to draw, with its colour and its name in the legend."""
    name = bands.model_name(problem)
    if problem.discrepancy is None:
        return [("model", BLUE, name)]
    return [("model", ORANGE, name), ("process", BLUE, f"{name} + discrepancy")]


def _has_population(view: View) -> bool:
    stated = view.problem.model.parameters.values()
    return view.abscissa is not None and any(isinstance(prior, Hierarchical) for prior in stated)


def _new_group(fit: Fit, view: View) -> list[Curve]:
    """Its band along the longest series, if that one's other inputs are those of all."""
    if not _has_population(view) or view.abscissa is None:
        return []
    inputs, members = view.problem.dataset.inputs, view.problem.dataset.members
    if set(varying_inputs(inputs)) - {view.abscissa.index}:
        return []
    along = view.abscissa.values
    longest = max(view.series, key=lambda own: np.abs(np.diff(along[own.rows])).sum())
    if view.gridded:
        longest = Series("", np.unique(along, return_index=True)[1])
    (curve,) = view.curves(bands_of(fit, "process"), [longest], new=True)
    return [Curve(np.array([-0.5, members.max() + 0.5]), curve.figures[..., [0, 0]]) if view.discrete else curve]


def _draw_new(axes: Axes, view: View, output: Output, curve: Curve) -> None:
    """Few groups leave a population very wide, so its band may only widen the view a little."""
    with bands.widening_by(axes, 0.5):
        bands.draw_band(axes, curve.along, curve.figures[output.index], SAND, _NEW, "", loops=view.loops, alpha=0.2)


@dataclass(frozen=True)
class _Drawing:
    """Some series with their curves, by component. One alone is drawn in detail, and several in a colour each."""

    view: View
    series: Sequence[Series]
    curves: dict[str, list[Curve]]

    @classmethod
    def of(cls, fit: Fit, series: Sequence[Series], *, detailed: bool) -> "_Drawing":
        view, problem = posterior_view(fit), fit.posterior.problem
        names = [name for name, _, _ in _components(problem)][0 if detailed else -1 :]
        names += ["observation"] * (detailed and not (problem.observation.by_row or view.loops or view.discrete))
        names = [] if view.abscissa is None else names
        return cls(view, series, {name: view.curves(bands_of(fit, name), series) for name in names})

    def only(self, place: int) -> "_Drawing":
        return _Drawing(self.view, [self.series[place]], {name: [own[place]] for name, own in self.curves.items()})

    @property
    def coloured(self) -> bool:
        return 1 < len(self.series) <= len(COLOURS) and not self.view.discrete

    def places(self, output: Output) -> Array:
        shown, abscissa = output.shown, self.view.abscissa
        return output.users(shown["measured"]) if abscissa is None else abscissa.at(shown["row"].to_numpy())

    def points(self, axes: Axes, output: Output, y: Array, name: str | None, colour: str = INK) -> None:
        x, rows, sides = self.places(output), output.shown["row"].to_numpy(), output.shown["side"].to_numpy()
        down, sideways = bands.falling_rows(self.view, rows), self.view.abscissa is None
        parts = [(np.ones(len(x), bool), colour, name)]
        if self.coloured:
            parts = [
                (np.isin(rows, own.rows), shade, name and " " + as_typed(shortened(own.name)))
                for own, shade in zip(self.series, COLOURS, strict=False)
            ]
        for own, shade, text in parts:
            bands.draw_points(
                axes, x[own], y[own], shade, text, sides=sides[own], hollow=down[own], count=len(x), sideways=sideways
            )

    def _against_measured(self, axes: Axes, output: Output) -> None:
        measured, shown = self.places(output), output.shown
        for component, colour, name in _components(self.view.problem)[-1 if self.coloured else 0 :]:
            mean, reach = shown[component].to_numpy(), bands.SCORE * shown[f"{component}_sd"].to_numpy()
            if len(mean) <= bands.MOST_BARS:
                ends = output.users([mean - reach, mean + reach])
                axes.vlines(measured, *ends, color=GREY if self.coloured else colour, linewidth=0.9, alpha=0.6)
            self.points(axes, output, output.users(mean), name, colour)
        if len(measured):
            ends = np.array([measured.min(), measured.max()])
            axes.plot(ends, ends, color=GREY, linewidth=1, label="perfect agreement")

    def _along(self, axes: Axes, output: Output) -> None:
        view, y = self.view, output.users(output.shown["measured"])
        self.points(axes, output, y, "measured")
        crowded = len(self.series) > len(COLOURS) and not view.discrete
        for component, colour, name in _components(view.problem):
            for place, curve in enumerate(self.curves.get(component, [])):
                bands.draw_band(
                    axes,
                    curve.along,
                    curve.figures[output.index],
                    COLOURS[place] if self.coloured else colour,
                    None if self.coloured else name,
                    "--" if colour == ORANGE and not view.loops else "-",
                    loops=view.loops,
                    discrete=view.discrete,
                    alpha=0 if crowded else 0.25,
                    width=0.5 if crowded else 1.5 if curve.along.size < 2000 and len(self.series) == 1 else 1,
                )
        for curve in self.curves.get("observation", []):
            ends = curve.figures[output.index, 1:].T
            axes.plot(curve.along, ends, ":", color=BLUE, linewidth=1, label="95% with noise")
        if view.problem.observation.by_row and len(y) <= bands.MOST_BARS:
            reach = bands.SCORE * output.shown["noise_sd"].to_numpy() * (output.shown["side"].to_numpy() == 0)
            ends = output.users(output.shown["measured"].to_numpy() + np.outer([-1, 1], reach))
            axes.vlines(self.places(output), *ends, color=GREY, linewidth=0.8)

    def panel(self, axes: Axes, output: Output, title: str = "") -> Axes:
        """Draw an output above a strip of its residuals, and return the upper part."""
        abscissa, strip = self.view.abscissa, axes.figure.strip_under(axes)  # type: ignore[union-attr]
        output.scale(axes)
        (self._against_measured if abscissa is None else self._along)(axes, output)
        bands.draw_noise(strip, abscissa, self.places(output), output)
        self.points(strip, output, output.users(output.shown["measured"] - output.shown["process"]), None)
        if abscissa is None:
            output.scale(strip, "x")
        else:
            abscissa.scale(strip)
        drawn = [curve.figures[output.index, 0] for curve in next(iter(self.curves.values()), [])]
        bands.remark_on_failures(axes, np.concatenate(drawn) if drawn else output.rows["model"].to_numpy())
        name_panel(axes, title, y=f"predicted {output.label}" if abscissa is None else output.label)
        across = f"measured {output.label}" if abscissa is None else abscissa.title
        name_panel(strip, x=across, y="ratio" if output.logged else "residual")
        return axes


def _notes(view: View, outputs: list[Output]) -> list[str]:
    logged = [output.logged for output in outputs]
    strip = " or, as a ratio, over it" if any(logged) else ""
    return [
        "Points are posterior means, and bars reach 1.96 sds each way, without the noise."
        if view.abscissa is None
        else "Lines are posterior means, and shaded bands are 95% intervals.",
        "The strip is each measurement " + ("over its prediction." if all(logged) else f"less its prediction{strip}."),
        "The history is drawn in the order of its rows." * view.loops,
    ]


def plot_fit(fit: Fit) -> Sheet:
    view, (outputs, notes) = posterior_view(fit), bands.some_outputs(bands.all_outputs(fit))
    count = len(view.series)
    series = view.series if view.discrete else [view.series[index] for index in spaced(count, MOST_CURVES)]
    drawing, new = _Drawing.of(fit, series, detailed=count == 1 or view.discrete), _new_group(fit, view)
    notes = [
        *_notes(view, outputs),
        f"{len(series)} of {count:,} curves are drawn." * (len(series) < count and view.abscissa is not None),
        "The lines include the discrepancy." * (drawing.coloured and view.problem.discrepancy is not None),
        *notes,
    ]
    sheet, panels = grid("Measurements and predictions", len(outputs), notes, tall=True)
    for axes, output in zip(panels, outputs, strict=True):
        drawing.panel(axes, output)
        for curve in new:
            _draw_new(axes, view, output, curve)
    sheet.explain()
    return sheet


def plot_groups(fit: Fit) -> Sheet:
    """If there is no room for all, the groups that fit worst are shown."""
    view, everything = posterior_view(fit), bands.all_outputs(fit)
    outputs, notes = bands.some_outputs(everything, 3)
    errors = [max(misfit(output.within(own.rows)) for output in outputs) for own in view.series]
    series = [view.series[index] for index in np.sort(np.argsort(errors)[-bands.MOST_OUTPUTS // len(outputs) :])]
    drawing = _Drawing.of(fit, series, detailed=True)
    banded = _has_population(view) and not view.discrete
    new = view.curves(bands_of(fit, "process"), series, new=True) if banded else []
    worst = f"The {len(series)} of {len(view.series):,} groups with the largest errors for their noise are shown."
    notes = [*_notes(view, outputs), worst * (len(series) < len(view.series)), notes[0]]
    columns = {1: None, 2: 4 if len(series) > 3 else 2, 3: 3}[len(outputs)]
    sheet, panels = grid("Each group", len(series) * len(outputs), notes, columns=columns, tall=True)
    for index, axes in enumerate(panels):
        place, output = index // len(outputs), outputs[index % len(outputs)]
        drawing.only(place).panel(axes, output.within(series[place].rows), as_typed(shortened(series[place].name)))
        if new:
            _draw_new(axes, view, output, new[place])
    sheet.explain()
    return sheet


def plot_nyquist(fit: Fit) -> Sheet:
    """The imaginary axis is turned over where most of the values are negative, as is usual for an impedance."""
    problem, view, outputs = fit.posterior.problem, posterior_view(fit), bands.all_outputs(fit)
    series = [view.series[index] for index in spaced(len(view.series), len(COLOURS))]
    component, _, name = _components(problem)[-1]
    curves, pairs = view.curves(bands_of(fit, component), series), problem.observation.pairs[: bands.MOST_OUTPUTS]
    notes = [
        "Predictions are posterior means. Both axes have the same scale.",
        f"{len(series)} of {len(view.series):,} curves are drawn." * (len(series) < len(view.series)),
    ]
    sheet, panels = grid("Nyquist plot", len(pairs), notes)
    for axes, (real, imaginary) in zip(panels, pairs, strict=True):
        x, y = problem.measured[:, [real, imaginary]].T
        sign = -1 if (y < 0).sum() > (y > 0).sum() else 1
        for own, curve, colour in zip(series, curves, COLOURS, strict=False):
            alone, rows = len(series) == 1, own.rows[spaced(len(own.rows), 2000)]
            text = "measured" if alone else " " + as_typed(shortened(own.name))
            bands.draw_points(axes, x[rows], sign * y[rows], INK if alone else colour, text)
            style = "x" if view.abscissa is None or not np.ptp(curve.figures[real, 0]) else "-"
            line = curve.figures[real, 0], sign * curve.figures[imaginary, 0]
            axes.plot(*line, style, color=colour, linewidth=1.3, label=name if alone else None)
        axes.set_aspect("equal", adjustable="datalim")
        name_panel(axes, x=outputs[real].label, y="−" * (sign < 0) + outputs[imaginary].label)
    sheet.explain()
    return sheet
