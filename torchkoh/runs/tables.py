"""Designs from the user's tables, and tables of runs from designs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchkoh.arrays import Array
from torchkoh.data.reading import as_table
from torchkoh.errors import InputError, listing
from torchkoh.model.definition import Model, require_model
from torchkoh.runs.outcomes import Point, Run


def read_inputs(model: Model, experiments: Any) -> Array:
    """The (rows, inputs) values whose range a design covers."""
    require_model(model)
    if model._inputs_open and experiments is not None:
        raise InputError("A model without a function must name its inputs for a design: Model(inputs=[...]).")
    if not model.inputs:
        return np.empty((1, 0))
    if experiments is None:
        raise InputError(
            f"A design needs the range of {listing(model.inputs)}. Pass the measurements, or the ends of each range, "
            f"as in experiments={{{model.inputs[0]!r}: [0, 1]}}."
        )
    table = as_table(experiments, "experiments")
    table = table.named(model.inputs if table.width == len(model.inputs) else [*model.inputs, *model.outputs])
    return table.numbers(model.inputs, taken=[*model.parameters, *model.outputs])


def read_design(model: Model, design: Any) -> pd.DataFrame:
    """The inputs and parameters under the model's names, with fixed ones filled in, then any other columns."""
    require_model(model)
    table, names = as_table(design, "the design"), [*model.inputs, *model.parameters]
    everything = [*names, *model.outputs]
    table = table.named(names if table.width == len(names) else [*model.inputs, *model._priors])
    found = {name: table.find(name, everything) for name in everything}
    given = [name for name in names if found[name] is not None or not isinstance(model.parameters.get(name), float)]
    columns: dict[str, Any] = dict(model.parameters)
    columns |= zip(given, table.numbers(given, taken=everything).T, strict=True)
    others = {
        name: table.cells.iloc[:, index].to_numpy()
        for index, name in enumerate(table.names or ())
        if index not in found.values() and name
    }
    index = design.index if isinstance(design, pd.DataFrame) else pd.RangeIndex(len(table))
    return pd.DataFrame({name: columns[name] for name in names} | others, index=index)


def points_of(model: Model, design: pd.DataFrame) -> list[Point]:
    names = [*model.inputs, *model.parameters]
    return [dict(zip(names, row, strict=True)) for row in design[names].to_numpy(dtype=float).tolist()]


def with_outputs(model: Model, design: pd.DataFrame, runs: Sequence[Run | None]) -> pd.DataFrame:
    values = [[run.outputs.get(name, np.nan) if run else np.nan for name in model.outputs] for run in runs]
    return pd.concat([design, pd.DataFrame(values, columns=list(model.outputs), index=design.index)], axis=1)
