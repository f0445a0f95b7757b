"""A calibration problem as checked data."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from torchkoh.arrays import Array
from torchkoh.data.dataset import Dataset
from torchkoh.data.experiments import Source
from torchkoh.data.histories import history_rows
from torchkoh.data.points import GROUP_INDEX, PATH, ROW, TIME, path_lengths
from torchkoh.data.runs import Runs
from torchkoh.data.scaling import extent, spread
from torchkoh.gp.settings import Discrepancy, Surrogate
from torchkoh.model.definition import Model
from torchkoh.model.memory import monotone_inputs
from torchkoh.numerics import Numerics
from torchkoh.observations.model import ObservationModel
from torchkoh.observations.noise import transformed
from torchkoh.simulators.emulator import TrainingProblem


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
