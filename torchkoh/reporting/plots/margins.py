"""The stretch of an unknown's values that is worth showing."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from torchkoh.arrays import Array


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
