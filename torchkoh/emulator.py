"""A surrogate that stands alone: fitted to a model's runs, with no measurements."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri

from torchkoh.arrays import as_array, as_tensor
from torchkoh.data.inputs import read_inputs, shown
from torchkoh.data.reading import as_table
from torchkoh.data.runs import points_outside, priors_outside
from torchkoh.errors import InputError, is_number, warn
from torchkoh.gp.export import FixedGP
from torchkoh.gp.settings import Surrogate
from torchkoh.model.definition import Model, require_model
from torchkoh.observations.mixtures import INTERVAL
from torchkoh.posterior.requests import as_frame
from torchkoh.simulators.choosing import emulator_of_runs
from torchkoh.simulators.statement import Fitted, read_settings

_POINTS_AT_ONCE = 1000


class Emulator(FixedGP, Fitted):
    """A Gaussian process fitted to the runs of a model. Pass it as `Calibration(simulations=...)` to reuse the fit.

    It is a `gpytorch.models.ExactGP` in evaluation mode and in the user's units. Called on a tensor whose columns are
    the inputs and then the parameters that vary in the runs, it returns a `MultivariateNormal`.

    Args:
        model: It names the inputs, parameters and outputs, and needs no function.
        runs: A table of its runs, such as `torchkoh.simulate` returns.
        surrogate: A `Surrogate`, for other settings than the default ones. The fit is always modular.
    """

    def __init__(self, model: Model, runs: Any, surrogate: Surrogate | None = None) -> None:
        require_model(model)
        if runs is None or is_number(runs):
            raise InputError(
                "runs must be a table. Make one with torchkoh.simulate(model, torchkoh.design(model, ...))."
            )
        settings = read_settings(surrogate, Surrogate) or Surrogate()
        if settings.fit == "joint":
            raise InputError("A joint fit needs measurements, and an Emulator has none. Remove fit='joint'.")
        fitted, found = emulator_of_runs(model, as_table(runs, "runs"), settings)
        super().__init__(fitted.fixed(as_tensor(np.zeros((1, 0)))))
        self._fitted = fitted
        warn([*found, *priors_outside(fitted.problem.model, fitted.problem.runs)])

    def __repr__(self) -> str:
        outputs, columns = ", ".join(self._fitted.problem.model.outputs), ", ".join(self._process.columns)
        return f"<Emulator of {outputs} over {columns}; {self._fitted.description}>"

    @torch.no_grad()
    def predict(self, table: Any) -> pd.DataFrame:
        """Predict the model at each row of a table of inputs and parameters.

        Returns:
            Those columns and `output, mean, sd, lower, upper`, with all rows of one output and then the next.
        """
        model, runs, columns = self._fitted.problem.model, self._fitted.problem.runs, self._process.columns
        table, taken = as_table(table, "points").named(columns), [*columns, *model.parameters, *model.outputs]
        points = np.hstack([read_inputs(model, table, taken), table.numbers(runs.varied, taken=taken)])
        parts = zip(
            *map(self._fitted.marginals, as_tensor(points).split(len(points) if runs.histories else _POINTS_AT_ONCE)),
            strict=True,
        )
        mean, variance = (as_array(torch.cat(part, 1)) for part in parts)
        sd = np.sqrt(variance)
        warn(points_outside(columns, runs, points, "predictions"))
        return as_frame(
            shown(model, columns, points),
            model.outputs,
            np.stack([mean, sd, *(mean + ndtri(end) * sd for end in INTERVAL)]),
        )

    @torch.no_grad()
    def validate(self) -> pd.DataFrame:
        """Predict each run from the others.

        Returns:
            For each `output`, the number of `runs`; the root-mean-square `error`, also over the runs' spread; the
            `standardized_error`, near 1 if the emulator knows its own error; and the `coverage` of its 95% intervals.
        """
        problem, left_out = self._fitted.problem, self._fitted.left_out(as_tensor(np.zeros((1, 0))))
        rows = [own.figures(size) for own, size in zip(left_out, np.nanstd(problem.runs.outputs, axis=0), strict=True)]
        return pd.DataFrame(rows, pd.Index(problem.model.outputs, name="output")).round({"runs": 0}).reset_index()
