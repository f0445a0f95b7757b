"""Designing the runs of an expensive simulator, and making them."""

import os
from typing import Any

import numpy as np
import pandas as pd

from torchkoh.data.histories import history_labels, shows_memory
from torchkoh.data.points import distinct_histories
from torchkoh.data.reading import as_table
from torchkoh.errors import InputError, require_choice, require_count, require_flag, require_seed, warn
from torchkoh.model.definition import Model
from torchkoh.runs.campaign import Campaign
from torchkoh.runs.design import curve_rows, points_of, settle_design
from torchkoh.runs.executors import check_executor
from torchkoh.runs.store import Store, key_of, open_store

_MOST_RUNS = 1_000_000


def design(
    model: Model,
    experiments: Any = None,
    runs: int | None = None,
    *,
    method: str = "latin",
    seed: int = 0,
    group: str | None = None,
    origin: str = "all",
    curves: bool = False,
) -> pd.DataFrame:
    """Return a space-filling design: a row for each run, and a column for each input and parameter.

    For `Model(history=True)`, each parameter set has the rows of every distinct history, which the column `history`
    numbers. Dates and durations are the seconds since the earliest one.

    Args:
        model: Its priors spread the parameters. It is not run, and needs no function.
        experiments: A table of the inputs, or a list of them, whose range is covered, such as `{"h": [2, 60]}`.
        runs: The number of parameter sets. By default 10 for each input and free parameter, and at least 30.
        method: "latin", or "sobol" or "halton", whose first rows stay the same when `runs` grows.
        seed: The same seed gives the same design.
        group, origin: The column that tells histories apart, and where their clocks start, as in `Calibration`.
        curves: Whether each run is a curve over all the distinct inputs, for `Surrogate(outputs="basis")`.
    """
    from torchkoh.runs.design import (
        METHODS,
        along_histories,
        curve_calls,
        default_runs,
        portable,
        read_experiments,
        space_filling,
        with_texts,
    )

    stated, (model, dataset) = model, read_experiments(model, experiments, group, origin)
    whole = (require_flag("curves", curves) or bool(model.history)) and bool(model.inputs)
    count = default_runs(model) if runs is None else require_count("runs", runs)
    if count > _MOST_RUNS:
        raise InputError(f"A design has at most {_MOST_RUNS:,} runs, not {count:,}. Ask for fewer.")
    if (whole or not model.inputs) and not model._priors:
        raise InputError(
            "No input varies between runs and every parameter is fixed, so nothing can vary. Give one a prior."
        )
    seed, method = require_seed("seed", seed), require_choice("method", method, METHODS)
    varied, inputs = (model._with(inputs=(), _codings={}), dataset.inputs[:, :0]) if whole else (model, dataset.inputs)
    table = portable(varied, inputs, space_filling(varied, inputs, count, seed, method))
    if whole:
        histories = (
            distinct_histories(dataset.histories) if model.history else curve_calls(model, dataset.sites, dataset)
        )
        table = along_histories(model, histories, table.to_numpy())
    else:
        table = with_texts(model, table)
    # Empty columns for the parts of a complex output tell `simulate` that it is one.
    return table.assign(**{name: np.nan for name in model.outputs if name not in stated.outputs})


def _with_memory_settled(model: Model, table: pd.DataFrame, store: Store | None) -> Model:
    """A trial is made only where it could change the calls, and no stored run shows how they were made before."""
    if history_labels(model, table) is not None or (curves := curve_rows(model._with(history=True), table)) is None:
        return model
    several = any(len(rows) > 1 for rows in curves)
    if model.history and not several:
        raise InputError(
            "The model has memory, but each parameter set of this design has a single row. Give each the whole history "
            "of inputs in order, as torchkoh.design(model, experiments) does for Model(history=True)."
        )
    if model.history is not None or not several:
        return model
    stored = set(store.keys() if store else ())
    for tried in (model._with(history=True), model) if stored else ():
        if stored & set(map(key_of, points_of(tried, table))):
            return tried
    return model._with(history=shows_memory(model, as_table(table, "the design")))


def simulate(
    model: Model,
    design: Any,
    *,
    directory: str | os.PathLike[str] | None = None,
    executor: Any = None,
    workers: int | None = None,
    retry_failed: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    """Run the model at each row of a design, and return the design with a column for each output.

    A run that fails has NaN, and the others go on. The table can be passed as `Calibration(simulations=...)`. For a
    model with memory, or a design with the column `history`, the rows of one parameter set and history are one run.

    Args:
        model: With a Python function or a `Command`.
        design: Any table with a column for each input and free parameter.
        directory: Where each run is stored as it ends, never to be repeated. Without it, nothing is kept.
        executor: A `concurrent.futures` executor, a Dask client or a submitit executor. By default, local processes.
        workers: How many local processes. By default, one for each core that this process may use.
        retry_failed: Whether to make again the runs that are stored as failed.
        progress: Whether to show a bar on a terminal.
    """
    (model, table), workers = settle_design(model, design), check_executor(executor, workers)
    retry_failed, progress = require_flag("retry_failed", retry_failed), require_flag("progress", progress)
    store = None if directory is None else open_store(directory)
    campaign = Campaign(_with_memory_settled(model, table, store), table, store, retry_failed=retry_failed)
    campaign.complete(executor, workers, progress=progress)
    warn(campaign.verdict())
    return campaign.table()
