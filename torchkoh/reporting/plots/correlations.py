"""The correlations between the unknowns."""

import numpy as np
from matplotlib import colormaps

from torchkoh.arrays import Array
from torchkoh.inference.fit import Fit
from torchkoh.reporting.plots.sheet import INK, MOST_PANELS, Sheet, blank, first_of
from torchkoh.reporting.plots.text import label, length


def correlation_matrix(fit: Fit) -> Array:
    """Pearson's correlations, with NaN for an unknown that never varies."""
    with np.errstate(all="ignore"):
        return np.atleast_2d(np.corrcoef(((fit.flat - fit.flat[0]) / np.ptp(fit.flat, axis=0)).T))


def plot_correlations(fit: Fit) -> Sheet:
    matrix = correlation_matrix(fit)[:MOST_PANELS, :MOST_PANELS]
    names = [label(fit.posterior.problem.model, name) for name in fit.names[:MOST_PANELS]]
    count = len(names)
    side, margin = float(np.clip(0.42 * count, 3, 10)), 0.35 + 0.075 * max(map(length, names))
    notes = [first_of(len(fit.names)), "Grey off the diagonal: the draws never vary." * bool(np.isnan(matrix).any())]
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
