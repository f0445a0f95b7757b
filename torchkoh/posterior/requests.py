"""Reading where a prediction is wanted, and laying it out as a table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchkoh.arrays import Array
from torchkoh.data.ranges import inputs_outside
from torchkoh.data.table import as_table
from torchkoh.errors import InputError, listing
from torchkoh.model import Model
from torchkoh.posterior.noise import noise_columns, read_noise
from torchkoh.posterior.problem import Problem

_FIGURES = ("mean", "sd", "lower", "upper")


@dataclass(frozen=True)
class Request:
    """Inputs (n, d), the known noise sds there (n, outputs) if they are needed, and warnings."""

    inputs: Array
    component: str
    noise_factors: Array | None
    notes: list[str]


def _typical_factors(problem: Problem) -> Array:
    """The noise factors of the measured rows, with an output's median where it was not measured."""
    factors = np.ma.masked_where(np.isnan(problem.measurements.outputs), problem.noise.factors)
    return np.where(np.ma.getmaskarray(factors), np.ma.median(factors, axis=0).filled(1.0), factors.data)


def read_request(problem: Problem, inputs: Any, component: str) -> Request:
    model = problem.model
    columns = noise_columns(problem.noise.sds) if component == "observation" else []
    known = component == "observation" and problem.noise.covariance is not None
    if inputs is None or (isinstance(inputs, Mapping) and not inputs and not model.inputs):
        for name, sd, values in zip(model.outputs, problem.noise.sds, problem.measurements.outputs.T, strict=True):
            if (sd in columns or known) and np.isnan(values).all():
                raise InputError(
                    f"{name!r} was never measured, so the sd of an observation of it is unknown. Give the inputs "
                    f"with the column {sd!r}, or predict the 'process'."
                )
        rows = slice(None if model.inputs or columns or known else 1)
        return Request(problem.measurements.inputs[rows], component, _typical_factors(problem)[rows], [])
    if known:
        raise InputError(
            "The noise's covariance is known only at the measured rows. Predict observations there by leaving out the "
            "inputs, or predict the 'process'."
        )
    table, factors = as_table(inputs, "inputs").named([*model.inputs, *columns]), None
    if missing := [name for name in columns if table.find(name) is None]:
        raise InputError(
            f"The noise is known row by row, so an observation needs the column(s) {listing(missing)} beside the "
            "inputs. Add them, or predict the 'process'."
        )
    points = table.numbers(model.inputs)
    if columns:
        stated = dict(zip(model.outputs, problem.noise.sds, strict=True))
        factors = read_noise(stated, model.outputs, table, np.zeros((len(table), len(stated))), model.inputs).factors
    extrapolates = problem.runs is not None and component != "discrepancy"
    notes = inputs_outside(model, problem.runs, points, "predictions") if problem.runs and extrapolates else []
    return Request(points, component, factors, notes)


def failure_notes(values: Array) -> list[str]:
    if not (failed := np.count_nonzero(~np.isfinite(values))):
        return []
    return [
        f"{failed} of {values.size} predictions are NaN, because the model fails at those inputs for some posterior "
        "draws. Check that the inputs are in its domain, and in rising order if it needs that, as solve_ivp does."
    ]


def as_frame(model: Model, inputs: Array, figures: Array) -> pd.DataFrame:
    """Lay out figures (4, outputs, n). An input that has the name of another column gets "input." before it."""
    names = [f"input.{name}" if name in ("output", *_FIGURES) else name for name in model.inputs]
    frame = pd.DataFrame(np.tile(inputs, (len(model.outputs), 1)), columns=names)
    frame["output"] = np.repeat(model.outputs, len(inputs))
    frame[list(_FIGURES)] = figures.reshape(len(_FIGURES), -1).T
    return frame
