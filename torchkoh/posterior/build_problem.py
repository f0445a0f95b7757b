"""From the arguments of a calibration to a checked problem."""

from typing import Any

from torchkoh.data.dataset import Dataset, read_dataset
from torchkoh.data.reading import as_table
from torchkoh.data.runs import points_outside, priors_outside, with_shared_inputs
from torchkoh.data.table import Table
from torchkoh.errors import is_number, listing, require_flag
from torchkoh.findings import Finding, caution
from torchkoh.gp.settings import Discrepancy
from torchkoh.model.definition import Model, require_model
from torchkoh.numerics import Numerics
from torchkoh.observations.model import noise_columns
from torchkoh.observations.noise import noise_by_output, read_noise, require_supported
from torchkoh.posterior.problem import Problem, scales_of
from torchkoh.simulators.emulator import training_problem
from torchkoh.simulators.statement import checked_runs, make_runs, read_settings, rehearse, surrogate_settings


def _table_warnings(model: Model, table: Table, dataset: Dataset) -> list[Finding]:
    notes = []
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
                "instead. To use the column, name it in Model(inputs=[...]).",
            )
        )
    return notes


def build_problem(
    model: Any, experiments: Any, simulations: Any, surrogate: Any, discrepancy: Any, noise: Any, standardize: Any
) -> tuple[Problem, list[Finding]]:
    """Return the problem and warnings about it. Everything that can be checked is, before the model is run."""
    require_model(model)
    standardize, discrepancy = require_flag("standardize", standardize), read_settings(discrepancy, Discrepancy)
    surrogate = surrogate_settings(model, simulations, surrogate)
    require_supported(noise, exact=surrogate is None and discrepancy is None)
    table, sd_columns = as_table(experiments, "experiments"), noise_columns(noise_by_output(noise, model.outputs))
    run_table = None if simulations is None or is_number(simulations) else as_table(simulations, "simulations")
    if model._inputs_open and run_table is not None:
        model = with_shared_inputs(model, table, run_table, sd_columns)
    if discrepancy is not None:
        discrepancy._require_suited(model.inputs, surrogate)
    table = table.named([*model.inputs, *model.outputs, *sd_columns])
    dataset = read_dataset(model, table)
    observation = read_noise(noise, model.outputs, table, dataset.outputs, [*model.inputs, *model.outputs])
    runs, training, numerics, notes = None, None, Numerics(), _table_warnings(model, table, dataset)
    if surrogate is not None:
        if run_table is None and discrepancy is not None:
            rehearse(model, discrepancy)
        runs, found = checked_runs(
            model, run_table or make_runs(model, dataset.sites, simulations, surrogate), surrogate
        )
        notes += [
            *found,
            *points_outside(model.inputs, runs, dataset.inputs, "measurements"),
            *priors_outside(model, runs),
        ]
        training = training_problem(model, runs, surrogate, numerics, standardize=standardize)
    scales = scales_of(dataset, training)
    return Problem(model, dataset, observation, runs, surrogate, discrepancy, standardize, scales, numerics), notes
