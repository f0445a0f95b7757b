"""What to do next: which runs of the simulator to make, and which experiment."""

import copy
import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchkoh.analysis.information import expected_information
from torchkoh.calibration import Calibration
from torchkoh.data.reading import as_table
from torchkoh.data.runs import Runs, points_outside, priors_outside, read_runs, table_of_runs
from torchkoh.data.spreadsheet import write_table
from torchkoh.errors import (
    CalibrationWarning,
    InputError,
    listing,
    require_choice,
    require_count,
    require_flag,
    require_seed,
    warn,
)
from torchkoh.files import as_path
from torchkoh.findings import Finding
from torchkoh.inference.fit import Fit
from torchkoh.inference.session import Sampler
from torchkoh.model.definition import Model
from torchkoh.posterior.posterior import Posterior
from torchkoh.posterior.problem import Problem, scales_of
from torchkoh.posterior.requests import Request, failure_notes, input_names, place_columns, read_request
from torchkoh.posterior.structure import needs_variances
from torchkoh.result import Result
from torchkoh.runs.campaign import Campaign
from torchkoh.runs.design import read_design
from torchkoh.runs.executors import check_executor
from torchkoh.runs.running import runner_of
from torchkoh.runs.store import open_store
from torchkoh.simulators.emulator import training_problem

_MOST_PROPOSED = 1000
_FIGURES = ("information", "error")


def _fit_of(result: Any) -> Fit:
    if not isinstance(result, Result):
        raise InputError(f"result must be a Result, as Calibration.run returns it, not {type(result).__name__}.")
    if lacking := result._fit.posterior.lacking:
        raise InputError(f"Planning needs {lacking}.")
    return result._fit


def _require_batch(problem: Problem, what: str, count: Any) -> int:
    if problem.runs is None:
        raise InputError(
            f"A type {problem.type} calibration has no surrogate for runs to improve. Calibrate with simulations=..."
        )
    if require_count(what, count) > _MOST_PROPOSED:
        raise InputError(f"At most {_MOST_PROPOSED:,} runs are proposed at once. Ask for fewer, in several rounds.")
    return int(count)


def propose_runs(result: Result, count: int, *, seed: int = 0) -> pd.DataFrame:
    """Return the runs that most reduce the surrogate's error where the posterior lies, the most useful first.

    The error is its variance at the measured inputs over that of the noise, summed over the outputs.

    Args:
        result: Of a calibration with a surrogate. The model is not run, and needs no function.
        count: How many runs. Each is chosen knowing that those before it will be made.
        seed: The same seed gives the same design.

    Returns:
        A design for `simulate`, with a column for each input and parameter.
    """
    from torchkoh.analysis.next_runs import propose  # Only a surrogate needs GPyTorch.

    fit = _fit_of(result)
    return propose(fit, _require_batch(fit.posterior.problem, "count", count), require_seed("seed", seed))


def _read_with_notes(problem: Problem, table: pd.DataFrame) -> tuple[Runs, list[Finding]]:
    model, measured = problem.model, problem.dataset.inputs
    runs, notes = read_runs(model, as_table(table, "runs"))
    return runs, [*notes, *points_outside(model.inputs, runs, measured, "measurements"), *priors_outside(model, runs)]


def _with_more_runs(calibration: Calibration, more: pd.DataFrame) -> Calibration:
    problem = calibration._posterior.problem
    assert problem.runs is not None and problem.surrogate is not None
    table = table_of_runs(problem.model, problem.runs)
    stale = _read_with_notes(problem, table)[1]
    runs, notes = _read_with_notes(problem, pd.concat([table, more], ignore_index=True))
    scales = scales_of(
        problem.dataset,
        training_problem(problem.model, runs, problem.surrogate, problem.numerics, standardize=problem.standardize),
    )
    enlarged = copy.copy(calibration)
    enlarged._posterior = Posterior(replace(problem, runs=runs, scales=scales), calibration._posterior.device)
    enlarged._notes = [*(note for note in calibration._notes if note not in stale), *notes]
    return enlarged


def _design_of_round(result: Result, count: int, seed: int, path: Path | None) -> pd.DataFrame:
    """A stored design is kept, since a proposal made again on other hardware could differ and waste its runs."""
    if path is None:
        return propose_runs(result, count, seed=seed)
    if not path.exists():
        write_table(propose_runs(result, count, seed=seed), path)
    design = read_design(result._fit.posterior.problem.model, path)
    if len(design) != count:
        raise InputError(f"{path} holds {len(design)} runs. Set runs_per_round to that, or use another directory.")
    return design


def _make_runs(
    model: Model, design: pd.DataFrame, folder: Path | None, executor: Any, workers: int | None, progress: bool
) -> tuple[pd.DataFrame, list[str]]:
    """As `simulate`, but a round may fail entirely, and may not leave runs unmade that would pass for failed."""
    campaign = Campaign(model, design, None if folder is None else open_store(folder / "runs"), retry_failed=False)
    campaign.complete(executor, workers, progress=progress)
    causes = [run.cause for run in campaign.runs.values() if run.cause is not None]
    if campaign.unmade:
        raise InputError(" ".join(campaign.verdict()))
    return campaign.table(), [f"{len(causes)} proposed run(s) failed, the first with: {cause}" for cause in causes[:1]]


def calibrate_adaptively(
    calibration: Calibration,
    *,
    rounds: int,
    runs_per_round: int,
    method: str | Sampler = "auto",
    ess: int = 2000,
    seed: int = 0,
    directory: str | os.PathLike[str] | None = None,
    executor: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Result:
    """Calibrate, and then in each round propose runs, make them and calibrate again.

    Args:
        calibration: One with a surrogate and a model that can be run. It is not changed.
        rounds: How many batches of runs to add.
        runs_per_round: The size of each. Small batches adapt better; large ones keep more workers busy.
        method: The engine of every calibration, as in `Calibration.run`.
        ess: The effective sample size of every calibration.
        seed: Repeats the whole loop.
        directory: Where every run, design and calibration is kept. The same call resumes after a kill, and one with
            more `rounds` carries on. Without it, nothing is kept.
        executor: What makes the runs, as in `simulate`.
        workers: How many local processes make them, as in `simulate`.
        progress: Whether to show progress on standard error.

    Returns:
        The last calibration's result. Its `runs` is the table of all runs.
    """
    if not isinstance(calibration, Calibration):
        raise InputError(f"calibration must be a Calibration, not {type(calibration).__name__}.")
    count = _require_batch(calibration._posterior.problem, "runs_per_round", runs_per_round)
    rounds, seed = require_count("rounds", rounds), require_seed("seed", seed)
    workers, progress = check_executor(executor, workers), require_flag("progress", progress)
    folder = None if directory is None else as_path("directory", directory)
    runner_of(calibration.model)
    for number in range(rounds + 1):
        own = None if folder is None else folder / f"round-{number}"
        with warnings.catch_warnings():  # Only the last calibration's doubts still stand.
            warnings.simplefilter("ignore", CalibrationWarning)
            result = calibration.run(method, ess=ess, seed=seed + number, directory=own, progress=progress)
        if number == rounds:
            break
        if result.settings["stopped"]:
            raise KeyboardInterrupt
        design = _design_of_round(result, count, seed + number, None if own is None else own / "proposed.csv")
        runs, notes = _make_runs(calibration.model, design, folder, executor, workers, progress)
        warn(notes)
        calibration = _with_more_runs(calibration, runs)
    warn(result.warnings)
    return result


def _read_candidates(problem: Problem, candidates: Any) -> Request:
    columns, inputs = problem.observation.columns, problem.model.inputs
    if problem.observation.along is not None or needs_variances(problem):
        raise InputError(
            "Experiments cannot be ranked under autocorrelated noise, or under Student-t noise beside a surrogate or a "
            "discrepancy. To rank them, calibrate with independent Gaussian noise."
        )
    if not problem.observation.independent:
        raise InputError(
            "The noise's covariance is known only at the measured rows, so that of a new experiment is not. To rank "
            "experiments, calibrate with noise sds in its place."
        )
    if not inputs and not columns:
        raise InputError("The model has no inputs, so every experiment is the same and there is nothing to rank.")
    table = as_table(candidates, "candidates").named([*inputs, *columns])
    if missing := [name for name in columns if table.find(name) is None]:
        raise InputError(f"The noise is known row by row. Give the candidates the column(s) {listing(missing)} too.")
    return read_request(problem, table, "observation")


def _read_outputs(model: Model, outputs: Any) -> list[int]:
    names = model.outputs if outputs is None else [outputs] if isinstance(outputs, str) else outputs
    if not isinstance(names, list | tuple) or not names:
        raise InputError(f"outputs must name one or more of {listing(model.outputs)}, not {outputs!r}.")
    return sorted({model.outputs.index(require_choice("Each of outputs", name, model.outputs)) for name in names})


def rank_experiments(
    result: Result, candidates: Any, *, outputs: str | Sequence[str] | None = None, draws: int = 1000, seed: int = 0
) -> pd.DataFrame:
    """Rank candidate experiments by what one more measurement is expected to say about the model's parameters.

    Each is judged alone, as the next one. What it says only about the noise or the discrepancy does not count.

    Args:
        result: Of any type of calibration.
        candidates: A table of the model's inputs, with any column of known noise sds. With the groups' column it is for
            those groups, and without it for a new one. For a model with memory it is a history, whose rows are ranked.
        outputs: Those that would be measured. By default, all.
        draws: The most posterior draws to use. The time grows with their square.
        seed: The same seed gives the same figures.

    Returns:
        The inputs, `information` in nats and its Monte Carlo `error`, the best first. The index is the candidate's row.
    """
    fit = _fit_of(result)
    problem, model = fit.posterior.problem, fit.posterior.problem.model
    if not model._priors:
        raise InputError("Every parameter is fixed, so no experiment can inform one. Give a parameter a prior.")
    request, measured = _read_candidates(problem, candidates), _read_outputs(model, outputs)
    draws, seed = min(require_count("draws", draws, 50), len(fit.flat)), require_seed("seed", seed)
    figures = expected_information(fit, request, measured, draws, seed)
    notes: list[object] = [*request.notes, *failure_notes(figures[0])]
    if capped := np.count_nonzero(figures[0] > math.log(draws) - 2):
        notes.append(
            f"The information of {capped} candidate(s) is near {math.log(draws):.1f} nats, the most that {draws:,} "
            "draws can show, so it is understated. Raise draws to tell them apart."
        )
    warn(notes)
    columns = place_columns(problem, request.points, ())
    if request.noise_factors is not None:
        stated = zip(problem.observation.sds, request.noise_factors.T, strict=True)
        columns |= {name: sds for name, sds in stated if isinstance(name, str)}
    table = pd.DataFrame(dict(zip(input_names(list(columns), _FIGURES), columns.values(), strict=True)))
    table[list(_FIGURES)] = figures.T
    return table.sort_values("information", ascending=False, kind="stable")
