"""VBMC's progress by iteration."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from torchkoh.inference.fit import Fit
from torchkoh.reporting.plots.sheet import BLUE, RED, Sheet, grid, name_panel


def plot_vbmc(fit: Fit) -> Sheet:
    elbo, sd, change, reliability = (
        np.where(np.isfinite(fit.history[key]), fit.history[key], np.nan)
        for key in ("elbo", "elbo_sd", "symmetrised_kl", "reliability")
    )
    iterations = np.arange(1, len(elbo) + 1)
    sheet, panels = grid("VBMC's convergence", 3)
    titles = ("ELBO", "Change (symmetrised KL)", "Reliability index")
    for axes, title, values in zip(panels, titles, (elbo, change, reliability), strict=True):
        if values is not elbo and (values > 0).any():
            axes.set_yscale("log", nonpositive="mask")
        axes.plot(iterations, values, "o-", color=BLUE, markersize=3, linewidth=1.2)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.set_xlim(0, len(elbo) + 1)
        name_panel(axes, title, "iteration")
    panels[0].fill_between(
        iterations, elbo - 1.96 * sd, elbo + 1.96 * sd, color=BLUE, alpha=0.2, linewidth=0, label="95% interval"
    )
    if len(late := elbo[len(elbo) // 2 :]) and np.isfinite(late).all():  # Wild early estimates would hide the rest.
        (low, high), reach = panels[0].get_ylim(), max(5 * np.ptp(late), 5)
        panels[0].set_ylim(max(low, late.min() - reach), min(high, late.max() + reach))
    panels[2].axhline(1, color=RED, linestyle="--", linewidth=1, label="stable below this")
    sheet.explain()
    return sheet
