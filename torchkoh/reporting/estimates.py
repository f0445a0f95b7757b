"""The tables of the unknowns, each rounded by its own uncertainty."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from torchkoh.analysis.verdict import judge
from torchkoh.arrays import Array
from torchkoh.inference.fit import Fit, remembered, summary_of
from torchkoh.reporting.tables import Section, rounded
from torchkoh.reporting.unknowns import leading, left_out, shows_mode, units_of, with_worst

_BETWEEN, _DEGENERATE = "†", "‡"
_NOTES = {
    _BETWEEN: "This mean lies between separate modes, where the value itself is unlikely. See the verdict.",
    _DEGENERATE: "This MAP has a noise of zero, so it is no estimate. Use the median.",
}
_MEANING = "with 95% probability, if the model and the priors are right."


@remembered
def _figures(fit: Fit) -> pd.DataFrame:
    """The summary without the mode, whose search calls the model."""
    return summary_of(fit.names, fit.values, np.full(len(fit.names), np.nan), fit.diagnostics)


def _cells(fit: Fit, places: Array, mode: Array | None = None) -> list[dict[str, str]]:
    """The text of every column, for each of some unknowns."""
    findings, units, rows = judge(fit).findings, units_of(fit.posterior.problem), []
    between = {name for own in findings if own.code == "modes" for name in own.facts.get("between", ())}
    degenerate = any(own.code == "map_at_zero_noise" for own in findings)
    table = _figures(fit) if mode is None else _figures(fit).assign(map=mode)
    for name, row in table.iloc[places].to_dict("index").items():
        # Heavy tails make an sd much larger than the interval. An interval clear of zero must not seem to reach it.
        scale, least = min(row["sd"], (row["upper"] - row["lower"]) / 2), 2 * (row["lower"] * row["upper"] > 0)
        cells = {key: rounded(row[key], scale, least) for key in ("mean", "median", "map", "lower", "upper")}
        cells["mean"] += _BETWEEN * (name in between)
        cells["map"] += _DEGENERATE * degenerate
        cells |= {"name": str(name), "unit": units.get(str(name), ""), "r hat": f"{row['r_hat']:.3f}"}
        cells |= {"sd": rounded(row["sd"], row["sd"]), "variance": rounded(variance := row["sd"] * row["sd"], variance)}
        rows.append(cells | {"ess bulk": f"{row['ess_bulk']:.0f}", "ess tail": f"{row['ess_tail']:.0f}"})
    return rows


def _marks(rows: Collection[Sequence[str]], start: int) -> list[str]:
    text = "".join(own for row in rows for own in row[start:])
    return [f"{mark} {note}" for mark, note in _NOTES.items() if mark in text]


def _section(
    title: str, explanation: str, cells: list[dict[str, str]], columns: dict[str, str], note: str = ""
) -> Section:
    """`columns` maps headings to the keys of the cells."""
    columns = {"name": "name"} | ({"unit": "unit"} if any(row["unit"] for row in cells) else {}) | columns
    rows = [[row[key] for key in columns.values()] for row in cells]
    return Section(title, explanation, rows, list(columns), [*_marks(rows, 1), *filter(None, [note])])


def estimates_section(fit: Fit) -> Section:
    """The model's parameters and the noise. The hyperparameters of the Gaussian processes wait for the summary."""
    space, names = fit.posterior.space, fit.names
    places = leading(space)
    own = np.array([not names[place].startswith(("surrogate.", "discrepancy.")) for place in places])
    places = places[own] if own.any() else places
    columns = {"estimate": "mean", "sd": "sd", "95% from": "lower", "95% to": "upper"}
    explanation = f"The estimate is the posterior mean. Each value lies in its interval {_MEANING}"
    cells, note = _cells(fit, places), left_out(space, places)
    if any(row["unit"].startswith("ln") for row in cells):
        explanation += " The unit ln is that of the natural logarithm, in which an sd of 0.1 is about 10%."
    return _section("Estimates", explanation, cells, columns, note and f"{note} They are in the table of groups.")


def summary_section(fit: Fit, *, worst: bool = False) -> Section:
    """`worst` adds those of the other unknowns on which the chains agree least."""
    space = fit.posterior.space
    places = with_worst(fit) if worst else leading(space)
    columns = ["mean", "sd", "variance", "median", "map", "lower", "upper", "ess bulk", "ess tail", "r hat"]
    explanation = f"Each unknown lies between lower and upper {_MEANING}"
    explanation += " The map is the most probable set of values." * shows_mode(space)
    explanation += " The ess counts effectively independent draws, and r hat should be below 1.01."
    note = left_out(space, places)
    if not shows_mode(space):
        columns.remove("map")
    if note:
        checks, grouped = fit.diagnostics, space.having("group")
        note += (
            f" Of all such values, the least ess is {checks.ess_bulk[grouped].min():.0f} and the largest r hat is "
            f"{checks.r_hat[grouped].max():.3f}."
        )
    cells = _cells(fit, places, fit.mode if shows_mode(space) else None)
    return _section("Summary", explanation, cells, dict(zip(columns, columns, strict=True)), note)


def group_sections(fit: Fit) -> list[Section]:
    """A row for each group, if they are too many to stand among the estimates."""
    space, places = fit.posterior.space, {name: place for place, name in enumerate(fit.names)}
    if not left_out(space, leading(space)):
        return []
    columns = [_cells(fit, np.array([places[name] for name in block])) for block in space.blocks.values()]
    rows = [
        [label, *(f"{own['mean']} ({own['lower']} to {own['upper']})" for own in cells)]
        for label, *cells in zip(space.groups, *columns, strict=True)
    ]
    units = [f" ({own[0]['unit']})" if own[0]["unit"] else "" for own in columns]
    header = [str(fit.posterior.problem.dataset.group), *map("".join, zip(space.blocks, units, strict=True))]
    return [Section("Groups", "Each group's estimate, with its 95% interval.", rows, header, _marks(rows, 1))]
