"""A problem's runs as the table from which they could be read again."""

import numpy as np
import pandas as pd

from torchkoh.data.observations import Runs
from torchkoh.model import Model


def table_of_runs(model: Model, runs: Runs) -> pd.DataFrame:
    """The inputs, all parameters and the outputs. Runs that gave no output come last, with NaN."""
    rows = np.hstack([runs.inputs, runs.parameters, runs.outputs])
    if runs.failed is not None:
        rows = np.vstack([rows, np.pad(runs.failed, ((0, 0), (0, runs.outputs.shape[1])), constant_values=np.nan)])
    columns = dict(model.parameters) | dict(zip([*model.inputs, *runs.varied, *model.outputs], rows.T, strict=True))
    return pd.DataFrame({name: columns[name] for name in (*model.inputs, *model.parameters, *model.outputs)})
