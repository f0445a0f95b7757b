"""The runs of a basis surrogate: making them a curve at a time, and reading them."""

import numpy as np

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.data.observations import Runs, read_runs
from torchkoh.data.table import Table, as_table
from torchkoh.errors import InputError
from torchkoh.gp.basis.curves import whole_curves
from torchkoh.model import Model
from torchkoh.model.calling import Caller, Layout, Library
from torchkoh.posterior.blocks import distinct_rows

_CONVENTIONS: dict[str, tuple[tuple[Library, Layout], ...]] = {
    "auto": (("numpy", "single"), ("numpy", "row"), ("torch", "row"), ("numpy", "scalar")),
    "torch": (("torch", "row"),),
    "numpy": (("numpy", "row"),),
    "single": (("numpy", "single"), ("torch", "single"), ("numpy", "scalar")),
    "scalar": (("numpy", "scalar"), ("torch", "scalar")),
}


def _run_curve(callers: list[Caller], grid: Array, parameters: Array) -> Array:
    """One curve (points, outputs). The function is called again only if it rejects the type of its arguments."""
    errors = []
    for caller in callers:
        try:
            values = as_array(caller(as_tensor(grid), as_tensor(parameters[None])))[0].T
        except (TypeError, AttributeError, ValueError, RuntimeError) as error:
            errors.append(error)
        else:
            callers.sort(key=lambda other: other is not caller)
            return values
    raise InputError(f"The model cannot be called on a grid of {len(grid):,} inputs: {errors[0]!r}.") from errors[0]


def run_curves(model: Model, inputs: Array, count: int) -> Table:
    """Call the function once for each of `count` parameter sets, on the distinct measured inputs."""
    from torchkoh.simulation.command import Command
    from torchkoh.simulation.design import latin_hypercube

    if isinstance(model.function, Command):
        raise InputError(
            "A Command gives one point of a curve for each run, so it cannot make the runs of a basis surrogate. Give "
            "them as a table in simulations=..., or name each point as an output of a model without inputs."
        )
    grid = inputs[distinct_rows(inputs)[0]]
    sets = latin_hypercube(model._with(inputs=()), inputs[:, :0], count, seed=0).to_numpy()
    callers = [Caller(model, *convention) for convention in _CONVENTIONS[model.kind]]
    values = np.vstack([_run_curve(callers, grid, one) for one in sets])
    if not np.isfinite(values).any():
        first = callers[0].first_error
        raise InputError(f"Every run of the model failed, the first with {first or 'NaN'!r}. Check it.") from first
    if callers[0].spread_constant and not np.ptp(values.reshape(count, len(grid), -1), axis=1).any():
        raise InputError("The model returned one number for a whole grid. Return one value for each input.")
    columns = np.hstack([np.tile(grid, (count, 1)), sets.repeat(len(grid), 0), values])
    names = [*model.inputs, *model.parameters, *model.outputs]
    return as_table(dict(zip(names, np.where(np.isfinite(columns), columns, np.nan).T, strict=True)), "runs")


def read_curves(model: Model, table: Table) -> tuple[Runs, list[str]]:
    """Return the whole curves, and a warning if there are others."""
    runs, failures = read_runs(model, table)
    runs, partial = whole_curves(runs)
    if not failures and not partial:
        return runs, []
    return runs, [
        f"{len(table) - len(runs.outputs):,} of {len(table):,} rows of the runs are left out, because their curve "
        "lacks a value. The surrogate knows nothing of why, so check that the posterior is not where they lie."
    ]
