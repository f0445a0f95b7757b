"""Running a model over a design in this process, with nothing stored."""

from functools import partial

import pandas as pd

from torchkoh.errors import InputError
from torchkoh.model import Model
from torchkoh.simulation.command import Command, CommandRunner
from torchkoh.simulation.function import FunctionRunner
from torchkoh.simulation.outcomes import Run, attempt
from torchkoh.simulation.tables import points_of, with_outputs
from torchkoh.simulation.worker import Runner


def runner_of(model: Model) -> Runner:
    """What makes one run. It holds no priors, so a worker can load it without torch."""
    if model.function is None:
        raise InputError("A model without a function cannot be run. Give it a function or a torchkoh.Command.")
    if isinstance(model.function, Command):
        model.function._check([*model.inputs, *model.parameters], [*model.inputs, *model._priors])
        return CommandRunner(model.function, model.outputs)
    return FunctionRunner(model.function, model.inputs, model.outputs, model.kind)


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
