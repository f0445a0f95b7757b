"""The page that every figure is drawn on: a title, a legend, a grid of panels and a note.

Sizes are set in inches, because matplotlib's layout engines take several times as long as the drawing.
"""

import io
import math
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from torchkoh.reporting.plots.text import WholeNumbers, length, size_to_fit

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED, PINK = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7"
COLOURS = (BLUE, ORANGE, GREEN, PINK, "#56B4E9", RED, "#555555")
INK, GREY, SAND = "#222222", "#777777", "#C8B43C"
MOST_PANELS = 60
_LEAST_WIDTH = 7.0
_HEAD = 0.7
_STRIP = 0.24
"""The share of a panel's height that its strip of residuals takes."""


def spaced(count: int, most: int) -> NDArray[np.intp]:
    """At most so many indices, evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


class Sheet(Figure):
    """A figure that a notebook can show although pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()

    def place(self, left: float, top: float, width: float, height: float) -> Axes:
        """Add a panel, measured in inches from the left edge and from the foot of the heading."""
        across, down = self.get_size_inches()
        axes = self.add_axes((left / across, 1 - (_HEAD + top + height) / down, width / across, height / down))
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8, length=2.5, pad=2)
        for axis, inches in ((axes.xaxis, width / 0.55), (axes.yaxis, height / 0.35)):
            axis.set_major_locator(MaxNLocator(int(np.clip(inches, 3, 7)), steps=[1, 2, 5, 10]))
            axis.set_major_formatter(WholeNumbers())
        return axes

    def strip_under(self, axes: Axes) -> Axes:
        """Give the foot of a panel to a strip that shares its horizontal axis."""
        (across, down), box = self.get_size_inches(), axes.get_position()
        low = _STRIP * box.height
        strip = self.place(box.x0 * across, (1 - box.y0 - low) * down - _HEAD, box.width * across, low * down)
        axes.set_position((box.x0, box.y0 + low + 0.1 / down, box.width, box.height - low - 0.1 / down))
        axes.sharex(strip)
        axes.tick_params(labelbottom=False)
        axes.xaxis.get_offset_text().set_visible(False)
        return strip

    def _deepen_heading(self, inches: float) -> None:
        across, down = self.get_size_inches()
        share = down / (down + inches)
        for axes in self.axes:
            box = axes.get_position(original=True)
            axes.set_position((box.x0, box.y0 * share, box.width, box.height * share))
        for text in self.texts:
            height = text.get_position()[1]
            text.set_y(height * share if height < 0.5 else 1 - (1 - height) * share)
        self.set_size_inches(across, down + inches)

    def explain(self) -> None:
        """Add one legend for all panels, in as many rows as it needs."""
        entries: dict[str, Artist] = {}
        for axes in self.axes:
            handles, labels = axes.get_legend_handles_labels()
            entries.update(zip(labels, handles, strict=True))
        widths, columns = [0.42 + 0.064 * length(name) for name in entries], max(len(entries), 1)
        while columns > 1 and sum(map(max, np.array_split(widths, columns))) > self.get_figwidth() - 0.1:
            columns -= 1
        self._deepen_heading(0.19 * max(math.ceil(len(entries) / columns) - 1, 0))
        across, down = self.get_size_inches()
        self.legend(
            handles=list(entries.values()),
            loc="upper left",
            bbox_to_anchor=(0.05 / float(across), 1 - 0.33 / float(down)),
            ncols=columns,
            frameon=False,
            fontsize=8.5,
            columnspacing=1.2,
            handlelength=1.6,
            handletextpad=0.5,
        )

    def flag(self, warning: str) -> None:
        across, down = self.get_size_inches()
        self.text(1 - 0.15 / across, 1 - 0.14 / down, warning, ha="right", va="top", color=RED, weight="bold", size=9)


def blank(title: str, width: float, height: float, notes: Sequence[str] = ()) -> Sheet:
    """A sheet with this many inches between its heading and its notes."""
    width = max(width, _LEAST_WIDTH)
    lines = textwrap.wrap(" ".join(note for note in notes if note), int(15.5 * (width - 0.3)))
    height += _HEAD + 0.15 * len(lines) + 0.1
    sheet = Sheet(figsize=(width, height), dpi=110)
    sheet.set_layout_engine("none")
    sheet.suptitle(title, x=0.15 / width, y=1 - 0.12 / height, ha="left", fontsize=11.5, weight="bold")
    sheet.text(0.15 / width, 0.08 / height, "\n".join(lines), va="bottom", size=8, color="0.35")
    return sheet


def grid(
    title: str,
    count: int,
    notes: Sequence[str] = (),
    *,
    columns: int | None = None,
    compact: bool = False,
    tall: bool = False,
) -> tuple[Sheet, list[Axes]]:
    """A sheet of panels in rows. Compact ones are lower, with no room for a label on the vertical axis.

    Tall ones have room for a strip.
    """
    if columns is None:
        columns = min(count, 2 if count == 4 else 3 if count <= 9 else 4 if count <= 24 else 5)
    rows = math.ceil(count / columns)
    width = max(2.7 if compact else 3.2, _LEAST_WIDTH / columns)
    height = (1.8 if compact else 3.0 if tall else 2.5) + (1.3 if count == 1 else 0.7 if count == 2 else 0)
    left, below = (0.6, 0.45) if compact else (0.85, 0.55)
    sheet = blank(title, columns * width + 0.1, rows * height, notes)
    places = (divmod(index, columns) for index in range(count))
    inner = (width - left - 0.1, height - 0.25 - below)
    return sheet, [sheet.place(column * width + left, row * height + 0.25, *inner) for row, column in places]


def name_panel(axes: Axes, title: str = "", x: str = "", y: str = "") -> None:
    """Write a panel's title and the labels of its axes, smaller if they are long."""
    width, height = axes.bbox.width / axes.figure.dpi, axes.bbox.height / axes.figure.dpi
    axes.set_title(title, y=1, pad=4, fontsize=size_to_fit(title, width + 0.2), usetex=False)
    axes.set_xlabel(x, fontsize=size_to_fit(x, width + 0.2, 9), labelpad=2, usetex=False)
    axes.set_ylabel(y, fontsize=size_to_fit(y, height + 0.5, 9), labelpad=2, usetex=False)


def remark(axes: Axes, text: str) -> None:
    """Say within a panel what is wrong with it."""
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
    axes.text(0.5, 0.97, text, transform=axes.transAxes, ha="center", va="top", size=8, color=RED, bbox=box)
