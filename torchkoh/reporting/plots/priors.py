"""Each unknown's prior against its posterior."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from torchkoh.arrays import Array
from torchkoh.inference.fit import Fit
from torchkoh.parameters.prior import Prior
from torchkoh.reporting.plots.selection import select
from torchkoh.reporting.plots.sheet import BLUE, ORANGE, Sheet, grid, name_panel
from torchkoh.reporting.plots.text import number
from torchkoh.reporting.unknowns import leading


@dataclass(frozen=True)
class Window:
    """A range of values, on a linear or a logarithmic scale."""

    low: float
    high: float
    logarithmic: bool = False

    def share(self, values: Any) -> Array:
        """Map the window to 0 to 1."""
        if self.logarithmic:
            return (np.log(np.maximum(values, 1e-300)) - np.log(self.low)) / np.log(self.high / self.low)
        return (np.asarray(values) - self.low) / (self.high - self.low)

    def edges(self, bins: int) -> Array:
        return (np.geomspace if self.logarithmic else np.linspace)(self.low, self.high, bins + 1)

    def ticks(self, most: int) -> list[float]:
        """Round values that keep clear of the ends."""
        for bins in (most + 1, 2 * most + 2, 4 * most + 4):
            found = np.asarray(MaxNLocator(bins, steps=[1, 2, 5, 10]).tick_values(self.low, self.high))
            if self.logarithmic:
                decades = 10.0 ** np.arange(np.floor(np.log10(self.low)), np.log10(self.high))
                found = decades if bins == most + 1 else np.outer(decades, [1, 3]).ravel()
            found = found[np.abs(self.share(found) - 0.5) < 0.43]
            if len(found) > 1:
                break
        return [float(value) for value in found[:: max(-(-len(found) // most), 1)]]


def window_of(draws: Array, support: tuple[float, float]) -> Window:
    """All but the far tails, on a logarithmic scale if the draws crowd one end of several decades."""
    finite = draws[np.isfinite(draws)]
    if not len(finite):
        return Window(0, 1)
    low, lower, median, upper, high = np.quantile(finite, [0.002, 0.025, 0.5, 0.975, 0.998])
    if high - low <= 1e-12 * abs(median):
        return Window(low - (abs(median) or 1) / 10, high + (abs(median) or 1) / 10)
    if low > 0 and high > 30 * low and median < 0.15 * high:
        return Window(max(low / 1.2, support[0]), min(high * 1.2, support[1]), logarithmic=True)
    low, high = max(low, lower - (upper - lower) / 2), min(high, upper + (upper - lower) / 2)
    margin = (high - low) / 12 or (abs(median) or 1) / 10
    return Window(max(low - margin, support[0]), min(high + margin, support[1]))


_REACH = 4
"""How many posterior widths of the prior are shown on each side."""


def _joint_window(near: Window, prior: Prior) -> Window:
    """Widen the posterior's window to the prior's bulk, but not until the posterior is a mere line."""
    low, high = np.where(np.isfinite(prior.support), prior.support, prior.quantile([0.02, 0.98]))
    if near.logarithmic:
        low, high = max(prior.quantile(0.02), near.low / 1e3), min(high, near.high * 1e3)
    else:
        reach = _REACH * (near.high - near.low)
        low, high = max(low, near.low - reach), min(high, near.high + reach)
    return Window(float(min(low, near.low)), float(max(high, near.high)), near.logarithmic)


def _panel(axes: Axes, name: str, draws: Array, prior: Prior) -> None:
    near = window_of(draws, prior.support)
    wide = _joint_window(near, prior)
    bins, edges = near.edges(30), wide.edges(150)
    posterior = np.histogram(draws, bins)[0] / len(draws) / np.diff(wide.share(bins))
    density = np.diff(prior.cdf(edges)) * 150
    top = max(posterior.max(), np.quantile(density, 0.97)) or 1
    factor = 10.0 ** np.floor(np.log10(top / density.max())) if 1e-300 < density.max() < top / 20 else 1
    axes.stairs(posterior, bins, fill=True, color=BLUE, alpha=0.75, label="posterior")
    axes.plot(wide.edges(300)[1::2], factor * density, color=ORANGE, linewidth=1.8, label="prior")
    if wide.logarithmic:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(numticks=5))
        axes.xaxis.set_minor_locator(NullLocator())
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    axes.set(xlim=(wide.low, wide.high), ylim=(0, 1.08 * top), yticks=[])
    axes.spines["left"].set_visible(False)
    shown = density.mean()
    remarks = [f"{f'{shown:.0%}' if shown >= 0.01 else '<1%'} of prior in view"] if shown < 0.9 else []
    remarks += [f"drawn ×{number(factor)}" if remarks else f"prior drawn ×{number(factor)}"] * int(factor > 1)
    name_panel(axes, name, ", ".join(remarks))
    axes.xaxis.label.set(color="0.4", size=7.5)


def plot_priors(fit: Fit) -> Sheet:
    space = fit.posterior.space
    shown, priors = select(fit, leading(space)), list(space.priors.values())
    cut = "Each prior is drawn as it was stated, before the constraint." * (fit.posterior.constraint_share is not None)
    sheet, panels = grid("Prior and posterior", len(shown.places), [*shown.notes, cut], compact=True)
    for axes, name, place in zip(panels, shown.labels, shown.places, strict=True):
        _panel(axes, name, fit.flat[:, place], priors[place])
    sheet.explain()
    return sheet
