"""Running a model over a design in this process, with nothing stored."""

from functools import partial

import numpy as np
import pandas as pd

from torchkoh.arrays import Array
from torchkoh.errors import InputError
from torchkoh.model.calling import SparingCalls, is_numerical_failure
from torchkoh.model.definition import Model
from torchkoh.runs.command import Command, CommandRunner
from torchkoh.runs.design import latin_hypercube, points_of, with_outputs
from torchkoh.runs.outcomes import FunctionRunner, Run, attempt
from torchkoh.runs.worker import Runner


def runner_of(model: Model) -> Runner:
    """What makes one run. It holds no priors, so a worker can load it without torch."""
    if model.function is None:
        raise InputError("A model without a function cannot be run. Give it a function or a torchkoh.Command.")
    if isinstance(model.function, Command):
        model.function._check([*model.inputs, *model.parameters], [*model.inputs, *model._priors])
        return CommandRunner(model.function, model.outputs)
    return FunctionRunner(model.function, model.inputs, tuple(model.parameters), model.outputs, model.kind)


def run_design(model: Model, design: pd.DataFrame) -> pd.DataFrame:
    """Return the design with a column for each output, NaN where a run failed."""
    runner, runs, errors = runner_of(model), [], []
    for point in points_of(model, design):
        outputs, error = attempt(partial(runner, point, None))
        runs.append(Run(point, outputs))
        errors.append(error)
    if None not in errors:
        first = errors[0]
        raise InputError(
            f"Every run of the model failed, the first with {first!r}. Check the model. Each run gives it a single "
            "value of each input."
        ) from first
    return with_outputs(model, design, runs)


def run_curves(model: Model, grid: Array, count: int) -> pd.DataFrame:
    """Call the function once for each of `count` parameter sets, on a whole grid of inputs."""
    if model.function is None or isinstance(model.function, Command):
        raise InputError(
            "A Command gives one point of a curve for each run, so it cannot make the runs of a basis surrogate. Give "
            "them as a table in simulations=..., or name each point as an output of a model without inputs."
        )
    sets = latin_hypercube(model._with(inputs=()), grid[:, :0], count, seed=0).to_numpy()
    calls = SparingCalls(model.function, [*model.inputs, *model.parameters], model.outputs, model.kind)
    values, first = np.full((count, len(grid), len(model.outputs)), np.nan), None
    for curve, parameters in zip(values, sets, strict=True):
        try:
            curve[:] = calls(grid, parameters).T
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
    return pd.DataFrame(np.where(np.isfinite(columns), columns, np.nan), columns=names)
