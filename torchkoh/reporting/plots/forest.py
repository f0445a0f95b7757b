"""Intervals side by side: a parameter's value in each group, and the elements of a vector."""

import math

import numpy as np
from matplotlib.axes import Axes

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.inference.fit import Fit
from torchkoh.observations.mixtures import INTERVAL
from torchkoh.parameters.populations import Hierarchical
from torchkoh.reporting.plots.scales import make_logarithmic, spans_decades
from torchkoh.reporting.plots.sheet import BLUE, GREY, SAND, Sheet, blank, name_panel
from torchkoh.reporting.plots.text import as_typed, label, shortened

_MOST_PANELS, _COLUMNS = 12, 3
_MOST_NAMED = 40
"""More rows than this are sorted by their medians, and not named."""
_DRAWS = 4000
_LEVELS = (INTERVAL[0], 0.25, 0.5, 0.75, INTERVAL[1])


def _families(fit: Fit) -> dict[str, dict[str, str]]:
    """For each panel, the unknown of each row. Without groups or vectors, each parameter has a panel."""
    space, model = fit.posterior.space, fit.posterior.problem.model
    found = {name: dict(zip(space.groups, block, strict=True)) for name, block in space.blocks.items()}
    for name, elements in model._vectors.items():
        if rows := {element: element for element in elements if element in space.priors}:
            found[name] = rows
    return found or {name: {"": name} for name in [own for own in model._priors if own in space.priors] or fit.names}


def _panel(axes: Axes, names: list[str], draws: Array, new: Array | None) -> None:
    lower, first, median, third, upper = np.quantile(draws, _LEVELS, axis=0)
    named = len(names) <= _MOST_NAMED
    rows = np.arange(len(names)) if named else median.argsort().argsort()
    if spans_decades(np.r_[lower, upper]):
        make_logarithmic(axes, "x")
    axes.hlines(rows, lower, upper, color=BLUE, linewidth=1.1 if named else 0.5, label="95% interval")
    axes.hlines(rows, first, third, color=BLUE, linewidth=3.2 if named else 1, label="50% interval")
    marks = {"markersize": 4.5, "markerfacecolor": "white"} if named else {"markersize": 1.2}
    axes.plot(median, rows, "o", color="black", markeredgewidth=0.8, label="median", **marks)
    if new is not None:
        low, centre, high = np.quantile(new, _LEVELS[::2])
        axes.axvspan(low, high, color=SAND, alpha=0.2, linewidth=0, label="a new group (95%)", zorder=0)
        axes.axvline(centre, color=GREY, linewidth=0.8, linestyle="--", zorder=1)
    axes.set_yticks(rows if named else [], [as_typed(shortened(name, 16)) for name in names * named], usetex=False)
    axes.set_ylim(len(names) - 0.4, -0.6)


def plot_forest(fit: Fit) -> Sheet:
    space, model, everything = fit.posterior.space, fit.posterior.problem.model, _families(fit)
    families, places = list(everything.items())[:_MOST_PANELS], {name: place for place, name in enumerate(fit.names)}
    values = as_array(space.with_new_group(as_tensor(fit.thinned(_DRAWS), space.device), np.random.default_rng(0)))
    new = dict(zip(space.blocks, values[:, len(space) :].T, strict=True))
    longest = max(len(rows) for _, rows in families)
    notes = [
        f"The first {len(families)} of {len(everything)} parameters are shown." * (len(families) < len(everything)),
        f"More than {_MOST_NAMED} rows are sorted by their medians, in each panel anew." * (longest > _MOST_NAMED),
    ]
    columns = 2 if len(families) == 4 else min(len(families), _COLUMNS)
    letters = max((len(name) for _, rows in families if len(rows) <= _MOST_NAMED for name in rows), default=0)
    left, inner = 0.35 + 0.07 * min(letters, 16), float(np.clip(0.2 * longest + 0.2, 0.5, 6))
    width = max(left + 2.4, 6.9 / columns)
    sheet = blank("Forest plot", columns * width + 0.1, math.ceil(len(families) / columns) * (inner + 0.65), notes)
    for index, (name, rows) in enumerate(families):
        row, column = divmod(index, columns)
        axes = sheet.place(column * width + left, row * (inner + 0.65) + 0.1, width - left - 0.15, inner)
        pooled = isinstance(model.parameters.get(name), Hierarchical)
        _panel(axes, list(rows), values[:, [places[own] for own in rows.values()]], new[name] if pooled else None)
        name_panel(axes, x=label(model, name))
    sheet.explain()
    return sheet
