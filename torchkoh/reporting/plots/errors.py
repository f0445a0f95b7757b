"""The errors of the predictions at the measured inputs."""

import numpy as np
from matplotlib.axes import Axes

from torchkoh.arrays import Array
from torchkoh.inference.fit import Fit
from torchkoh.reporting.plots import bands
from torchkoh.reporting.plots.bands import Output
from torchkoh.reporting.plots.sheet import BLUE, GREY, ORANGE, Sheet, grid, name_panel, remark
from torchkoh.reporting.plots.text import label, number


def _errors(output: Output) -> Array:
    return (output.rows["measured"] - output.rows["process"]).to_numpy()


def _misfit(output: Output) -> float:
    """The mean error in noise sds. Failed predictions count as the worst."""
    ratios = np.abs(_errors(output)) / np.maximum(output.rows["noise_sd"].to_numpy(), 1e-150)
    return float(np.where(np.isnan(ratios), np.inf, ratios).mean())


def _pattern(errors: Array, along: Array) -> float:
    """How much of the errors a step function of the input explains."""
    parts = np.array_split(np.nan_to_num(errors)[along.argsort(kind="stable")], min(len(errors), 5))
    return float(sum(part.sum() ** 2 / len(part) for part in parts))


def _abscissas(fit: Fit, output: Output, most: int) -> list[tuple[str, Array]]:
    """The inputs along which the errors show most pattern, each with its label and its value in every row."""
    model, inputs = fit.posterior.problem.model, fit.posterior.problem.dataset.inputs
    if not (varying := bands.varying_inputs(fit)):
        return [("measurement", np.arange(1.0, len(inputs) + 1))]
    errors, rows = _errors(output), output.rows["row"].to_numpy()
    strongest = sorted(varying, key=lambda index: -_pattern(errors, inputs[rows, index]))[:most]
    return [(label(model, model.inputs[index]), inputs[:, index]) for index in sorted(strongest)]


def _scatter(axes: Axes, fit: Fit, output: Output, places: Array) -> None:
    rows, name = output.shown, bands.model_name(fit)
    along = places[rows["row"]]
    order = along.argsort()
    reach = bands.SCORE * rows["noise_sd"].to_numpy()[order]
    axes.fill_between(along[order], -reach, reach, color="0.91", label="95% of the noise")
    axes.axhline(0, color=GREY, linewidth=0.8)
    if fit.posterior.problem.discrepancy is not None:
        bands.draw_points(axes, along, (rows["measured"] - rows["model"]).to_numpy(), ORANGE, name, "s")
        name += " + discrepancy"
    bands.draw_points(axes, along, (rows["measured"] - rows["process"]).to_numpy(), BLUE, name)
    bands.scale_along(axes, places)
    bands.remark_on_failures(axes, _errors(output))


def _histogram(axes: Axes, errors: Array) -> None:
    if not len(errors):
        remark(axes, "no finite errors")
        return
    reach = 1.05 * np.abs(errors).max() or 1
    counts, edges = np.histogram(errors, int(np.clip(2 * np.sqrt(len(errors)), 5, 41)), (-reach, reach))
    axes.stairs(counts, edges, fill=True, color=BLUE, alpha=0.75)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.locator_params(axis="y", integer=True)


def _figures(errors: Array) -> str:
    if not len(errors):
        return ""
    mean, largest, sd = (number(value, 2) for value in (np.abs(errors).mean(), np.abs(errors).max(), errors.std()))
    return f"mean {mean}, max {largest}, sd {sd}"


def plot_errors(fit: Fit) -> Sheet:
    measured = [output for output in bands.all_outputs(fit) if len(output.rows)]
    outputs = sorted(sorted(measured, key=_misfit)[-bands.MOST_OUTPUTS :], key=lambda output: output.index)
    inputs, detailed = max(len(bands.varying_inputs(fit)), 1), len(outputs) <= 4
    most = min(inputs, 11 if len(outputs) == 1 else 3 if detailed else 1)
    each = most + detailed
    notes = [
        "Error: measured less predicted. The figures are for the blue errors; mean and max ignore the sign.",
        f"The {len(outputs)} of {len(measured)} outputs with the largest errors for their noise are shown."
        * (len(outputs) < len(measured)),
        f"For each output, the {most} of {inputs} inputs with most pattern are shown." * (most < inputs),
        bands.sampling_note(outputs),
    ]
    columns = each if detailed and len(outputs) > 1 else None
    sheet, panels = grid("Prediction errors", each * len(outputs), notes, columns=columns)
    for place, output in enumerate(outputs):
        name, own = label(fit.posterior.problem.model, output.name), panels[place * each : (place + 1) * each]
        errors = _errors(output)[np.isfinite(_errors(output))]
        for axes, (across, places) in zip(own, _abscissas(fit, output, most), strict=False):
            _scatter(axes, fit, output, places)
            name_panel(axes, "", across, f"error in {name}")
        if detailed:
            _histogram(own[-1], errors)
            name_panel(own[-1], "", f"error in {name}", "count")
        own[-1].set_title(_figures(errors), y=1, pad=4, fontsize=8.5)
    sheet.explain()
    return sheet
