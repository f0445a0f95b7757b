"""Reading where a prediction is wanted, and laying it out as a table."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchkoh.arrays import Array
from torchkoh.data.reading import as_table
from torchkoh.data.runs import points_outside
from torchkoh.errors import InputError, listing
from torchkoh.findings import Finding
from torchkoh.observations.noise import read_noise
from torchkoh.posterior.problem import Problem

_FIGURES = ("mean", "sd", "lower", "upper")


@dataclass(frozen=True)
class Request:
    """Inputs (n, d), the known noise sds there (n, outputs) if they are needed, and warnings."""

    inputs: Array
    component: str
    noise_factors: Array | None
    notes: list[Finding]


def _typical_factors(problem: Problem) -> Array:
    """The noise factors of the measured rows, with an output's median where it was not measured."""
    factors = np.ma.masked_where(~problem.dataset.present.T, problem.observation.factors)
    return np.where(np.ma.getmaskarray(factors), np.ma.median(factors, axis=0).filled(1.0), factors.data)


def read_request(problem: Problem, inputs: Any, component: str, *, or_process: bool = True) -> Request:
    """`or_process` says whether predicting without noise is a remedy for noise that is not known."""
    model, otherwise = problem.model, ", or predict the 'process'." if or_process else "."
    columns = problem.observation.columns if component == "observation" else []
    known = component == "observation" and not problem.observation.independent
    if inputs is None or (isinstance(inputs, Mapping) and not inputs and not model.inputs):
        for name, sd, values in zip(model.outputs, problem.observation.sds, problem.dataset.outputs.T, strict=True):
            if (sd in columns or known) and np.isnan(values).all():
                remedy = "Leave it out of the model's outputs" if known else f"Give the inputs with the column {sd!r}"
                raise InputError(
                    f"{name!r} was never measured, so the sd of an observation of it is unknown. {remedy}{otherwise}"
                )
        rows = slice(None if model.inputs or columns or known else 1)
        return Request(problem.dataset.inputs[rows], component, _typical_factors(problem)[rows], [])
    if known:
        raise InputError(
            "The noise's covariance is known only at the measured rows. Predict observations there by leaving out the "
            f"inputs{otherwise}"
        )
    table, factors = as_table(inputs, "inputs").named([*model.inputs, *columns]), None
    if missing := [name for name in columns if table.find(name) is None]:
        raise InputError(
            f"The noise is known row by row, so an observation needs the column(s) {listing(missing)} beside the "
            f"inputs. Add them{otherwise}"
        )
    points = table.numbers(model.inputs)
    if columns:
        stated = dict(zip(model.outputs, problem.observation.sds, strict=True))
        factors = read_noise(stated, model.outputs, table, np.zeros((len(table), len(stated))), model.inputs).factors
    extrapolates = problem.runs is not None and component != "discrepancy"
    notes = points_outside(model.inputs, problem.runs, points, "predictions") if problem.runs and extrapolates else []
    return Request(points, component, factors, notes)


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


def as_frame(
    names: Sequence[str], outputs: Sequence[str], inputs: Array, figures: Array, labels: Sequence[str] = _FIGURES
) -> pd.DataFrame:
    """Lay out figures (labels, outputs, n) at inputs with these names."""
    frame = pd.DataFrame(np.tile(inputs, (len(outputs), 1)), columns=input_names(names, ("output", *labels)))
    frame["output"] = np.repeat(outputs, len(inputs))
    frame[list(labels)] = figures.reshape(len(labels), -1).T
    return frame
