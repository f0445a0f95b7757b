"""What to do next: which runs of the simulator to make, and which experiment."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchkoh.analysis.information import expected_information
from torchkoh.data.reading import as_table
from torchkoh.errors import (
    InputError,
    listing,
    require_choice,
    require_count,
    require_seed,
    warn,
)
from torchkoh.inference.fit import Fit
from torchkoh.model.definition import Model
from torchkoh.posterior.problem import Problem
from torchkoh.posterior.requests import Request, failure_notes, input_names, place_columns, read_request
from torchkoh.posterior.structure import needs_variances
from torchkoh.result import Result

_MOST_PROPOSED = 1000
_FIGURES = ("information", "error")


def _fit_of(result: Any) -> Fit:
    if not isinstance(result, Result):
        raise InputError(f"result must be a Result, as Calibration.run returns it, not {type(result).__name__}.")
    if lacking := result._fit.posterior.lacking:
        raise InputError(f"Planning needs {lacking}.")
    return result._fit


def require_batch(problem: Problem, what: str, count: Any) -> int:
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
        count: How many runs, or for curves and histories how many parameter sets. Each is chosen knowing that those
            before it will be made.
        seed: The same seed gives the same design.

    Returns:
        A design for `simulate`, with a column for each input and parameter, and for curves the column `history`.
    """
    from torchkoh.analysis.next_runs import propose  # Only a surrogate needs GPyTorch.

    fit = _fit_of(result)
    return propose(fit, require_batch(fit.posterior.problem, "count", count), require_seed("seed", seed))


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
    return read_request(problem, table, "observation", calibrated=False)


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
