"""A long table of runs as one curve for each parameter set."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchkoh.arrays import Array
from torchkoh.data.observations import Runs
from torchkoh.errors import InputError

_LEAST_CURVES = 5


@dataclass(frozen=True)
class Curves:
    """The grid (points, d), the parameters (curves, p) and the values (curves, outputs, points)."""

    grid: Array
    parameters: Array
    values: Array


def _group(columns: Array) -> tuple[Array, Array]:
    """The distinct rows in order of appearance, and the place among them of every row."""
    member = np.zeros(len(columns), dtype=int)
    for column in columns.T:
        codes, distinct = pd.factorize(column)
        member = pd.factorize(member * len(distinct) + codes)[0]
    return columns[np.unique(member, return_index=True)[1]], member


def whole_curves(runs: Runs) -> tuple[Runs, int]:
    """Return the runs of the parameter sets that cover the whole grid, and how many sets do not."""
    (grid, point), (sets, curve) = _group(runs.inputs), _group(runs.parameters)
    if not runs.varied:
        raise InputError("A basis surrogate needs runs in which a parameter varies. Give one a prior.")
    if repeated := len(point) - len(np.unique(curve * len(grid) + point)):
        raise InputError(
            f"{repeated:,} rows of the runs repeat the inputs and parameters of another. A basis surrogate needs one "
            "curve for each parameter set: remove or average the repeats, or name a missing input or parameter."
        )
    whole = np.bincount(curve, ~np.isnan(runs.outputs).any(1)) == len(grid)
    if whole.sum() < len(sets) / 2:
        raise InputError(
            f"A basis surrogate needs every parameter set on the same grid of inputs, but only {whole.sum():,} of "
            f"{len(sets):,} sets have every output at all {len(grid):,} points. Interpolate the runs to one grid, and "
            "run each set at every value of a controlled input; or use Surrogate(outputs='independent')."
        )
    if whole.sum() < _LEAST_CURVES:
        raise InputError(f"A basis surrogate needs at least {_LEAST_CURVES} whole curves, not {whole.sum()}. Add runs.")
    kept = whole[curve]
    runs = replace(
        runs, inputs=runs.inputs[kept], parameters=runs.parameters[kept], outputs=runs.outputs[kept], gridded=True
    )
    return runs, int((~whole).sum())


def curves_of(runs: Runs) -> Curves:
    """Fold the runs that `whole_curves` returned."""
    (grid, point), (sets, curve) = _group(runs.inputs), _group(runs.parameters)
    values = np.empty((len(sets), runs.outputs.shape[1], len(grid)))
    values[curve, :, point] = runs.outputs
    return Curves(grid, sets, values)
