"""Running a model over a design in this process, with nothing stored."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from torchkoh.arrays import Array
from torchkoh.data.inputs import shown
from torchkoh.data.runs import HISTORY
from torchkoh.errors import InputError
from torchkoh.model.calling import SparingCalls, is_numerical_failure
from torchkoh.model.definition import Model
from torchkoh.runs.command import Command, CommandRunner
from torchkoh.runs.design import latin_hypercube, points_of, with_outputs
from torchkoh.runs.outcomes import FunctionRunner, Point, Run, attempt
from torchkoh.runs.worker import Runner


def runner_of(model: Model) -> Runner:
    """What makes one run. It holds no priors, so a worker can load it without torch."""
    if model.function is None:
        raise InputError("A model without a function cannot be run. Give it a function or a torchkoh.Command.")
    if isinstance(model.function, Command):
        model.function._check([*model.inputs, *model.parameters], [*model.inputs, *model._priors])
        return CommandRunner(model.function, model.outputs)
    return FunctionRunner(model._called, model.inputs, tuple(model.parameters), model.outputs, model.kind)


def run_design(
    model: Model, design: pd.DataFrame, made: Mapping[int, tuple[Run, BaseException | None]] | None = None
) -> pd.DataFrame:
    """Return the design with a column for each output, NaN where a run failed. Some rows may be `made` already."""
    runner, made = runner_of(model), made or {}
    outcomes = [made.get(row) or run_point(runner, point) for row, point in enumerate(points_of(model, design))]
    if all(error is not None for _, error in outcomes):
        first = outcomes[0][1]
        raise InputError(
            f"Every run of the model failed, the first with {first!r}. Check the model. Each run gives it a single "
            "value of each input; if it needs them all, state Model(history=True)."
        ) from first
    return with_outputs(model, design, [run for run, _ in outcomes])


def run_point(runner: Runner, point: Point) -> tuple[Run, BaseException | None]:
    outputs, error = attempt(partial(runner, point, None))
    return Run(point, outputs), error


def run_curves(
    model: Model, grids: Sequence[Array], count: int, made: tuple[Array, Array, Array] | None = None
) -> pd.DataFrame:
    """Call the function once for each of `count` parameter sets, on each whole grid of inputs.

    `made` has the parameters, the grid and the outputs of a call that serves as the first.
    """
    if model.function is None or isinstance(model.function, Command):
        raise InputError(
            "A Command gives one point of a curve for each run, so it cannot make the runs of a basis surrogate. Give "
            "them as a table in simulations=..., or name each point as an output of a model without inputs."
        )
    grid = np.vstack(grids)
    sets = latin_hypercube(model._with(inputs=()), grid[:, :0], count, seed=0).to_numpy()
    sets = sets if made is None else np.vstack([made[0], sets[1:]])
    calls = SparingCalls(model._called, [*model.inputs, *model.parameters], model.outputs, model.kind)
    values, first = np.full((count, len(grid), len(model.outputs)), np.nan), None
    for curve, parameters in zip(values, sets, strict=True):
        try:
            curve[:] = np.hstack(
                [
                    made[2]
                    if made and own is made[1] and np.array_equal(parameters, made[0])
                    else calls(own, parameters)
                    for own in grids
                ]
            ).T
        except Exception as error:
            if not is_numerical_failure(error):
                raise InputError(f"The model cannot be called on a grid of {len(grid):,} inputs: {error!r}.") from error
            first = first or error
    if not np.isfinite(values).any():
        raise InputError(f"Every run of the model failed, the first with {first or 'NaN'!r}. Check it.") from first
    if calls.spread_constant and not np.ptp(values, axis=1).any():
        raise InputError("The model returned one number for a whole grid. Return one value for each input.")
    columns = np.hstack([np.tile(grid, (count, 1)), sets.repeat(len(grid), 0), np.vstack(list(values))])
    names = [*model.inputs, *model.parameters, *model.outputs]
    table = pd.DataFrame(np.where(np.isfinite(columns), columns, np.nan), columns=names)
    if len(grids) > 1:
        table[HISTORY] = np.tile(np.repeat(np.arange(len(grids)), list(map(len, grids))), count)
    return table.assign(**shown(model, model.inputs, columns))
