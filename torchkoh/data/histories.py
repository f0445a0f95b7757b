"""The runs of a model with memory, which are whole histories in order."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from torchkoh.arrays import Array
from torchkoh.data.inputs import read_inputs
from torchkoh.data.points import rows_among
from torchkoh.data.runs import HISTORY, Runs, named_runs
from torchkoh.data.scaling import distinct_rows, rows_by_group
from torchkoh.data.table import Table
from torchkoh.errors import InputError
from torchkoh.model.definition import Model
from torchkoh.model.memory import has_memory, is_timed

LEAST_CURVES = 5
_ROUNDING = 1e-13
"""What a text file may change in an input, as a share of its size."""


def history_labels(model: Model, table: pd.DataFrame) -> Array | None:
    """A number for the history of each row of a design or of runs, if a column tells them apart."""
    if not model.inputs or HISTORY not in table or HISTORY in (*model.inputs, *model.parameters, *model.outputs):
        return None
    return pd.factorize(table[HISTORY])[0]


def _sets(model: Model, table: Table) -> list[Array]:
    """The rows of each parameter set."""
    everything = [*model.inputs, *model.parameters, *model.outputs]
    names = [name for name in model.parameters if table.find(name, everything) is not None]
    return rows_by_group(distinct_rows(table.numbers(names, gaps=True, taken=everything))[1])


def holds_histories(model: Model, table: Table, histories: Sequence[Array]) -> bool:
    """Whether the parameter sets were run along a measured history that comes back to some of its inputs."""
    sets = _sets(model, table := named_runs(model, table))
    if not model.inputs or sum(len(rows) == len(sets[0]) for rows in sets) < LEAST_CURVES:
        return False
    if HISTORY in (table.names or ()) and HISTORY not in (*model.inputs, *model.parameters, *model.outputs):
        return True
    inputs = read_inputs(model, table, [*model.parameters, *model.outputs], gaps=True)[sets[0]]
    repeats = len(distinct_rows(histories[0])[0]) < len(histories[0])
    return repeats and rows_among([inputs], histories[0], np.zeros(len(histories[0]), int)) is not None


def shows_memory(model: Model, table: Table) -> bool:
    """For runs or a design alone: whether a labelled history repeats an input, or else a trial shows memory.

    That is along the longest run, or along all of them where each is one row.
    """
    inputs = read_inputs(model, table, [*model.parameters, *model.outputs], gaps=True)
    longest = inputs[max(_sets(model, table), key=len)]
    if len(longest) > 1 and HISTORY in (table.names or ()) and len(distinct_rows(longest)[0]) < len(longest):
        return True
    rows = longest if len(longest) > 1 or hasattr(model.function, "_has_memory") else inputs
    return has_memory(model, rows[np.isfinite(rows).all(1)], 1)


def whole_histories(model: Model, table: Table, runs: Runs) -> Runs:
    """Keep the parameter sets that gave every value, out of the `runs` that were read from this table."""
    table, everything = named_runs(model, table), [*model.inputs, *model.parameters, *model.outputs]
    sets, inputs = _sets(model, table), read_inputs(model, table, everything, gaps=True)
    outputs = table.numbers(model.outputs, gaps=True, taken=everything)
    first = max(sets, key=len)
    rounding = _ROUNDING * (np.abs(inputs[first]).max(0) + np.ptp(inputs[first], axis=0))
    complete = [
        len(rows) == len(first)
        and (np.abs(inputs[rows] - inputs[first]) <= rounding).all()
        and np.isfinite(outputs[rows]).all()
        for rows in sets
    ]
    whole = list(compress(sets, complete))
    if len(first) == 1 or len(whole) < LEAST_CURVES:
        found = (
            "each is a single row"
            if len(first) == 1
            else f"only {len(whole)} of {len(sets):,} parameter sets give that"
        )
        raise InputError(
            f"The model has memory, so a surrogate needs at least {LEAST_CURVES} runs along the whole of the measured "
            f"inputs, in their order; but in {table.origin} {found}. Give simulations= a number, or state "
            "Model(history=True) and make the design again. If each row does stand alone, state Model(history=False)."
        )
    rows, lengths = np.concatenate(whole), [len(first)]
    if (labels := history_labels(model, table.cells.set_axis(list(table.names or ()), axis=1))) is not None:
        labels = labels[first]
        lengths = np.diff([0, *np.flatnonzero(labels[1:] != labels[:-1]) + 1, len(first)]).tolist()
    parameters = table.numbers(runs.varied, gaps=True, taken=everything)
    lost = parameters[[own[0] for own, kept in zip(sets, complete, strict=True) if not kept]]
    timed = len(lengths) == 1 and is_timed(inputs[first])
    return replace(
        runs.failing_at(inputs[first], lost),
        inputs=np.tile(inputs[first], (len(whole), 1)),
        parameters=parameters[rows],
        outputs=outputs[rows],
        gridded=True,
        histories=() if timed else tuple(lengths),
    )


def history_rows(runs: Runs, inputs: Array, groups: Array) -> Array:
    """The place of each row among the histories along which the model was run."""
    if (rows := rows_among(runs.known_histories, inputs, groups)) is None:
        raise InputError(
            "The model has memory, so its surrogate knows only the histories along which it was run, row for row from "
            "their start, and these inputs are none of them. Give those histories. For another, call the model itself "
            "at the posterior's draws, or calibrate with that history as one more group whose outputs are empty."
        )
    return rows
