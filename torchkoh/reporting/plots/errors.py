"""The errors of the predictions at the measured inputs."""

import numpy as np
from matplotlib.axes import Axes

from torchkoh.arrays import Array
from torchkoh.inference.fit import Fit
from torchkoh.model.codings import Coding
from torchkoh.posterior.problem import Problem
from torchkoh.reporting.plots import bands
from torchkoh.reporting.plots.bands import Output
from torchkoh.reporting.plots.scales import Abscissa
from torchkoh.reporting.plots.sheet import BLUE, GREY, ORANGE, Sheet, grid, name_panel, remark
from torchkoh.reporting.plots.text import as_typed, label, number
from torchkoh.reporting.plots.views import varying_inputs


def _errors(output: Output) -> Array:
    """A prediction on the right side of a limit has none."""
    errors, sides = (output.rows["measured"] - output.rows["process"]).to_numpy(), output.rows["side"].to_numpy()
    return np.where(sides * errors < 0, 0, errors)


def misfit(output: Output) -> float:
    """The mean error in noise sds. Failed predictions count as the worst."""
    ratios = np.abs(_errors(output)) / np.maximum(output.rows["noise_sd"].to_numpy(), 1e-150)
    return float(np.where(np.isnan(ratios), np.inf, ratios).sum() / max(len(ratios), 1))


def _pattern(errors: Array, along: Array) -> float:
    """How much of the errors a step function of the input explains."""
    parts = np.array_split(np.nan_to_num(errors)[along.argsort(kind="stable")], min(len(errors), 5))
    return float(sum(part.sum() ** 2 / len(part) for part in parts))


def _candidates(problem: Problem) -> list[Abscissa]:
    """The inputs that vary, the groups, and the rows if nothing else tells their order."""
    dataset = problem.dataset
    found = [Abscissa.of_input(problem, index) for index in varying_inputs(dataset.inputs)]
    if len(dataset.labels) > 1 and dataset.group not in problem.model.inputs:
        found.append(Abscissa(as_typed(dataset.group), dataset.members, Coding("text", dataset.labels)))
    return found + [Abscissa.of_rows(problem)] * (problem.branches or not found)


def _strongest(candidates: list[Abscissa], output: Output, most: int) -> list[Abscissa]:
    """Those along which the errors show most pattern."""
    errors, rows = _errors(output), output.rows["row"].to_numpy()
    order = np.argsort([-_pattern(errors, own.values[rows]) for own in candidates], kind="stable")
    return [candidates[index] for index in np.sort(order[:most])]


def _scatter(axes: Axes, problem: Problem, output: Output, abscissa: Abscissa) -> None:
    rows, name = output.shown, bands.model_name(problem)
    along, sides = abscissa.at(rows["row"].to_numpy()), rows["side"]
    bands.draw_noise(axes, abscissa, along, output)
    if problem.discrepancy is not None:
        bands.draw_points(axes, along, output.users(rows["measured"] - rows["model"]), ORANGE, name, "s", sides=sides)
        name += " + discrepancy"
    bands.draw_points(axes, along, output.users(rows["measured"] - rows["process"]), BLUE, name, sides=sides)
    abscissa.scale(axes)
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
    return f"mean absolute {mean}, max {largest}, sd {sd}"


def plot_errors(fit: Fit) -> Sheet:
    measured = [output for output in bands.all_outputs(fit) if len(output.rows)]
    outputs = sorted(sorted(measured, key=misfit)[-bands.MOST_OUTPUTS :], key=lambda output: output.index)
    problem, candidates = fit.posterior.problem, _candidates(fit.posterior.problem)
    inputs, detailed = len(candidates), len(outputs) <= 4
    most = min(inputs, 11 if len(outputs) == 1 else 3 if detailed else 1)
    each = most + detailed
    notes = [
        "Error: measured less predicted. The figures are for the blue errors.",
        "Limits are left out of the figures and the counts." * (problem.dataset.sides is not None),
        f"The {len(outputs)} of {len(measured)} outputs with the largest errors for their noise are shown."
        * (len(outputs) < len(measured)),
        f"For each output, the {most} of {inputs} inputs with most pattern are shown." * (most < inputs),
        bands.sampling_note(outputs),
    ]
    columns = each if detailed and len(outputs) > 1 else None
    sheet, panels = grid("Prediction errors", each * len(outputs), notes, columns=columns)
    for place, output in enumerate(outputs):
        name, own = label(problem.model, output.name), panels[place * each : (place + 1) * each]
        errors = _errors(output)[np.isfinite(_errors(output)) & (output.rows["side"].to_numpy() == 0)]
        error = f"error in ln {name}" if output.logged else f"error in {output.label}"
        for axes, abscissa in zip(own, _strongest(candidates, output, most), strict=False):
            _scatter(axes, problem, output, abscissa)
            name_panel(axes, "", abscissa.title, f"measured / predicted {name}" if output.logged else error)
        if detailed:
            _histogram(own[-1], errors)
            name_panel(own[-1], "", error, "count")
        own[-1].set_title("ln: " * output.logged + _figures(errors), y=1, pad=4, fontsize=8, loc="center")
    sheet.explain()
    return sheet
