"""Reading where a prediction is wanted, and laying it out as a table."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchkoh.arrays import Array
from torchkoh.data.experiments import Experiments
from torchkoh.data.inputs import coding_of, read_coded, read_inputs, shown
from torchkoh.data.points import GROUP_INDEX
from torchkoh.data.reading import as_table
from torchkoh.data.runs import points_outside
from torchkoh.data.scaling import distinct_rows
from torchkoh.data.table import Table
from torchkoh.errors import InputError, listing, suggestion
from torchkoh.findings import Finding, caution
from torchkoh.observations.noise import known_sds
from torchkoh.posterior.problem import Problem

FIGURES = ("mean", "sd", "lower", "upper")
_NEAR = 0.05
"""The share of an input's measured range by which a prediction may pass its ends without a warning."""


@dataclass(frozen=True)
class Request:
    """Points (n, columns), the known noise sds there (n, outputs) if they are needed, and warnings."""

    points: Array
    component: str
    noise_factors: Array | None
    notes: list[Finding]


def _typical_factors(problem: Problem) -> Array:
    """The noise factors of the measured rows, with an output's median where it was not measured."""
    factors = np.ma.masked_where(~problem.dataset.present.T, problem.observation.factors)
    return np.where(np.ma.getmaskarray(factors), np.ma.median(factors, axis=0).filled(1.0), factors.data)


def _groups(problem: Problem, table: Table, taken: Sequence[str]) -> Array | None:
    """The group of each row; None for a new one, which is what a table without the groups' column asks for."""
    name, known = problem.dataset.group, problem.dataset.labels
    if name is None or table.find(name, taken) is None:
        return None
    labels = table.labels(name, taken)
    groups = pd.Index(known).get_indexer(pd.Index(labels))
    if (groups < 0).any() and name not in problem.model.inputs:
        row = int(groups.argmin())
        raise InputError(
            f"{table.place(row)}: {name!r} is {str(labels[row])!r}, but the groups are {listing(known)}. For a new "
            f"one, leave the column out.{suggestion(labels[row], known)}"
        )
    return np.where(groups < 0, len(known), groups)


def read_request(
    problem: Problem, inputs: Any, component: str, *, or_process: bool = True, calibrated: bool = True
) -> Request:
    """`or_process` says whether predicting without noise is a remedy for noise that is not known.

    `calibrated` says whether the answer rests on the measurements, so that leaving their range earns a warning.
    """
    model, otherwise = problem.model, ", or predict the 'process'." if or_process else "."
    columns = problem.observation.columns if component == "observation" else []
    known = component == "observation" and problem.observation.known
    if inputs is None or (isinstance(inputs, Mapping) and not inputs and not model.inputs):
        for name, sd, values in zip(model.outputs, problem.observation.sds, problem.dataset.outputs.T, strict=True):
            if (sd in columns or known) and np.isnan(values).all():
                remedy = "Leave it out of the model's outputs" if known else f"Give the inputs with the column {sd!r}"
                raise InputError(
                    f"{name!r} was never measured, so the sd of an observation of it is unknown. {remedy}{otherwise}"
                )
        rows = slice(None) if model.inputs or columns or known else distinct_rows(problem.dataset.members[:, None])[0]
        points = (
            problem.points[rows]
            if inputs is None or problem.dataset.groups is None
            else problem.locate(np.zeros((1, 0)))
        )
        rows = rows if inputs is None or problem.dataset.groups is None else slice(1)
        return Request(points, component, _typical_factors(problem)[rows], [])
    if known:
        raise InputError(
            "The noise's covariance is known only at the measured rows. Predict observations there by leaving out the "
            f"inputs{otherwise}"
        )
    table, factors = as_table(inputs, "inputs"), None
    grouped = problem.dataset.group is not None and (
        table.names is not None or table.width > len(model.inputs) + len(columns)
    )
    table = table.named(
        list(dict.fromkeys([*model.inputs, *columns, *filter(None, [problem.dataset.group] * grouped)]))
    )
    if missing := [name for name in columns if table.find(name) is None]:
        raise InputError(
            f"The noise is known row by row, so an observation needs the column(s) {listing(missing)} beside the "
            f"inputs. Add them{otherwise}"
        )
    group, along = problem.dataset.group, problem.observation.along
    taken = [*model.inputs, *columns, *filter(None, [group, along])]
    groups = _groups(problem, table, taken)
    values, times = read_inputs(model, table, taken, groups=groups), None
    if columns:
        needed = np.ones((len(table), len(model.outputs)), dtype=bool)
        factors = known_sds(problem.observation.sds, model.outputs, Experiments([table], None), needed, model.inputs)
    if along is not None and along not in model.inputs and table.find(along, taken) is not None:
        times = read_coded(table, along, coding_of([table], along, taken), taken)
    points = problem.locate(values, groups, times, rows=component != "discrepancy")
    extrapolates = problem.runs is not None and component != "discrepancy"
    notes = points_outside(model.inputs, problem.runs, values, "predictions") if problem.runs and extrapolates else []
    if calibrated:
        warned = [note.facts["name"] for note in notes]
        notes += [note for note in _extrapolations(problem, values) if note.facts["name"] not in warned]
    return Request(points, component, factors, notes)


def _extrapolations(problem: Problem, points: Array) -> list[Finding]:
    """For each input that some of the points take beyond its measured range."""
    measured, notes = problem.dataset.inputs[problem.dataset.present.any(0)], []
    for name, known, asked in zip(problem.model.inputs, measured.T, points.T, strict=False):
        ends, margin = np.array([known.min(), known.max()]), _NEAR * np.ptp(known) + 1e-9 * np.abs(known).max()
        outside = np.count_nonzero((asked < ends[0] - margin) | (asked > ends[1] + margin))
        if outside and name not in problem.model._texts:
            low, high = (
                f"{end:.6g}" if isinstance(end, float) else end
                for end in shown(problem.model, [name], ends[:, None])[name]
            )
            text = (
                f"{outside} of {len(asked)} predictions have {name!r} outside the measured range ({low} to {high}). No "
                "measurement has tested the model there, and the intervals assume that it still holds."
            )
            notes.append(caution("extrapolation", text, name=name))
    return notes


def failure_notes(values: Array) -> list[str]:
    if not (failed := np.count_nonzero(~np.isfinite(values))):
        return []
    return [
        f"{failed} of {values.size} predictions are NaN, because the model fails at those inputs for some posterior "
        "draws. Check that the inputs are in its domain, and in rising order if it needs that, as solve_ivp does."
    ]


def input_names(inputs: Sequence[str], others: Collection[str]) -> list[str]:
    """The inputs as columns of a table. One that has the name of another column gets "input." before it."""
    return [f"input.{name}" if name in others else name for name in inputs]


def place_columns(problem: Problem, points: Array, others: Collection[str]) -> dict[str, Array]:
    """The groups of some points, if they were measured, and their inputs as the user wrote them."""
    dataset, columns = problem.dataset, shown(problem.model, problem.model.inputs, points)
    if (
        dataset.group is not None
        and dataset.group not in columns
        and points[:, GROUP_INDEX].max() < len(dataset.labels)
    ):
        columns = {dataset.group: np.array(dataset.labels)[points[:, GROUP_INDEX].astype(int)]} | columns
    return dict(zip(input_names(list(columns), others), columns.values(), strict=True))


def as_frame(
    columns: Mapping[str, Array], outputs: Sequence[str], figures: Array, labels: Sequence[str] = FIGURES
) -> pd.DataFrame:
    """Lay out figures (labels, outputs, n) beside the columns that say where each of the n is."""
    names = input_names(list(columns), ("output", *labels))
    places = {name: np.tile(column, len(outputs)) for name, column in zip(names, columns.values(), strict=True)}
    values = dict(zip(labels, figures.reshape(len(labels), -1), strict=True))
    return pd.DataFrame(places | {"output": np.repeat(outputs, figures.shape[-1])} | values)


def frame_at(problem: Problem, points: Array, figures: Array, labels: Sequence[str] = FIGURES) -> pd.DataFrame:
    return as_frame(place_columns(problem, points, ()), problem.model.outputs, figures, labels)
