"""Running a model over a design in this process, with nothing stored."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from torchkoh.arrays import Array
from torchkoh.errors import InputError
from torchkoh.model.calling import SparingCalls, is_numerical_failure
from torchkoh.model.definition import Model
from torchkoh.runs.command import Command, CommandRunner
from torchkoh.runs.design import along_histories, latin_hypercube, points_of, with_outputs
from torchkoh.runs.outcomes import FunctionRunner, Point, Run, attempt, curve_length
from torchkoh.runs.worker import Runner


def runner_of(model: Model) -> Runner:
    """What makes one run. It holds no priors, so a worker can load it without torch."""
    if model.function is None:
        raise InputError("A model without a function cannot be run. Give it a function or a torchkoh.Command.")
    if isinstance(model.function, Command):
        model.function._check([*model.inputs, *model.parameters], [*model.inputs, *model._priors])
        return CommandRunner(model.function, model.outputs)
    whole = bool(model.history) and model.kind != "scalar"
    calls = SparingCalls(model._called, [*model.inputs, *model.parameters], model.outputs, model.kind, whole=whole)
    return FunctionRunner(calls, model.inputs, tuple(model.parameters), model.outputs, model._texts)


def run_design(
    model: Model, design: pd.DataFrame, made: Mapping[int, tuple[Run, BaseException | None]] | None = None
) -> pd.DataFrame:
    """Return the design with a column for each output, NaN where a run failed. Some runs may be `made` already."""
    runner, made = runner_of(model), made or {}
    outcomes = [made.get(row) or run_point(runner, point) for row, point in enumerate(points_of(model, design))]
    if all(error is not None for _, error in outcomes):
        first = outcomes[0][1]
        hint = " Each run gives it a single value of each input; if it needs them all, state Model(history=True)."
        raise InputError(
            f"Every run of the model failed, the first with {first!r}. Check the model."
            + hint * (curve_length(outcomes[0][0].point) is None)
        ) from first
    return with_outputs(model, design, [run for run, _ in outcomes])


def run_point(runner: Runner, point: Point) -> tuple[Run, BaseException | None]:
    outputs, error = attempt(partial(runner, point, None))
    if (rows := curve_length(point)) and isinstance(error, Exception) and not is_numerical_failure(error):
        raise InputError(f"The model cannot be called on a grid of {rows:,} inputs: {error!r}.") from error
    return Run(point, outputs), error


def run_curves(
    model: Model, grids: Sequence[Array], count: int, made: tuple[Array, Array, Array] | None = None
) -> pd.DataFrame:
    """Run the model once for each of `count` parameter sets, on each whole grid of inputs.

    `made` has the parameters, the grid and the outputs of a call that serves as the first.
    """
    sets = latin_hypercube(model._with(inputs=(), _codings={}), grids[0][:, :0], count, seed=0).to_numpy()
    if made is None:
        return run_design(model, along_histories(model, grids, sets))
    first = Run({}, dict(zip(model.outputs, np.where(np.isfinite(made[2]), made[2], np.nan).tolist(), strict=True)))
    known = {index: (first, None) for index, own in enumerate(grids) if own is made[1]}
    return run_design(model, along_histories(model, grids, np.vstack([made[0], sets[1:]])), known)
