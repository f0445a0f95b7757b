"""Where to predict, as typed on the command line or the page."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from torchkoh.data.reading import as_table
from torchkoh.errors import InputError, listing, suggestion
from torchkoh.posterior.problem import Problem


def _values(text: str, labels: tuple[str, ...]) -> list[Any]:
    """Numbers if all are, and otherwise dates, durations or labels. One label may have a comma in it."""
    cells = [text.strip()] if text.strip() in labels else [cell.strip() for cell in text.split(",")]
    try:
        return cells if set(cells) <= set(labels) else [float(cell) for cell in cells]
    except ValueError:
        return cells


def inputs_at(problem: Problem, typed: Mapping[str, str], what: str) -> pd.DataFrame:
    """A table from the values of each column, with commas between them. A single one holds for every row.

    A name that would not be used is refused, since a misspelt group would otherwise predict for a new one.
    """
    model, dataset, observation = problem.model, problem.dataset, problem.observation
    labels = {name: coding.labels for name, coding in model._texts.items()} | {dataset.group: dataset.labels}
    columns = {name: _values(text, labels.get(name, ())) for name, text in typed.items()}
    count = max(map(len, columns.values()))
    if short := [name for name, values in columns.items() if len(values) not in (1, count)]:
        raise InputError(
            f"{short[0]!r} has {len(columns[short[0]])} values, but another has {count}. Give one, or as many."
        )
    frame = pd.DataFrame({name: values * (count // len(values)) for name, values in columns.items()})
    known = list(dict.fromkeys(filter(None, [*model.inputs, dataset.group, observation.along, *observation.columns])))
    table = as_table(frame, "inputs")
    used = {table.find(name, known) for name in known}
    for index, name in enumerate(columns):
        if index not in used:
            raise InputError(f"{what} takes the inputs {listing(known)}, not {name!r}.{suggestion(name, known)}")
    return frame
