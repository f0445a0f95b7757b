"""What is written to NAME.out: the draws in ACBICI's layout, the log and the figures."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchkoh.acbici.unknowns import Unknown
from torchkoh.arrays import Array
from torchkoh.files import replacing
from torchkoh.parameters.prior import Prior
from torchkoh.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draws_of(result: Result, unknowns: Sequence[Unknown]) -> Array:
    """All draws, a row each, in ACBICI's columns and units."""
    samples = result.samples
    return np.column_stack([samples[unknown.name].ravel() ** unknown.power for unknown in unknowns])


def write_samples(path: Path, draws: Array, rows: int) -> None:
    """Write `rows` draws, evenly spaced along the chains. They repeat if there are fewer."""
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.save(file, draws[np.arange(rows) * len(draws) // rows])


def write_runs(path: Path, runs: Array) -> None:
    with replacing(path) as scratch:
        np.savetxt(scratch, runs)


def log_text(result: Result, priors: Mapping[Unknown, Prior], draws: Array, rows: int, notes: Sequence[str]) -> str:
    lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    table = pd.DataFrame(
        {"mean": draws.mean(0), "median": median, "variance": draws.var(0), "2.5%": lower, "97.5%": upper},
        index=[unknown.label for unknown in priors],
    )
    table["prior"] = [repr(prior) for prior in priors.values()]
    table["above as"] = [unknown.name + (" squared" if unknown.power == 2 else "") for unknown in priors]
    settings = ", ".join(f"{name}={value}" for name, value in result.settings.items())
    lines = [
        repr(result),
        "",
        f"samples.npy has {rows:,} rows, taken evenly from {len(draws):,} draws. Its columns, in order:",
        table.to_string(float_format="{:.4g}".format),
        "",
        f"Settings: {settings}",
        "The sampler converged." if result.converged else "The sampler did NOT converge.",
        *(f"Warning: {note}" for note in [*notes, *result.warnings]),
    ]
    return "\n".join(lines) + "\n"


def write_figures(result: Result, directory: Path | None, unwanted: Collection[str]) -> dict[str, "Figure"]:
    from torchkoh.reporting import plots

    figures = {name: result.figure(name) for name in plots.available(result._fit) if name not in unwanted}
    if directory is not None:
        for name, figure in figures.items():
            with replacing(directory / f"{name}.png") as scratch:
                figure.savefig(scratch, format="png")
    return figures


def show(figures: Mapping[str, "Figure"]) -> None:
    """Hand figures that were drawn without pyplot to its windows."""
    from matplotlib import pyplot

    for figure in figures.values():
        canvas = pyplot.figure(figsize=tuple(figure.get_size_inches()), dpi=figure.dpi).canvas
        canvas.figure = figure
        figure.set_canvas(canvas)
    pyplot.show()
