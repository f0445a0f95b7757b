"""One run of an expensive Python function. Workers import this module, so it does not import torch."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchkoh.model.calling import SparingCalls
from torchkoh.model.returns import EmptyOutputError, ShapeError
from torchkoh.runs.outcomes import Point, RunError, SetupError


class FunctionRunner:
    def __init__(
        self,
        function: Callable[..., Any],
        inputs: Sequence[str],
        parameters: Sequence[str],
        outputs: Sequence[str],
        kind: str,
    ) -> None:
        self.inputs, self.parameters, self.outputs = inputs, parameters, outputs
        self._calls = SparingCalls(function, [*inputs, *parameters], outputs, kind)

    def __call__(self, point: Point, folder: Path | None) -> dict[str, float]:
        inputs, parameters = (np.array([point[name] for name in own], float) for own in (self.inputs, self.parameters))
        try:
            values = self._calls(inputs[None], parameters)
        except ShapeError as error:
            raise (RunError if isinstance(error, EmptyOutputError) else SetupError)(str(error)) from None
        return dict(zip(self.outputs, values[:, 0].tolist(), strict=True))
