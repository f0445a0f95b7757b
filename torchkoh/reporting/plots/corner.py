"""How the unknowns go together: their correlations, and their joint margins."""

from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy import ndimage

from torchkoh.arrays import Array
from torchkoh.inference.fit import Fit
from torchkoh.observations.mixtures import INTERVAL
from torchkoh.reporting.plots.priors import Window, window_of
from torchkoh.reporting.plots.selection import select
from torchkoh.reporting.plots.sheet import BLUE, GREEN, INK, RED, Sheet, blank
from torchkoh.reporting.plots.text import WholeNumbers, digits_to_resolve, length, number, size_to_fit
from torchkoh.reporting.unknowns import leading, left_out, shows_mode


def correlation_matrix(draws: Array) -> Array:
    """Pearson's correlations, with NaN for an unknown that never varies."""
    with np.errstate(all="ignore"):
        return np.atleast_2d(np.corrcoef(((draws - draws[0]) / np.ptp(draws, axis=0)).T))


def plot_correlations(fit: Fit) -> Sheet:
    shown = select(fit, leading(fit.posterior.space))
    matrix, names = correlation_matrix(fit.flat[:, shown.places]), shown.labels
    count = len(names)
    side, margin = float(np.clip(0.42 * count, 3, 10)), 0.35 + 0.075 * max(map(length, names))
    notes = [*shown.notes, "Grey off the diagonal: the draws never vary." * bool(np.isnan(matrix).any())]
    sheet = blank("Posterior correlations", margin + side + 1.1, side + 0.72 * margin, notes)
    left = max(margin, (sheet.get_figwidth() - side - 0.6) / 2)
    axes, edges = sheet.place(left, -0.1, side, side), np.arange(count + 1) - 0.5
    colours = colormaps["RdBu_r"].with_extremes(bad="0.8")
    mesh = axes.pcolormesh(edges, edges, np.where(np.eye(count), np.nan, matrix), cmap=colours, vmin=-1, vmax=1)
    axes.invert_yaxis()
    axes.set_xticks(range(count), names, rotation=45, ha="right", rotation_mode="anchor", size=8.5, usetex=False)
    axes.set_yticks(range(count), names, size=8.5, usetex=False)
    axes.spines[:].set_visible(False)
    least = 0 if count <= 12 else 0.3 if count <= 24 else 2
    for row, column in np.argwhere((np.abs(matrix) >= least) & ~np.eye(count, dtype=bool)):
        value = matrix[row, column]
        text, colour = f"{value:z.2f}".replace("-", "−"), "white" if abs(value) > 0.6 else INK
        axes.text(column, row, text, ha="center", va="center", size=8 if count > 5 else 10, color=colour)
    sheet.colorbar(mesh, cax=sheet.place(left + side + 0.2, -0.1, 0.15, min(side, 4)), ticks=[-1, -0.5, 0, 0.5, 1])
    return sheet


_MOST = 20
_BINS = 40
_PITCH = 1.08
_TICKS = 0.62
"""The inches that are kept for the ticks' numbers."""
_SHADES = ("#B5D8EE", "#4C9BCB")


def _chosen(fit: Fit, places: Array) -> Array:
    """The model's parameters come first, and among them those that are most correlated."""
    strength = np.nan_to_num(np.abs(correlation_matrix(fit.flat[:, places]) - np.eye(len(places)))).max(1)
    strength += 2 * fit.posterior.space.having("parameter", "population")[places]
    return places[np.sort(np.argsort(-strength, kind="stable")[:_MOST])]


def _mode(fit: Fit) -> Array:
    """NaN where it cannot be found, so that the rest is still drawn."""
    findable = np.isfinite(fit.flat).all() and (fit.posterior.evaluable or "mode" in vars(fit))
    try:
        return fit.mode if findable and shows_mode(fit.posterior.space) else np.full(len(fit.names), np.nan)
    except (ValueError, np.linalg.LinAlgError):
        return np.full(len(fit.names), np.nan)


def _pair(axes: Axes, left: float, bottom: float, across: Array, up: Array) -> None:
    """Shade the densest regions that hold 95% and 50% of the draws."""
    counts = np.histogram2d(up, across, _BINS, [(0, 1), (0, 1)])[0]
    if not counts.any():
        return
    smooth = ndimage.gaussian_filter(counts, np.clip(6 * len(up) ** (-1 / 6), 0.8, 2.5))
    ordered = np.sort(smooth, axis=None)[::-1]
    outer, inner = ordered[np.searchsorted(ordered.cumsum(), np.array([0.95, 0.5]) * ordered.sum())]
    places = np.r_[0, (np.arange(_BINS) + 0.5) / _BINS, 1]
    levels = [0.999 * outer, inner, 2 * ordered[0]]
    axes.contourf(left + places, bottom + places, np.pad(smooth, 1, "edge"), levels, colors=_SHADES)


def _single(axes: Axes, left: float, bottom: float, shares: Array, marks: Array) -> None:
    counts, edges = np.histogram(shares, _BINS if len(shares) > 5000 else _BINS // 2, (0, 1))
    heights = bottom + 0.92 * counts / max(counts.max(), 1)
    lower, upper = left + marks[3:].clip(0, 1)
    axes.fill_between([lower, upper], bottom, bottom + 1, color="0.92", linewidth=0, label="95% interval")
    axes.fill_between(left + edges, bottom, np.r_[heights, bottom], step="post", color=_SHADES[1], linewidth=0)
    styles = (("MAP", RED, "-"), ("mean", INK, "--"), ("median", GREEN, ":"))
    for mark, (name, colour, style) in zip(marks, styles, strict=False):
        if -1e-6 <= mark <= 1 + 1e-6:
            axes.plot([left + mark] * 2, [bottom, bottom + 1], style, color=colour, linewidth=1.4, label=name)


def _ticks(windows: list[Window], origins: Array, most: int) -> tuple[list[float], list[str]]:
    places, texts = [], []
    for window, origin in zip(windows, origins, strict=True):
        values = window.ticks(most)
        places += (origin + window.share(values)).tolist()
        texts += [number(value) for value in values] if window.logarithmic else WholeNumbers().format_ticks(values)
    return places, texts


def _name_axes(axes: Axes, names: list[str], cell: float, *, crosswise: bool) -> None:
    """Under each column, and beside each row of pairs."""
    for place, name in enumerate(names):
        size = 8 if crosswise else size_to_fit(name, cell, 9)
        write = partial(axes.annotate, name, textcoords="offset points", size=size, usetex=False, annotation_clip=False)
        below = -72 * _TICKS if len(names) > 1 else -20
        write((_PITCH * place + 0.5, 0), (0, below), ha="center", va="top", rotation=90 * crosswise)
        if place:
            height = _PITCH * (len(names) - 1 - place) + 0.5
            write((0, height), (-72 * _TICKS, 0), ha="right", va="center", rotation=90 * (not crosswise))


def plot_corner(fit: Fit) -> Sheet:
    space, places = fit.posterior.space, leading(fit.posterior.space, 0)
    chosen, priors = _chosen(fit, places), list(space.priors.values())
    count, draws = len(chosen), fit.thinned(20_000)[:, chosen]
    windows = [window_of(column, priors[index].support) for index, column in zip(chosen, draws.T, strict=True)]
    flat = fit.flat[:, chosen]
    figures = np.vstack([_mode(fit)[chosen], flat.mean(0), np.quantile(flat, [0.5, *INTERVAL], axis=0)]).T
    marks = np.array([window.share(row) for window, row in zip(windows, figures, strict=True)])
    shares = [window.share(column) for window, column in zip(windows, draws.T, strict=True)]
    names = select(fit, chosen).labels
    seen = np.abs(marks[:, 0] - 0.5) <= 0.5 + 1e-6
    notes = [
        "Under each name on the diagonal: the median and the 95% interval.",
        "Pairs: dark holds 50% of the draws, and light 95%." * (count > 1),
        "A MAP that is not marked lies beyond the range shown, or is unknown." * (shows_mode(space) and not seen.all()),
        f"{count} of {len(places)} unknowns are shown: parameters first, and the most correlated."
        * (count < len(places)),
        left_out(space, places),
    ]
    side = float(np.clip(1.45 * count, 3.8, 8 + 0.25 * count))
    cell = side / count
    longest = 0.055 * max(map(length, names))
    crosswise = longest > cell  # The names of the axes then stand at right angles to them.
    margin = _TICKS + 0.15 + (1.2 * longest if crosswise else 0.15)
    right = max(2.6, 0.075 * max(map(length, names[-3:])) + 0.9)
    sheet = blank("Posterior", margin + side + right, side + margin, notes)
    axes = sheet.place(margin, 0.05, side, side)
    lefts = _PITCH * np.arange(count)
    bottoms = lefts[::-1]
    frames: list[Array] = []
    for row, bottom in enumerate(bottoms):
        _single(axes, lefts[row], bottom, shares[row], marks[row])
        for column in range(row):
            _pair(axes, lefts[column], bottom, shares[column], shares[row])
        frames += [np.add([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)], (left, bottom)) for left in lefts[: row + 1]]
        median, lower, upper = figures[row, 2:]
        digits = 3 if windows[row].logarithmic else max(digits_to_resolve([lower, upper], upper - lower), 3)
        text = f"{names[row]}{' (log scale)' * windows[row].logarithmic}\n"
        text += f"{number(median, digits)} [{number(lower, digits)}, {number(upper, digits)}]"
        axes.text(lefts[row] + 1 + 0.08 / cell, bottom + 0.5, text, va="center", size=9, linespacing=1.4, usetex=False)
    rows, columns = np.nonzero(np.tril(np.outer(seen, seen), -1))
    modes = lefts[columns] + marks[columns, 0], bottoms[rows] + marks[rows, 0]
    axes.plot(*modes, "o", color=RED, markeredgecolor="white", markeredgewidth=0.7, markersize=4 + min(cell, 2))
    axes.add_collection(LineCollection(frames, colors=BLUE, alpha=0.35, linewidths=0.6))
    most = 5 if cell > 1.8 else 3 if cell > 0.9 else 2
    axes.set_xticks(*_ticks(windows, lefts, most), rotation=90 if count > 1 else 0)
    axes.set_yticks(*_ticks(windows[1:], bottoms[1:], most))
    _name_axes(axes, names, cell, crosswise=crosswise)
    axes.set(xlim=(-0.01, lefts[-1] + 1.01), ylim=(-0.01, lefts[-1] + 1.01))
    axes.spines[:].set_visible(False)
    sheet.explain()
    return sheet
