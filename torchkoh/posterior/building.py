"""From what the user states to a checked problem."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from torchkoh.data.dataset import Dataset, read_dataset, with_own_clocks
from torchkoh.data.experiments import Experiments
from torchkoh.data.histories import holds_histories
from torchkoh.data.inputs import with_codings
from torchkoh.data.reading import as_table, read_file, sheet_names
from torchkoh.data.runs import HISTORY, Runs, points_outside, priors_outside, with_complex_outputs, with_shared_inputs
from torchkoh.data.scaling import distinct_rows
from torchkoh.data.table import Table
from torchkoh.errors import InputError, is_number, listing, require_choice, require_flag
from torchkoh.findings import Finding, caution
from torchkoh.gp.settings import Discrepancy, Surrogate
from torchkoh.model.definition import Model, require_model
from torchkoh.model.memory import has_memory, is_timed, with_known_memory
from torchkoh.numerics import Numerics
from torchkoh.observations.noise import logged_outputs, other_columns, read_noise, require_supported, transformed
from torchkoh.posterior.envelope import Envelope
from torchkoh.posterior.problem import Problem, logged_runs, scales_of
from torchkoh.simulators.emulator import training_problem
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
            asked = surrogate.outputs == "basis" and not is_timed(longest)
            found = with_known_memory(model, dataset.histories).history or holds_histories(
                model, table, dataset.histories
            )
            model = model._with(history=found or (asked and has_memory(model, longest, 1)))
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
    others = other_columns(noise, group)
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
        model = with_known_memory(model, dataset.histories)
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
