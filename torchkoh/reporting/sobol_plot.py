"""The bar plot of Sobol indices."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from torchkoh.errors import InputError, listing
from torchkoh.reporting.plots.text import as_typed

_ORDERS = (("first", "First order: alone", "#9ecae1", -0.2), ("total", "Total: with interactions", "#3182bd", 0.2))
_COLUMNS = ("output", "parameter", *(order[0] + end for order in _ORDERS for end in ("", "_lower", "_upper")))
_MOST_PANELS = 24


def _shown(name: Any, labels: Mapping[str, str]) -> str:
    """A name as typed, or its label, as LaTeX if that can be drawn."""
    if name not in labels:
        return as_typed(name)
    try:
        MathTextParser("path").parse(labels[name])
    except ValueError:
        return as_typed(labels[name])
    return labels[name]


def _draw_panel(axes: Axes, rows: pd.DataFrame, labels: Mapping[str, str]) -> None:
    places = np.arange(len(rows))
    for order, legend, colour, offset in _ORDERS:
        axes.barh(places + offset, rows[order], height=0.38, color=colour, label=legend)
        axes.hlines(places + offset, rows[f"{order}_lower"], rows[f"{order}_upper"], color="black", linewidth=1.2)
    advice = rows["advice"] if "advice" in rows else [""] * len(rows)
    for place, total, upper, advised in zip(places, rows["total"], rows["total_upper"], advice, strict=True):
        if not math.isnan(total):
            note = f"{total:.3f}" + (", can be fixed" if advised == "fix" else "")
            axes.annotate(note, (upper, place + 0.2), (4, 0), textcoords="offset points", va="center", fontsize=8)
    if rows["total"].isna().all():
        axes.text(0.5, 0.5, "No indices: the output\nfails or is constant", ha="center", transform=axes.transAxes)
    axes.set_yticks(places, [_shown(name, labels) for name in rows["parameter"]])
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.set_xticks(np.linspace(0, 1, 6))
    axes.spines[["top", "right"]].set_visible(False)


def plot_indices(table: pd.DataFrame) -> Figure:
    if not isinstance(table, pd.DataFrame) or table.empty or not set(_COLUMNS) <= set(table.columns):
        raise InputError(f"plot_sobol needs rows of a table from sobol(), with the columns {listing(_COLUMNS)}.")
    labels = table.attrs.get("labels", {})
    before = list(table.columns)[: list(table.columns).index("output")]
    inputs = [name for name in before if name not in _COLUMNS and not str(name).startswith("Unnamed: ")]
    panels = list(table.groupby(["output", *inputs], sort=False))
    if len(panels) > _MOST_PANELS:
        raise InputError(
            f"The table needs {len(panels)} panels, and at most {_MOST_PANELS} are legible. Plot some of its rows."
        )
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows, bars = math.ceil(len(panels) / columns), max(len(panel) for _, panel in panels)
    figure = Figure(figsize=(max(4.2 * columns, 6), rows * (0.45 * bars + 0.9) + 0.7), layout="constrained")
    ends = table[list(_COLUMNS[2:])].fillna(0).to_numpy(dtype=float)
    for index, ((output, *point), panel) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, index)
        _draw_panel(axes, panel, labels)
        axes.set_xlim(min(0, ends.min()), max(1, ends.max()) + 0.15)
        place = ", ".join(f"{_shown(name, labels)} = {value:.4g}" for name, value in zip(inputs, point, strict=True))
        axes.set_title(_shown(output, labels) + (f" at {place}" if place else ""), fontsize=10, wrap=True)
    figure.supxlabel("Share of the variance, with 95% intervals", fontsize=10)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure
