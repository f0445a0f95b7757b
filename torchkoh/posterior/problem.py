"""A calibration problem as checked data, and the way to it from what the user states."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchkoh.arrays import Array
from torchkoh.data.dataset import Dataset, read_dataset
from torchkoh.data.reading import as_table
from torchkoh.data.runs import Runs, points_outside, priors_outside, with_shared_inputs
from torchkoh.data.scaling import extent, spread
from torchkoh.data.table import Table
from torchkoh.errors import is_number, listing, require_flag
from torchkoh.findings import Finding, caution
from torchkoh.gp.settings import Discrepancy, Surrogate
from torchkoh.model.definition import Model, require_model
from torchkoh.numerics import Numerics
from torchkoh.observations.model import ObservationModel, noise_columns
from torchkoh.observations.noise import noise_by_output, read_noise, require_supported
from torchkoh.simulators.emulator import TrainingProblem, training_problem
from torchkoh.simulators.statement import checked_runs, make_runs, read_settings, rehearse, surrogate_settings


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

    @property
    def type(self) -> str:
        return "ABCD"[(self.surrogate is not None) + 2 * (self.discrepancy is not None)]

    @property
    def training(self) -> TrainingProblem | None:
        if self.runs is None or self.surrogate is None:
            return None
        centre, spreads = self.scales.run_centre, self.scales.run_outputs
        return TrainingProblem(self.model, self.runs, self.surrogate, self.standardize, centre, spreads, self.numerics)

    @property
    def basis(self) -> bool:
        """Whether the surrogate is one for curves."""
        return self.surrogate is not None and self.surrogate.outputs == "basis"

    @property
    def low_rank(self) -> bool:
        """Whether the outputs are related through a basis alone, so that no dense covariance is needed."""
        related = self.discrepancy is not None and self.discrepancy.outputs == "correlated"
        return self.basis and self.observation.independent and not (related and len(self.model.outputs) > 1)

    @property
    def stacked(self) -> bool:
        """Whether the outputs cannot be treated one by one."""
        related = any(own and own.outputs == "correlated" for own in (self.surrogate, self.discrepancy))
        related = related or (self.discrepancy is not None and self.discrepancy.kind == "orthogonal")
        return self.basis or not self.observation.independent or (related and len(self.model.outputs) > 1)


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
