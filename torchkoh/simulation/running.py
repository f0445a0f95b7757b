"""Running a model over a design."""

import numpy as np
import pandas as pd

from torchkoh.errors import InputError
from torchkoh.model import Model
from torchkoh.model.calling import EmptyOutputError, ShapeError
from torchkoh.simulation.function import FunctionRunner


def run_design(model: Model, design: pd.DataFrame) -> pd.DataFrame:
    """Return the design with a column for each output, NaN where a run failed."""
    runner = FunctionRunner(model)
    errors: list[Exception] = []
    outputs = np.full((len(design), len(model.outputs)), np.nan)
    for row, point in enumerate(design.to_numpy()):
        try:
            outputs[row] = runner(point)
        except EmptyOutputError as error:
            errors.append(error)
        except ShapeError:
            raise
        except Exception as error:  # A crash of the user's code costs that run alone.
            errors.append(error)
    if len(errors) == len(design):
        raise InputError(f"Every run of the model failed, the first with {errors[0]!r}. Check the model.") from errors[
            0
        ]
    outputs[np.isinf(outputs)] = np.nan
    return pd.concat([design, pd.DataFrame(outputs, columns=list(model.outputs), index=design.index)], axis=1)
