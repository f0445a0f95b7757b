"""Designs: space-filling ones over the priors and the inputs, those in a user's table, and their tables of runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from torchkoh.arrays import Array
from torchkoh.data.dataset import Dataset, with_own_clocks
from torchkoh.data.experiments import GROUP, Experiments
from torchkoh.data.histories import history_labels
from torchkoh.data.inputs import read_inputs, with_codings
from torchkoh.data.reading import as_table
from torchkoh.data.runs import HISTORY, shown_in_runs, with_complex_outputs
from torchkoh.data.scaling import distinct_rows, rows_by_group
from torchkoh.errors import InputError, listing, require_choice
from torchkoh.model.definition import LEAST_SHARE, Model, require_model
from torchkoh.model.memory import has_memory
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


def along_histories(model: Model, histories: Sequence[Array], sets: Array) -> pd.DataFrame:
    """A design that takes each of the sets (sets, all parameters) along each history."""
    if HISTORY in (*model.inputs, *model.parameters, *model.outputs):
        raise InputError(f"The column {HISTORY!r} tells the curves of a design apart. Rename the model's {HISTORY!r}.")
    grid = np.vstack(histories)
    columns = shown_in_runs(model, np.tile(grid, (len(sets), 1)))
    columns |= zip(model.parameters, sets.repeat(len(grid), 0).T, strict=True)
    columns[HISTORY] = np.tile(np.repeat(np.arange(len(histories)), list(map(len, histories))), len(sets))
    return pd.DataFrame(columns)


def with_known_memory(model: Model, dataset: Dataset) -> Model:
    """Settle whether it has memory, if its function can say so without being run, as an ODE can."""
    if model.history is None and hasattr(model.function, "_has_memory"):
        return model._with(history=any(has_memory(model, own, 1) for own in dataset.histories))
    return model


def curve_calls(model: Model, grid: Array, dataset: Dataset) -> list[Array]:
    """The calls that cover a grid without memory. An ODE would take the settings of several groups for a forcing."""
    if not hasattr(model.function, "_has_memory") or not has_memory(model._with(history=None), grid, 1):
        return [grid]
    settings = np.all([np.ptp(own, axis=0) == 0 for own in dataset.histories], axis=0)
    return [grid[rows] for rows in rows_by_group(distinct_rows(grid[:, settings])[1])]


def with_texts(model: Model, design: pd.DataFrame) -> pd.DataFrame:
    """A design of numbers, with text in place of its codes."""
    return design.assign(**shown_in_runs(model, design[list(model.inputs)].to_numpy()))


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


def read_experiments(
    model: Model, experiments: Any, group: Any = None, origin: Any = "all", what: str = "experiments"
) -> tuple[Model, Dataset]:
    """The inputs and groups of one table or several, and the model as they settle it. Nothing measured is read."""
    require_model(model)
    if model._inputs_open and experiments is not None:
        raise InputError("A model without a function must name its inputs for a design: Model(inputs=[...]).")
    if not model.inputs:
        return model, Dataset(np.empty((1, 0)), np.zeros((1, len(model.outputs))))
    if experiments is None:
        raise InputError(
            f"A design needs the range of {listing(model.inputs)}. Pass the measurements, or the ends of each range, "
            f"as in experiments={{{model.inputs[0]!r}: [0, 1]}}."
        )
    if group is not None and not isinstance(group, str):
        raise InputError(f"group must name the column that tells the specimens apart, not {group!r}.")
    stated, taken = Experiments.of(experiments, what), [*model.inputs, *model.parameters, *model.outputs]
    stated = stated.named(
        model.inputs if stated.tables[0].width == len(model.inputs) else [*model.inputs, *model.outputs]
    )
    model = with_complex_outputs(model, stated.tables, taken)
    model = model if model._codings else with_codings(model, stated.tables, taken)
    inputs = np.vstack([read_inputs(model, table, taken) for table in stated.tables])
    members, labels = stated.groups(group, taken) or (None, ())
    dataset = Dataset(inputs, np.zeros((len(inputs), len(model.outputs))), None, group or GROUP, labels, members)
    if require_choice("origin", origin, ("all", "group")) == "group":
        model, dataset = with_own_clocks(model, dataset)
    return with_known_memory(model, dataset), dataset


def settle_design(model: Model, design: Any) -> tuple[Model, pd.DataFrame]:
    """The inputs and parameters under the model's names, with fixed ones filled in, then any other columns.

    The model is returned as the design settles it, with its text inputs and complex outputs.
    """
    require_model(model)
    table, names = as_table(design, "the design"), [*model.inputs, *model.parameters]
    table = table.named(names if table.width == len(names) else [*model.inputs, *model._priors])
    model = with_complex_outputs(model, [table], [*names, *model.outputs])
    everything = [*names, *model.outputs]
    if not model._codings:
        model = with_codings(model, [table], everything)
        if clocks := [name for name in model._codings if name not in model._texts]:
            raise InputError(
                f"The design has dates or durations in {listing(clocks)}, but not the time from which they count. "
                "Give the seconds since the earliest measured one, as torchkoh.design does, or pass calibration.model."
            )
    found = {name: table.find(name, everything) for name in everything}
    given = [name for name in model.parameters if found[name] is not None or name in model._priors]
    columns: dict[str, Any] = shown_in_runs(model, read_inputs(model, table, everything)) | model.parameters
    columns |= zip(given, table.numbers(given, taken=everything).T, strict=True)
    others = {
        name: table.cells.iloc[:, index].to_numpy()
        for index, name in enumerate(table.names or ())
        if index not in found.values() and name
    }
    index = design.index if isinstance(design, pd.DataFrame) else pd.RangeIndex(len(table))
    read = pd.DataFrame(columns | others, index=index)
    if not (allowed := model._allows(read[list(model.parameters)].to_numpy(float))).all():
        raise InputError(
            f"{table.place(int(allowed.argmin()))} breaks the model's constraint, as {(~allowed).sum():,} row(s) do in "
            "all. Remove them, or make the design with torchkoh.design."
        )
    return model, read


def read_design(model: Model, design: Any) -> pd.DataFrame:
    return settle_design(model, design)[1]


def curve_rows(model: Model, design: pd.DataFrame) -> list[Array] | None:
    """The rows of each run, if runs are curves: those with the same parameters and history, in their order."""
    labels = history_labels(model, design)
    if labels is None and not (model.history and model.inputs):
        return None
    sets = design[list(model.parameters)].to_numpy(float)
    return rows_by_group(distinct_rows(sets if labels is None else np.column_stack([sets, labels]))[1])


def points_of(model: Model, design: pd.DataFrame) -> list[Point]:
    columns = {
        name: design[name].to_numpy(str if name in model._texts else float)
        for name in (*model.inputs, *model.parameters)
    }
    if (curves := curve_rows(model, design)) is None:
        return [
            dict(zip(columns, row, strict=True))
            for row in zip(*(own.tolist() for own in columns.values()), strict=True)
        ]
    return [
        {
            name: tuple(own[rows].tolist()) if name in model.inputs else float(own[rows[0]])
            for name, own in columns.items()
        }
        for rows in curves
    ]


def with_outputs(model: Model, design: pd.DataFrame, runs: Sequence[Run | None]) -> pd.DataFrame:
    """The design with the outputs of a run for each of its points."""
    values = np.full((len(model.outputs), len(design)), np.nan)
    places: Sequence[Any] = curve_rows(model, design) or range(len(design))
    for rows, run in zip(places, runs, strict=True):
        for column, name in zip(values, model.outputs, strict=True):
            column[rows] = np.array(run.outputs.get(name) if run else None, float)
    return pd.concat([design, pd.DataFrame(values.T, columns=list(model.outputs), index=design.index)], axis=1)
