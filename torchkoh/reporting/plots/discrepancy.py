"""The discrepancy along each input."""

import numpy as np

from torchkoh.inference.fit import Fit
from torchkoh.reporting.plots import bands
from torchkoh.reporting.plots.sheet import GREEN, GREY, INK, Sheet, grid, name_panel
from torchkoh.reporting.plots.text import label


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
