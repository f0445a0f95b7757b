"""ACBICI's tables, whose columns count by position, and its default design."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchkoh.arrays import Array
from torchkoh.data.reading import as_table
from torchkoh.errors import InputError
from torchkoh.model.definition import Model
from torchkoh.parameters.families import Uniform
from torchkoh.runs.design import latin_hypercube
from torchkoh.runs.running import run_design


def read_rows(data: Any, what: str, leading: Sequence[str], outputs: Sequence[str]) -> Array:
    """Check and copy a table with the `leading` columns and then the outputs, which may have gaps."""
    table = replace(as_table(data, what), names=None).named([*leading, *outputs])
    values = table.numbers(outputs, gaps=True)
    if np.isnan(values).all():
        raise InputError(f"{table.origin} has no value of any output. Give at least one.")
    return np.hstack([table.numbers(leading), values])


def make_runs(model: Model, inputs: Array, count: int) -> Array:
    """Run the model over the range of the measured inputs, and evenly over each prior's 2-98% range."""
    if model.function is None:
        raise InputError("The model has no symbolicModel, so it cannot be run. Give its runs to storeSyntheticData.")
    box = {name: Uniform(*prior.quantile([0.02, 0.98])) for name, prior in model._priors.items()}
    return run_design(model, latin_hypercube(model._with(parameters=box), inputs, count, seed=0)).to_numpy()
