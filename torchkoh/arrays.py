"""Array types, and the one conversion to float64 tensors."""

import math
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
CPU = torch.device("cpu")
LOG_TWO_PI = math.log(2 * math.pi)


def as_tensor(values: Any, device: torch.device = CPU) -> torch.Tensor:
    """Return a float64 tensor on the device, whatever torch's defaults are. Gradients survive."""
    if isinstance(values, torch.Tensor):
        return values.to(device=device, dtype=torch.float64)
    return torch.from_numpy(np.array(values, dtype=np.float64, order="C")).to(device)


def as_index(values: Any, device: torch.device = CPU) -> torch.Tensor:
    return torch.from_numpy(np.array(values, dtype=np.int64, order="C")).to(device)


def as_array(values: torch.Tensor) -> Array:
    return values.detach().cpu().numpy()
