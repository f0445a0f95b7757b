"""The runs of a model as checked arrays, and warnings for questions that lie outside their range."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchkoh.arrays import Array
from torchkoh.data.inputs import read_inputs, shown
from torchkoh.data.region import Region
from torchkoh.data.scaling import distinct_rows
from torchkoh.data.table import Table
from torchkoh.errors import InputError, listing
from torchkoh.findings import Finding, caution
from torchkoh.model.calling import PARTS
from torchkoh.model.definition import Model
from torchkoh.parameters.prior import Prior

HISTORY = "history"
"""The column of a table of runs that tells several histories of one parameter set apart."""


@dataclass(frozen=True)
class Runs:
    """Inputs (runs, d), the parameters that vary (runs, len(varied)) and outputs (runs, outputs), NaN if failed.

    `failed` has the inputs and those parameters of the runs that gave no output at all, or no whole curve, if any.
    `gridded` runs are whole curves: a row for each parameter set at each point of one grid. With `histories`, that grid
    is so many histories of these lengths end to end, and the rows of one set stand together and in order.
    With a `region`, the parameters outside it are ruled out, and the surrogate is fitted to the `used` rows alone.
    """

    inputs: Array
    parameters: Array
    outputs: Array
    varied: tuple[str, ...]
    failed: Array | None = None
    gridded: bool = False
    histories: tuple[int, ...] = ()
    region: Region | None = None
    used: Array | None = None

    @property
    def run_of_rows(self) -> Array:
        """The number of each row's run, where all the rows of a parameter set's curves count as one."""
        return distinct_rows(self.parameters)[1] if self.gridded else np.arange(len(self.outputs))

    @property
    def dimension(self) -> int:
        """That of the surrogate's process."""
        return len(self.varied) + (0 if self.gridded else self.inputs.shape[1])

    def only(self, rows: Array) -> "Runs":
        kept = {name: getattr(self, name)[rows] for name in ("inputs", "parameters", "outputs")}
        return replace(self, used=None, **kept)

    def bounded(self, sets: Array) -> Array:
        """Those columns of sets (..., varied) that the region bounds."""
        assert self.region is not None
        return sets[..., [self.varied.index(name) for name in self.region.names]]

    @property
    def known_histories(self) -> list[Array]:
        return np.split(self.inputs[: sum(self.histories)], np.cumsum(self.histories)[:-1])

    @property
    def points(self) -> Array:
        """The inputs and then the parameters."""
        return np.hstack([self.inputs, self.parameters])

    def failing_at(self, grid: Array, sets: Array) -> "Runs":
        """These curves, where some other parameter sets gave no whole one."""
        sets = sets[np.isfinite(sets).all(1)]
        failed = np.hstack([np.tile(grid, (len(sets), 1)), sets.repeat(len(grid), 0)])
        return replace(self, failed=failed if len(sets) else None)


def with_complex_outputs(model: Model, tables: Sequence[Table], taken: Sequence[str]) -> Model:
    """Name the two parts of each output that these tables hold as a complex number."""
    split = {name: any(table.is_complex(name, taken) for table in tables) for name in model.outputs}
    return model._with(
        outputs=tuple(name + part for name in model.outputs for part in (PARTS if split[name] else [""]))
    )


def shown_in_runs(model: Model, inputs: Array) -> dict[str, Array]:
    """Dates and durations stay the seconds that the function gets, since a table of runs does not know their origin."""
    return shown(model._with(_codings=model._texts), model.inputs, inputs)


def with_shared_inputs(model: Model, experiments: Table, simulations: Table, others: Sequence[str]) -> Model:
    """Settle the inputs of a model that has no function: the columns of both tables that have no other role."""
    roles = [*model.parameters, *model.outputs, *others]
    if experiments.names is None or simulations.names is None:
        return model
    experiments, simulations = experiments.named(roles), simulations.named(roles)
    spoken_for = {simulations.find(name, roles) for name in roles}
    candidates = [name for index, name in enumerate(simulations.names or ()) if index not in spoken_for and name]
    shared = tuple(name for name in candidates if experiments.find(name, roles) is not None)
    if set(candidates) - set(shared) and experiments.width > len(shared) + len(model.outputs) + len(others):
        raise InputError(
            f"Cannot tell the inputs: the runs have the other columns {listing(candidates)}, and the measurements "
            f"have {listing(experiments.names or ())}. Name them with Model(inputs=[...])."
        )
    return model._with(inputs=shared, _inputs_open=False)


def named_runs(model: Model, table: Table) -> Table:
    """Without a header, the fixed parameters may be left out."""
    everything = [*model.inputs, *model.parameters, *model.outputs]
    return table.named(
        everything if table.width == len(everything) else [*model.inputs, *model._priors, *model.outputs]
    )


def read_runs(model: Model, table: Table) -> tuple[Runs, list[Finding]]:
    """Return the runs that gave some output, and warnings about those that did not."""
    everything = [*model.inputs, *model.parameters, *model.outputs]
    table = named_runs(model, table)
    present = [name for name in model.parameters if name in model._priors or table.find(name, everything) is not None]
    outputs = table.numbers(model.outputs, gaps=True, taken=everything)
    failed = np.isnan(outputs)
    kept = np.any(~failed, axis=1)
    inputs = read_inputs(model, table, everything, gaps=np.asarray(~kept))
    parameters = table.numbers(present, gaps=np.asarray(~kept), taken=everything)
    for name, count in zip(model.outputs, (~failed).sum(0), strict=True):
        if count < 3:
            raise InputError(
                f"{table.origin} has {count} run(s) with a value of {name!r}. A surrogate needs at least 3."
            )
    varies = np.ptp(parameters[kept], axis=0) > 0
    for name, value, varied in zip(present, parameters[kept][0], varies, strict=True):
        fixed = model.parameters[name]
        if not varied and not (isinstance(fixed, float) and np.isclose(fixed, value, rtol=1e-5, atol=0)):
            raise InputError(
                f"{table.origin}: {name!r} is {value:g} in every run, so they say nothing about other values. "
                f"Fix it with parameters={{{name!r}: {value:g}}}, or add runs in which it varies."
            )
    varied_names = tuple(name for name, varied in zip(present, varies, strict=True) if varied)
    notes = []
    if failed.any():
        notes.append(
            caution(
                "failed_runs",
                f"{failed.any(1).sum()} of {len(table)} runs lack an output and are left out of that output's "
                "surrogate. It knows nothing of why they failed, so check that the posterior is not where they lie.",
            )
        )
    lost = None if kept.all() else np.hstack([inputs, parameters[:, varies]])[~kept]
    return Runs(inputs[kept], parameters[kept][:, varies], outputs[kept], varied_names, failed=lost), notes


def table_of_runs(model: Model, runs: Runs, *, dates: bool = False) -> pd.DataFrame:
    """The inputs, all parameters and the outputs. Runs that gave no output come last, with NaN."""
    rows = np.hstack([runs.points, runs.outputs])
    if runs.failed is not None:
        rows = np.vstack([rows, np.pad(runs.failed, ((0, 0), (0, runs.outputs.shape[1])), constant_values=np.nan)])
    columns = dict(model.parameters) | dict(zip([*model.inputs, *runs.varied, *model.outputs], rows.T, strict=True))
    columns |= shown(model, model.inputs, rows) if dates else shown_in_runs(model, rows)
    table = pd.DataFrame({name: columns[name] for name in (*model.inputs, *model.parameters, *model.outputs)})
    if len(runs.histories) > 1:
        table[HISTORY] = np.resize(np.repeat(np.arange(len(runs.histories)), runs.histories), len(table))
    return table


def _reach(values: Array) -> tuple[float, float]:
    """The range of a column of runs, widened by the gap that a space-filling design leaves at its ends."""
    margin = np.ptp(values) * min(max(0.03, 2 / len(values)), 0.15) + 1e-9 * np.abs(values).max()
    return values.min() - margin, values.max() + margin


def _span(values: Array) -> str:
    return f"the range of the runs ({values.min():.4g} to {values.max():.4g})"


def points_outside(names: Sequence[str], runs: Runs, points: Array, what: str) -> list[Finding]:
    """For points with a column for each input, and perhaps for each parameter that varies."""
    notes = []
    for column, (name, known, asked) in enumerate(
        zip(names, [*runs.inputs.T, *runs.parameters.T], points.T, strict=False)
    ):
        on_grid = runs.gridded and column < runs.inputs.shape[1]
        rounding = 1e-5 * np.ptp(known) + 1e-9 * np.abs(known).max()
        low, high = (
            (known.min() - rounding, known.max() + rounding)
            if on_grid
            else _reach(np.unique(known) if runs.gridded else known)
        )
        guess = "repeats its value at the edge of the grid" if on_grid else "extrapolates"
        if outside := np.count_nonzero((asked < low) | (asked > high)):
            notes.append(
                caution(
                    "inputs_outside_runs",
                    f"{outside} of {len(asked)} {what} have {name!r} outside {_span(known)}, where the surrogate "
                    f"{guess}. Check the units, or add runs there.",
                    name=name,
                )
            )
    return notes


def priors_outside(model: Model, runs: Runs) -> list[Finding]:
    notes = []
    for name, known in zip(runs.varied, runs.parameters.T, strict=True):
        prior, (low, high) = model.parameters[name], _reach(np.unique(known) if runs.gridded else known)
        share = float(1 - prior.cdf(high) + prior.cdf(low)) if isinstance(prior, Prior) else not low <= prior <= high
        if share > 0.05:
            notes.append(
                caution(
                    "prior_outside_runs",
                    f"{share:.0%} of the prior of {name!r} lies outside {_span(known)}, where the surrogate "
                    "extrapolates. Narrow the prior, or add runs there.",
                    name=name,
                )
            )
    return notes


def posterior_outside(runs: Runs, samples: Mapping[str, Array]) -> list[Finding]:
    notes = []
    for name, known in zip(runs.varied, runs.parameters.T, strict=True):
        low, high = _reach(np.unique(known) if runs.gridded else known)
        if name in samples and (share := np.mean((samples[name] < low) | (samples[name] > high))) > 0.1:
            notes.append(
                caution(
                    "posterior_outside_runs",
                    f"{share:.0%} of the posterior of {name!r} lies outside {_span(known)}, so it rests on "
                    "extrapolation. Add runs there and calibrate again.",
                    name=name,
                )
            )
    return notes
