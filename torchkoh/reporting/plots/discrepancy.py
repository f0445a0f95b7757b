"""The discrepancy along each input, or along the history of a model with memory."""

import numpy as np

from torchkoh.inference.fit import Fit
from torchkoh.reporting.plots import bands
from torchkoh.reporting.plots.scales import Abscissa
from torchkoh.reporting.plots.sheet import COLOURS, GREEN, GREY, INK, Sheet, grid, name_panel, spaced
from torchkoh.reporting.plots.text import label
from torchkoh.reporting.plots.views import GRID, Curve, bands_of, posterior_view, varying_inputs

_MOST_STEPS = 1000


def _sweeps(fit: Fit) -> list[tuple[Abscissa, list[Curve]]]:
    """Each input that varies, with the others at their medians. Along a history they are as they were measured."""
    problem, forecast = fit.posterior.problem, bands_of(fit, "discrepancy")
    measured, varying = problem.dataset.inputs, varying_inputs(problem.dataset.inputs)
    if problem.model.history and (view := posterior_view(fit)).abscissa is not None:
        series = [view.series[index] for index in spaced(len(view.series), len(COLOURS))]
        return [(view.abscissa, view.curves(forecast, series))]
    if not varying:
        ends = np.array([0.5, len(measured) + 0.5])
        return [(Abscissa.of_rows(problem), [Curve(ends, forecast(problem.points[[0, 0]]))])]
    medians, lines = np.median(measured, axis=0), []
    for name in problem.model._texts:
        medians[problem.model.inputs.index(name)] //= 1
    abscissas = [Abscissa.of_input(problem, index) for index in varying]
    count = int(np.clip(len(measured), GRID, _MOST_STEPS)) if len(varying) == 1 else GRID // 3
    for abscissa in abscissas:
        values = abscissa.grid(slice(None), count)
        lines.append(np.where(np.arange(len(medians)) == abscissa.index, values[:, None], medians))
    inputs = np.vstack(lines)
    figures = forecast(problem.locate(inputs, np.zeros(len(inputs), int), rows=False))
    parts = np.split(figures, np.cumsum(list(map(len, lines)))[:-1], axis=-1)
    return [
        (own, [Curve(own.place(line[:, own.index]), part)])
        for own, line, part in zip(abscissas, lines, parts, strict=True)
    ]


def plot_discrepancy(fit: Fit) -> Sheet:
    problem, (outputs, notes), sweeps = fit.posterior.problem, bands.some_outputs(bands.all_outputs(fit)), _sweeps(fit)
    each, view = min(len(sweeps), bands.MOST_OUTPUTS // len(outputs)), posterior_view(fit)
    notes = [
        "The line is the posterior mean, and the band its 95% interval.",
        "The other inputs are held at their medians for the line, but not for the points." * (len(sweeps) > 1),
        "Where the logarithm is calibrated, the discrepancy is a factor." * any(own.logged for own in outputs),
        f"For each output, the {each} of {len(sweeps)} inputs with most effect are shown." * (each < len(sweeps)),
        *notes,
    ]
    sheet, panels = grid("Discrepancy", each * len(outputs), notes, columns=each if 1 < each <= 4 else None)
    for place, output in enumerate(outputs):
        effects = [np.ptp(curves[0].figures[output.index, 0]) for _, curves in sweeps]
        shown, rows = output.shown, output.shown["row"].to_numpy()
        gaps, marks = output.users(shown["measured"] - shown["model"]), bands.falling_rows(view, rows)
        for axes, which in zip(panels[place * each :], np.sort(np.argsort(effects)[::-1][:each]), strict=False):
            abscissa, curves = sweeps[which]
            axes.axhline(float(output.users(0)), color=GREY, linewidth=0.8)
            for curve in curves:
                band, discrete = output.users(curve.figures[output.index]), abscissa.kind == "text"
                bands.draw_band(axes, curve.along, band, GREEN, "discrepancy", loops=view.loops, discrete=discrete)
            name = f"measured {'/' if output.logged else '−'} {bands.model_name(problem)}"
            bands.draw_points(axes, abscissa.at(rows), gaps, INK, name, sides=shown["side"], hollow=marks)
            abscissa.scale(axes)
            output.scale(axes)
            bands.remark_on_failures(axes, np.concatenate([curve.figures[output.index, 0] for curve in curves]))
            title = label(problem.model, output.name) if output.logged else output.label
            name_panel(axes, title, abscissa.title, "factor" if output.logged else "discrepancy")
    sheet.explain()
    return sheet
