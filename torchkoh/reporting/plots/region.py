"""What rounds of runs have ruled out."""

from itertools import combinations

import numpy as np
from matplotlib.axes import Axes

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.data.region import Region
from torchkoh.inference.fit import Fit
from torchkoh.reporting.plots.sheet import BLUE, GREY, INK, Sheet, grid, name_panel
from torchkoh.reporting.plots.text import label

_MOST_PARAMETERS = 6
_RULED_OUT = "#DDDDDD"


def _shade(axes: Axes, region: Region, pair: tuple[int, ...]) -> None:
    """Clear the shadow of each ellipsoid, where some values of the other parameters are still plausible."""
    angles = np.linspace(0, 2 * np.pi, 100)
    axes.set_facecolor(_RULED_OUT)
    axes.fill([], [], color=_RULED_OUT, label="ruled out")
    for centre, root in zip(region.centres[:, pair], np.linalg.inv(region.maps)[..., pair], strict=True):
        if len(pair) == 1:
            axes.axvspan(*(centre + np.linalg.norm(root) * np.array([-1, 1])), color="white", lw=0)
        else:
            outline = centre + np.column_stack([np.cos(angles), np.sin(angles)]) @ np.linalg.qr(root)[1]
            axes.fill(*outline.T, color="white", lw=0)


def _place(sets: Array, pair: tuple[int, ...], height: float) -> tuple[Array, Array]:
    return sets[:, pair[0]], sets[:, pair[1]] if len(pair) > 1 else np.full(len(sets), height)


def plot_region(fit: Fit) -> Sheet:
    model, runs, emulator = fit.posterior.problem.model, fit.posterior.problem.runs, fit.posterior.emulator
    assert runs is not None and runs.region is not None and runs.used is not None and emulator is not None
    names, first = runs.region.names, np.unique(runs.run_of_rows, return_index=True)[1]
    made, used = runs.bounded(runs.parameters)[first], runs.used[first]
    draws = emulator.parameters(as_tensor(fit.thinned(300), fit.posterior.device)).flatten(0, -2)
    pairs = list(combinations(range(min(len(names), _MOST_PARAMETERS)), min(len(names), 2)))
    note = f"The first {_MOST_PARAMETERS} of {len(names)} parameters are shown." * (len(names) > _MOST_PARAMETERS)
    sheet, panels = grid("What the runs have ruled out", len(pairs), [note])
    for axes, pair in zip(panels, pairs, strict=True):
        axes.scatter(
            *_place(made[~used], pair, 1), s=14, color=GREY, marker="x", lw=0.8, zorder=3, label="earlier runs"
        )
        axes.scatter(*_place(made[used], pair, 1), s=6, color=INK, lw=0, zorder=3, label="runs in the surrogate")
        axes.scatter(
            *_place(runs.bounded(as_array(draws)), pair, 0), s=3, color=BLUE, lw=0, zorder=4, label="posterior"
        )
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim() if len(pair) > 1 else (-1, 2))
        axes.yaxis.set_visible(len(pair) > 1)
        _shade(axes, runs.region, pair)
        name_panel(axes, "", *(label(model, names[index]) for index in pair))
    sheet.explain()
    return sheet
