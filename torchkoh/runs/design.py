"""Designs: space-filling ones over the priors and the inputs, those in a user's table, and their tables of runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from torchkoh.arrays import Array
from torchkoh.data.reading import as_table
from torchkoh.errors import InputError, listing
from torchkoh.model.definition import LEAST_SHARE, Model, require_model
from torchkoh.runs.outcomes import Point, Run

METHODS = ("latin", "sobol", "halton")
_TAIL = 0.005
"""The probability left out at an unbounded end of a prior, where a run would be an outlier."""


def default_runs(model: Model) -> int:
    return max(30, 10 * (len(model.inputs) + len(model._priors)))


def _unit_points(method: str, dimension: int, runs: int, seed: int) -> Array:
    if method == "sobol":
        return qmc.Sobol(dimension, rng=seed).random_base2((runs - 1).bit_length())[:runs]
    if method == "halton":
        return qmc.Halton(dimension, rng=seed).random(runs)
    optimization = "random-cd" if 1 < runs <= 300 and dimension > 1 else None
    return qmc.LatinHypercube(dimension, optimization=optimization, rng=seed).random(runs)


def space_filling(model: Model, inputs: Array, runs: int, seed: int, method: str) -> pd.DataFrame:
    """Spread runs over the range of the inputs (rows, d), and over the parameters by their priors."""
    priors = model._priors
    low, high = (_TAIL * np.isinf([prior.support for prior in priors.values()]).reshape(-1, 2)).T
    method, count = "sobol" if model.constraint and method == "latin" else method, runs
    while True:  # A sequence stays evenly spread when those of its points that break a constraint are left out.
        unit = _unit_points(method, len(model.inputs) + len(priors), count, seed)
        parameters = model._parameters_at(low + (1 - low - high) * unit[:, len(model.inputs) :])
        if len(kept := np.flatnonzero(model._allows(parameters))[:runs]) == runs:
            break
        if (count := 4 * count) > 16 * runs / LEAST_SHARE:
            raise InputError(
                "The constraint holds only far out in the priors' tails. Move the priors to where it does."
            )
    unit, parameters = unit[kept, : len(model.inputs)], parameters[kept]
    points = inputs.min(0) + np.ptp(inputs, axis=0) * unit
    for name, coding in model._texts.items():
        points[:, model.inputs.index(name)] = np.floor(len(coding.labels) * unit[:, model.inputs.index(name)])
    return pd.DataFrame(np.column_stack([points, parameters]), columns=[*model.inputs, *model.parameters])


def latin_hypercube(model: Model, inputs: Array, runs: int, seed: int) -> pd.DataFrame:
    return space_filling(model, inputs, runs, seed, "latin")


def portable(model: Model, inputs: Array, design: pd.DataFrame) -> pd.DataFrame:
    """Round to 12 digits, which come back unchanged from a spreadsheet, so that stored runs are still recognised.

    Columns that are fixed, or too narrow for that, are left. The choice does not depend on the number of runs.
    """
    quartiles = model._parameters_at(np.tile([[0.25], [0.75]], len(model._priors)))
    ends = np.hstack([np.stack([inputs.min(0), inputs.max(0)]), quartiles])
    rounded = design.copy()
    for name in design.columns[np.ptp(ends, axis=0) > 1e-5 * np.abs(ends).max(0)]:
        rounded[name] = [float(f"{value:.12g}") for value in design[name]]
    return rounded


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
