"""The measurements against the model and the corrected prediction, and the discrepancy between those."""

import numpy as np

from torchkoh.inference.fit import Fit
from torchkoh.reporting.plots import bands
from torchkoh.reporting.plots.sheet import BLUE, GREEN, GREY, INK, ORANGE, Sheet, grid, name_panel, spaced
from torchkoh.reporting.plots.text import label

_TITLE = "Measurements and predictions"


def _components(fit: Fit) -> list[tuple[str, str, str]]:
    """Each component to draw, with its colour and its name in the legend."""
    name = bands.model_name(fit)
    if fit.posterior.problem.discrepancy is None:
        return [("model", BLUE, name)]
    return [("model", ORANGE, name), ("process", BLUE, f"{name} + discrepancy")]


def _curves(fit: Fit, index: int | None) -> Sheet:
    """Predictions along the only input that varies, or level ones along the rows if none does."""
    problem, (outputs, notes) = fit.posterior.problem, bands.some_outputs(fit)
    measured = problem.dataset.inputs
    if index is None:
        inputs, kept, along = measured[:1], np.zeros(2, np.intp), np.array([0.5, len(measured) + 0.5])
        places, across = np.arange(1.0, len(measured) + 1), "measurement"
    else:
        inputs = bands.curve_inputs(fit)
        kept = inputs[:, index].argsort()[spaced(len(inputs), 1000)]
        along, places = inputs[kept, index], measured[:, index]
        across = label(problem.model, problem.model.inputs[index])
    curves = {component: bands.predict(fit, inputs, component)[..., kept] for component, _, _ in _components(fit)}
    observed = None if problem.observation.by_row else bands.predict(fit, inputs, "observation")[..., kept]
    notes = ["Lines are posterior means, and shaded bands are 95% intervals.", *notes]
    sheet, panels = grid(_TITLE, len(outputs), notes)
    for axes, output in zip(panels, outputs, strict=True):
        x, y = places[output.shown["row"]], output.shown["measured"].to_numpy()
        bands.draw_points(axes, x, y, INK, "measured")
        for component, colour, name in _components(fit):
            style = "--" if colour == ORANGE else "-"
            bands.draw_band(axes, along, curves[component][output.index], colour, name, style)
        if observed is not None:
            axes.plot(along, observed[output.index, 1:].T, ":", color=BLUE, linewidth=1, label="95% with noise")
        elif len(x) <= bands.MOST_BARS:
            reach = bands.SCORE * output.shown["noise_sd"].to_numpy()
            axes.vlines(x, y - reach, y + reach, color=GREY, linewidth=0.8, label="95% of the noise")
        bands.scale_along(axes, places)
        bands.remark_on_failures(axes, curves["model"][output.index, 0])
        name_panel(axes, x=across, y=label(problem.model, output.name))
    return sheet


def _parity(fit: Fit) -> Sheet:
    outputs, notes = bands.some_outputs(fit)
    barred = any(len(output.shown) <= bands.MOST_BARS for output in outputs)
    notes = ["Points are posterior means.", "Bars reach 1.96 sds each way, without the noise." * barred, *notes]
    sheet, panels = grid(_TITLE, len(outputs), notes)
    for axes, output in zip(panels, outputs, strict=True):
        measured = output.shown["measured"].to_numpy()
        for component, colour, name in _components(fit):
            mean, reach = output.shown[component].to_numpy(), bands.SCORE * output.shown[f"{component}_sd"].to_numpy()
            if len(mean) <= bands.MOST_BARS:
                axes.vlines(measured, mean - reach, mean + reach, color=colour, linewidth=0.9, alpha=0.6)
            bands.draw_points(axes, measured, mean, colour, name, "s" if colour == ORANGE else "o")
        if len(measured):
            ends = [measured.min(), measured.max()]
            axes.plot(ends, ends, color=GREY, linewidth=1, label="perfect agreement")
        bands.remark_on_failures(axes, output.rows["model"].to_numpy())
        name_panel(axes, label(fit.posterior.problem.model, output.name), "measured", "predicted")
    return sheet


def plot_fit(fit: Fit) -> Sheet:
    varying = bands.varying_inputs(fit)
    sheet = _parity(fit) if len(varying) > 1 else _curves(fit, varying[0] if varying else None)
    sheet.explain()
    return sheet


def plot_discrepancy(fit: Fit) -> Sheet:
    problem, varying, (outputs, notes) = fit.posterior.problem, bands.varying_inputs(fit), bands.some_outputs(fit)
    measured, count = problem.dataset.inputs, 120 if len(varying) == 1 else 40
    lines = [bands.line_along(fit, index, count) for index in varying] or [measured[[0, 0]]]
    curves = np.stack(np.split(bands.predict(fit, np.vstack(lines), "discrepancy"), len(lines), axis=2), axis=1)
    each = min(len(lines), bands.MOST_OUTPUTS // len(outputs))
    notes = [
        "The line is the posterior mean, and the band its 95% interval.",
        "The other inputs are held at their medians for the line, but not for the points." * (len(lines) > 1),
        f"For each output, the {each} of {len(lines)} inputs with most effect are shown." * (each < len(lines)),
        *notes,
    ]
    sheet, panels = grid("Discrepancy", each * len(outputs), notes, columns=each if 1 < each <= 4 else None)
    for place, output in enumerate(outputs):
        strongest = np.sort(np.argsort(-np.ptp(curves[output.index, :, 0], axis=1))[:each])
        gaps = (output.shown["measured"] - output.shown["model"]).to_numpy()
        for axes, which in zip(panels[place * each :], strongest, strict=False):
            if varying:
                index = varying[which]
                along, places = lines[which][:, index], measured[:, index]
                across = label(problem.model, problem.model.inputs[index])
            else:
                along, places = np.array([0.5, len(measured) + 0.5]), np.arange(1.0, len(measured) + 1)
                across = "measurement"
            axes.axhline(0, color=GREY, linewidth=0.8)
            bands.draw_band(axes, along, curves[output.index, which], GREEN, "discrepancy")
            bands.draw_points(axes, places[output.shown["row"]], gaps, INK, f"measured − {bands.model_name(fit)}")
            bands.scale_along(axes, places)
            bands.remark_on_failures(axes, curves[output.index, which, 0])
            name_panel(axes, label(problem.model, output.name), across, "discrepancy")
    sheet.explain()
    return sheet
