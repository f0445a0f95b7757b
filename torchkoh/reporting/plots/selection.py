"""The unknowns that a figure has room for."""

from dataclasses import dataclass

from torchkoh.arrays import Array
from torchkoh.inference.fit import Fit
from torchkoh.reporting.plots.sheet import MOST_PANELS
from torchkoh.reporting.plots.text import label
from torchkoh.reporting.unknowns import left_out


@dataclass(frozen=True)
class Selection:
    """Their places and labels, and notes on those that are left out."""

    places: Array
    labels: list[str]
    notes: list[str]


def select(fit: Fit, places: Array) -> Selection:
    kept, names, model = places[:MOST_PANELS], fit.names, fit.posterior.problem.model
    notes = [
        f"The first {len(kept)} of {len(places)} unknowns are shown." * (len(kept) < len(places)),
        left_out(fit.posterior.space, places),
    ]
    return Selection(kept, [label(model, names[place]) for place in kept], notes)
