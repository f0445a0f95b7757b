"""The histograms of simulation-based calibration."""

import math

import pandas as pd
from matplotlib.figure import Figure
from scipy import stats


def plot_ranks(ranks: pd.DataFrame, levels: int, bins: int) -> Figure:
    columns = min(ranks.shape[1], 4)
    rows = math.ceil(ranks.shape[1] / columns)
    figure = Figure(figsize=(2.8 * columns, 2.2 * rows + 0.3), layout="constrained")
    low, high = stats.binom.interval(0.99, len(ranks), 1 / bins)
    for index, (name, column) in enumerate(ranks.items(), 1):
        axes = figure.add_subplot(rows, columns, index)
        axes.axhspan(low, high, color="0.88")
        axes.hist(column, bins=bins, range=(0, levels), histtype="step", linewidth=1.5)
        axes.set_title(str(name), fontsize=9, parse_math=False)
    figure.supxlabel("Rank of the truth among the draws (grey: 99% of uniform counts)", fontsize=9)
    return figure
