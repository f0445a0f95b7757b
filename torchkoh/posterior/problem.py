"""A calibration problem as checked data, and the way to it from what the user states."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from torchkoh.arrays import Array
from torchkoh.data.dataset import Dataset, read_dataset, with_own_clocks
from torchkoh.data.experiments import Experiments, Source
from torchkoh.data.histories import history_rows, holds_histories
from torchkoh.data.inputs import with_codings
from torchkoh.data.points import GROUP_INDEX, PATH, ROW, TIME, path_lengths
from torchkoh.data.reading import as_table, read_file, sheet_names
from torchkoh.data.runs import HISTORY, Runs, points_outside, priors_outside, with_complex_outputs, with_shared_inputs
from torchkoh.data.scaling import distinct_rows, extent, spread
from torchkoh.data.table import Table
from torchkoh.errors import InputError, is_number, listing, require_choice, require_flag
from torchkoh.findings import Finding, caution
from torchkoh.gp.settings import Discrepancy, Surrogate
from torchkoh.model.definition import Model, require_model
from torchkoh.model.memory import has_memory, is_timed, monotone_inputs
from torchkoh.numerics import Numerics
from torchkoh.observations.model import ObservationModel
from torchkoh.observations.noise import (
    Noise,
    logged_outputs,
    read_noise,
    require_supported,
    transformed,
)
from torchkoh.posterior.envelope import Envelope
from torchkoh.simulators.emulator import TrainingProblem, training_problem
from torchkoh.simulators.statement import (
    checked_runs,
    for_histories,
    make_runs,
    read_settings,
    rehearse,
    surrogate_settings,
)

_MEMORY_TRIALS = 2
"""The parameter sets at which a function that is called directly is tried for memory."""


@dataclass(frozen=True)
class Scales:
    """The sizes on which default priors are set. They stay when the data are replaced by simulated ones.

    Attributes:
        inputs: The range of each measured input.
        outputs: The spread of each measured output.
        run_centre: The surrogate's prior mean for each output.
        run_outputs: The spread of the runs' outputs about it.
    """

    inputs: Array
    outputs: Array
    run_centre: Array
    run_outputs: Array


def scales_of(dataset: Dataset, training: TrainingProblem | None) -> Scales:
    inputs, outputs, runs = extent(dataset.inputs), spread(dataset.outputs), training.runs if training else None
    centre, run_outputs = (training.centre, training.spreads) if training else (np.zeros(0), np.zeros(0))
    if runs is not None:
        inputs = np.where(np.ptp(dataset.inputs, axis=0) > 0, inputs, extent(runs.inputs))
    for index, column in enumerate(dataset.outputs.T):
        measured = ~np.isnan(column)
        points = dataset.inputs[measured]
        if len(points) < 2 or (points == points[0]).all():  # The spread at one input is the noise alone.
            size = 0.1 * np.abs(column[measured]).max(initial=0) if runs is None else spread(runs.outputs)[index]
            outputs[index] = max(size, column[measured].std() if len(points) else 0.0) or 1.0
    return Scales(inputs, outputs, centre, run_outputs)


def logged_runs(model: Model, runs: Runs, logged: Sequence[int]) -> Array:
    return transformed(runs.outputs, logged, model.outputs, lambda row: f"The runs, row {row + 1}")


@dataclass(frozen=True)
class Problem:
    """What is calibrated against what. `runs` and `surrogate` are both present or both None."""

    model: Model
    dataset: Dataset
    observation: ObservationModel
    runs: Runs | None
    surrogate: Surrogate | None
    discrepancy: Discrepancy | None
    standardize: bool
    scales: Scales
    numerics: Numerics
    source: Source = field(default_factory=Source)

    @property
    def type(self) -> str:
        return "ABCD"[(self.surrogate is not None) + 2 * (self.discrepancy is not None)]

    @property
    def training(self) -> TrainingProblem | None:
        if self.runs is None or self.surrogate is None:
            return None
        centre, spreads = self.scales.run_centre, self.scales.run_outputs
        runs = replace(self.runs, outputs=logged_runs(self.model, self.runs, self.observation.logged))
        runs = runs if runs.used is None else runs.only(runs.used)
        # The logarithm takes a dense covariance, and has no slopes for an orthogonal discrepancy.
        few = self.dataset.count <= (self.numerics.dense_series if self.basis else self.numerics.dense_sites)
        may_log = few and (self.discrepancy is None or self.discrepancy.kind != "orthogonal")
        return TrainingProblem(
            self.model,
            runs,
            self.surrogate,
            self.standardize,
            centre,
            spreads,
            self.numerics,
            may_log,
            runs.region is None,
        )

    @property
    def basis(self) -> bool:
        """Whether the surrogate is one for curves."""
        return self.surrogate is not None and self.surrogate.outputs == "basis"

    @property
    def by_row(self) -> bool:
        """Whether the surrogate knows the model only at the rows of some histories."""
        return self.runs is not None and bool(self.runs.histories)

    @cached_property
    def branches(self) -> bool:
        """Whether the model has memory and no input tells how far a history has come, as in a loading cycle."""
        histories = [own for own in self.dataset.histories if np.ptp(own, axis=0).any()] if self.model.history else []
        return bool(histories) and not np.all([monotone_inputs(own) for own in histories], axis=0).any()

    @property
    def discrepancy_inputs(self) -> tuple[str, ...]:
        """The leading columns of the points, on which a discrepancy depends."""
        return (*self.model.inputs, "path") if self.branches else self.model.inputs

    def locate(
        self, inputs: Array, groups: Array | None = None, times: Array | None = None, *, rows: bool = True
    ) -> Array:
        """The points of some inputs (n, d). Without `groups` they are one history, of a group that was not measured.

        `rows` says whether the surrogate will be asked there.
        """
        dataset, along = self.dataset, self.observation.along
        if dataset.groups is None and along is None and not self.branches and not self.by_row:
            return inputs
        points = np.hstack([inputs, np.zeros((len(inputs), -PATH))])
        points[:, GROUP_INDEX] = groups = np.full(len(inputs), len(dataset.labels)) if groups is None else groups
        if self.branches:
            points[:, PATH] = path_lengths(inputs, groups, self.scales.inputs)
        if self.runs is not None and self.by_row and rows:
            points[:, ROW] = history_rows(self.runs, inputs, groups)
        if along is not None:
            known = inputs[:, self.model.inputs.index(along)] if along in self.model.inputs else np.nan
            points[:, TIME] = known if times is None else times
        return points

    @cached_property
    def points(self) -> Array:
        """Those of the measured rows."""
        return self.locate(self.dataset.inputs, self.dataset.members, self.observation.times)

    @cached_property
    def sites(self) -> Array:
        """The same without what no field depends on, so that rows which are replicates to the fields are alike."""
        if self.points is self.dataset.inputs:
            return self.points
        sites = self.points.copy()
        sites[:, TIME], sites[:, GROUP_INDEX] = 0, sites[:, GROUP_INDEX] * bool(self.surrogate and self.model._varying)
        return sites

    @property
    def measured(self) -> Array:
        """The measurements in the user's units, (rows, outputs)."""
        return self.observation.user_values(self.dataset.outputs)

    @property
    def stacked(self) -> bool:
        """Whether the outputs cannot be treated one by one."""
        related = any(own and own.outputs == "correlated" for own in (self.surrogate, self.discrepancy))
        related = related or (self.discrepancy is not None and self.discrepancy.kind == "orthogonal")
        return self.basis or self.observation.known or (related and len(self.model.outputs) > 1)


def _table_warnings(model: Model, table: Table, dataset: Dataset) -> list[Finding]:
    notes = []
    for column, name in enumerate(model.inputs):
        spans = np.array([(own[:, column].min(), np.ptp(own[:, column])) for own in dataset.histories])
        if name in model._codings and name not in model._texts and spans[:, 0].max() > spans[:, 1].max() > 0:
            text = (
                f"{name!r} is counted in {model._codings[name]} for all groups, though some start long after others "
                "have ended."
            )
            notes.append(caution("groups_start_apart", text, ["own_clock"], name=name))
    if unmeasured := [name for name, rows in zip(model.outputs, dataset.present, strict=True) if not rows.any()]:
        text = f"{listing(unmeasured)} was never measured, so its noise and discrepancy are only their priors."
        notes.append(caution("unmeasured_output", text))
    if ignored := [
        name
        for name in model._other_arguments(required=False)
        if name in (table.names or ()) and name not in (*model.inputs, *model.outputs)
    ]:
        notes.append(
            caution(
                "ignored_column",
                f"The measurements have the column(s) {listing(ignored)}, but the function's default value is used "
                "instead.",
                ["name_input"],
            )
        )
    return notes


def _read_experiments(model: Model, experiments: Any, group: Any) -> Experiments:
    if group is not None and (not isinstance(group, str) or group in (*model.outputs, *model.parameters)):
        raise InputError(
            f"group must name the column that tells the specimens apart, as in group='specimen', not {group!r}."
        )
    if (
        model._varying
        and group is None
        and isinstance(experiments, str | os.PathLike)
        and len(sheets := sheet_names(experiments)) > 1
    ):
        experiments = {sheet: read_file(experiments, sheet=sheet) for sheet in sheets}
    tables = Experiments.of(experiments)
    if model._varying and group is None and tables.labels is None:
        raise InputError(
            f"{listing(model._varying)} differs between groups, but none are stated. Name the column that tells them "
            "apart, as in group='specimen', or give a list of tables. The columns are "
            f"{listing(tables.tables[0].names or ())}."
        )
    return tables


def _runs(
    model: Model, dataset: Dataset, simulations: Any, surrogate: Surrogate
) -> tuple[Model, Surrogate, Runs, list[Finding]]:
    """Read or make the runs, which shows whether the model has memory."""
    if simulations is None or is_number(simulations):
        model, surrogate, table = make_runs(model, dataset, simulations, surrogate)
    else:
        table, longest = as_table(simulations, "simulations"), max(dataset.histories, key=len)
        if model.history is None:
            # Runs are given so that the function need not be called, so it is tried only if they are whole curves.
            asked = hasattr(model.function, "_has_memory") or (surrogate.outputs == "basis" and not is_timed(longest))
            found = holds_histories(model, table, dataset.histories) or (asked and has_memory(model, longest, 1))
            model = model._with(history=found)
        surrogate = for_histories(surrogate) if model.history and model.inputs else surrogate
    runs, notes = checked_runs(model, table, surrogate)
    if model.history and not runs.histories and not all(is_timed(own) or len(own) == 1 for own in dataset.histories):
        runs = replace(runs, histories=(len(distinct_rows(runs.inputs)[0]),), failed=None)
    notes += [*points_outside(model.inputs, runs, dataset.inputs, "measurements"), *priors_outside(model, runs)]
    return model, surrogate, runs, notes


def build_problem(
    model: Any,
    experiments: Any,
    simulations: Any,
    surrogate: Any,
    discrepancy: Any,
    noise: Any,
    standardize: Any,
    group: Any = None,
    transform: Any = None,
    origin: Any = "all",
) -> tuple[Problem, list[Finding]]:
    """Return the problem and warnings about it. Everything that can be checked is, before the model is run."""
    require_model(model)
    standardize, discrepancy = require_flag("standardize", standardize), read_settings(discrepancy, Discrepancy)
    surrogate, tables = surrogate_settings(model, simulations, surrogate), _read_experiments(model, experiments, group)
    stated = noise.sd if isinstance(noise, Noise) else noise
    columns = [own for own in (stated.values() if isinstance(stated, Mapping) else [stated]) if isinstance(own, str)]
    others = list(dict.fromkeys([*columns, *filter(None, [group, getattr(noise, "autocorrelated", None)])]))
    if simulations is not None and not is_number(simulations):
        simulations = as_table(simulations, "simulations")
        if model._inputs_open:
            model = with_shared_inputs(model, tables.tables[0], simulations, [*others, HISTORY])
    names = list(dict.fromkeys([*model.inputs, *model.outputs, *others]))
    tables = tables.named(names)
    model = with_codings(with_complex_outputs(model, tables.tables, names), tables.tables, names)
    names, logged = (
        list(dict.fromkeys([*model.inputs, *model.outputs, *others])),
        logged_outputs(transform, model.outputs),
    )
    require_supported(noise, logged, exact=surrogate is None and discrepancy is None)
    if discrepancy is not None:
        discrepancy._require_suited(model.inputs, surrogate, model._varying)
    dataset, cell_sds = read_dataset(model, tables, group, names)
    if require_choice("origin", origin, ("all", "group")) == "group":
        model, dataset = with_own_clocks(model, dataset)
    outputs = transformed(dataset.outputs, logged, model.outputs, tables.place)
    observation, source = read_noise(noise, model, tables, dataset, cell_sds, logged), tables.source(names)
    dataset, source = (
        replace(dataset, outputs=outputs),
        replace(source, units={**source.units, **dict.fromkeys(model._clocks, "s")}),
    )
    if discrepancy is not None and discrepancy.envelope is not None:
        Envelope(discrepancy.envelope, model, dataset.inputs)
    runs, training, numerics, notes = None, None, Numerics(), _table_warnings(model, tables.tables[0], dataset)
    if surrogate is None:
        model = model._with(history=has_memory(model, max(dataset.histories, key=len), _MEMORY_TRIALS))
    else:
        if discrepancy is not None and not isinstance(simulations, Table) and "length[path]" not in discrepancy.priors:
            rehearse(model, discrepancy)
        model, surrogate, runs, found = _runs(model, dataset, simulations, surrogate)
        if discrepancy is not None:
            discrepancy._require_suited(model.inputs, surrogate, model._varying)
        logs, notes = replace(runs, outputs=logged_runs(model, runs, logged)), notes + found
        training = training_problem(model, logs, surrogate, numerics, standardize=standardize)
    scales = scales_of(dataset, training)
    return Problem(
        model, dataset, observation, runs, surrogate, discrepancy, standardize, scales, numerics, source
    ), notes
