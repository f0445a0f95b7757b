"""Designing the runs of an expensive simulator, and making them."""

import os
from typing import Any

import pandas as pd

from torchkoh.errors import InputError, require_choice, require_count, require_flag, require_seed, warn
from torchkoh.model.definition import Model
from torchkoh.runs.campaign import Campaign
from torchkoh.runs.design import read_design, read_inputs
from torchkoh.runs.executors import check_executor
from torchkoh.runs.store import open_store

_MOST_RUNS = 1_000_000


def design(
    model: Model, experiments: Any = None, runs: int | None = None, *, method: str = "latin", seed: int = 0
) -> pd.DataFrame:
    """Return a space-filling design: a row for each run, and a column for each input and parameter.

    Args:
        model: Its priors spread the parameters. It is not run, and needs no function.
        experiments: Any table with the input columns, whose range is covered, such as `{"h": [2, 60]}`.
        runs: By default 10 for each input and free parameter, and at least 30.
        method: "latin", or "sobol" or "halton", whose first rows stay the same when `runs` grows.
        seed: The same seed gives the same design.
    """
    from torchkoh.runs.design import METHODS, default_runs, portable, space_filling

    inputs = read_inputs(model, experiments)
    count = default_runs(model) if runs is None else require_count("runs", runs)
    if count > _MOST_RUNS:
        raise InputError(f"A design has at most {_MOST_RUNS:,} runs, not {count:,}. Ask for fewer.")
    if not model.inputs and not model._priors:
        raise InputError("The model has no inputs and only fixed parameters, so nothing can vary. Give one a prior.")
    seed, method = require_seed("seed", seed), require_choice("method", method, METHODS)
    return portable(model, inputs, space_filling(model, inputs, count, seed, method))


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

    A run that fails has NaN, and the others go on. The table can be passed as `Calibration(simulations=...)`.

    Args:
        model: With a Python function or a `Command`.
        design: Any table with a column for each input and free parameter.
        directory: Where each run is stored as it ends, never to be repeated. Without it, nothing is kept.
        executor: A `concurrent.futures` executor, a Dask client or a submitit executor. By default, local processes.
        workers: How many local processes. By default, one for each core that this process may use.
        retry_failed: Whether to make again the runs that are stored as failed.
        progress: Whether to show a bar on a terminal.
    """
    table, workers = read_design(model, design), check_executor(executor, workers)
    retry_failed, progress = require_flag("retry_failed", retry_failed), require_flag("progress", progress)
    campaign = Campaign(model, table, None if directory is None else open_store(directory), retry_failed=retry_failed)
    campaign.complete(executor, workers, progress=progress)
    warn(campaign.verdict())
    return campaign.table()
