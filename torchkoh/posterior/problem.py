"""A calibration problem as checked data: everything that decides the posterior, and nothing computed from it."""

from dataclasses import dataclass

import numpy as np

from torchkoh.arrays import Array
from torchkoh.data.dataset import Dataset
from torchkoh.data.runs import Runs
from torchkoh.data.scaling import extent, spread
from torchkoh.gp.settings import Discrepancy, Surrogate
from torchkoh.model.definition import Model
from torchkoh.numerics import Numerics
from torchkoh.observations.model import ObservationModel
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
