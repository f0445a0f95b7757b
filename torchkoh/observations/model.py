"""The observation model: the noise's size, density, covariance and draws. Nothing else knows its kinds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_index, as_tensor
from torchkoh.data.dataset import Dataset
from torchkoh.observations.distributions import DISTRIBUTIONS, Distribution
from torchkoh.observations.mixtures import Mixtures
from torchkoh.parameters import defaults
from torchkoh.parameters.prior import Prior
from torchkoh.parameters.space import Entry, ParameterSpace, Slot, bracketed


class _FlooredSlot(Slot):
    def __init__(self, entries: Sequence[Entry], floors: Sequence[float], device: torch.device) -> None:
        super().__init__(entries, device)
        self._floors = as_tensor(floors, device)

    def __call__(self, values: torch.Tensor) -> torch.Tensor:
        return torch.hypot(super().__call__(values), self._floors)


def noise_columns(sds: Sequence[Prior | float | str | None]) -> list[str]:
    return list(dict.fromkeys(stated for stated in sds if isinstance(stated, str)))


@dataclass(frozen=True)
class ObservationModel:
    """The scale of a measurement's noise is its output's sd times its own factor.

    Attributes:
        sds: For each output a prior, a known number, None for the default prior, or the name of a column.
        factors: (rows, outputs): the known sds where a column gives them, and 1 elsewhere.
        shared: Whether one inferred sd serves all outputs.
        family, degrees: What `distribution` is made from.
        relative: Whether the scale is also multiplied by the size of the model's value.
        covariance: The known covariance of the measured values in long form. `factors` are its sds.
    """

    sds: tuple[Prior | float | str | None, ...]
    factors: Array
    shared: bool
    family: str
    degrees: float
    relative: bool
    covariance: Array | None

    @cached_property
    def distribution(self) -> Distribution:
        return DISTRIBUTIONS[self.family](self.degrees)

    @property
    def independent(self) -> bool:
        return self.covariance is None

    @property
    def plain(self) -> bool:
        """Whether it is Gaussian, with a scale that does not depend on the signal."""
        return self.distribution.gaussian and not self.relative

    @property
    def columns(self) -> list[str]:
        """Those of the measurements that hold known sds."""
        return noise_columns(self.sds)

    @property
    def by_row(self) -> bool:
        """Whether some noise is known only at the measured rows."""
        return not self.independent or bool(self.columns)

    def description(self, outputs: Sequence[str]) -> dict[str, str]:
        """The sds that are known. Those that are inferred stand among the priors."""
        if self.covariance is not None:
            return {"noise": f"a known covariance of {len(self.covariance)} values"}
        return {"noise": self.distribution.description + ", relative to the model's value" * self.relative} | {
            f"noise sd of {output}": f"from the column {sd!r}" if isinstance(sd, str) else f"known: {sd!r}"
            for output, sd in zip(outputs, self.sds, strict=True)
            if isinstance(sd, str | float)
        }

    def _sizes(self, spreads: Array) -> Array:
        return np.full(len(self.sds), defaults.RELATIVE_SPREAD) if self.relative else spreads

    def floors(self, spreads: Array, share: float) -> Array:
        """The least sd of each output, which is zero unless it has the default prior."""
        return share * self._sizes(spreads) * [stated is None for stated in self.sds]

    def register(self, space: ParameterSpace, outputs: Sequence[str], spreads: Array, floor: float) -> Slot:
        """Add the sds that are inferred to the space, and return where every output's is found."""
        entries, floors = [], self.floors(spreads, floor)
        for output, stated, size in zip(outputs, self.sds, self._sizes(spreads), strict=True):
            name = bracketed("noise.sd", None if self.shared or len(outputs) == 1 else output)
            sd = defaults.noise_sd(size) if stated is None else 1.0 if isinstance(stated, str) else stated
            entries.append(space.entry(name, sd, "scale"))
        return _FlooredSlot(entries, floors.tolist(), space.device) if floors.any() else Slot(entries, space.device)

    def scales(self, fixed: Tensor, signal: Tensor) -> Tensor:
        """The noise's scale about a signal, given the product of its sd and its factor."""
        return fixed * signal.abs() if self.relative else fixed

    def log_density(self, residuals: Tensor, scales: Tensor) -> Tensor:
        """That of each residual, where they are independent."""
        return self.distribution.log_density(residuals / scales) - scales.log()

    def normal_scores(self, scores: Array) -> Array:
        """Residuals over their scales, as Gaussian ones of the same probability. Heavy tails forgive far values."""
        if self.distribution.gaussian:
            return scores
        return np.sign(scores) * (-ndtri(as_array(self.distribution.cdf(as_tensor(-np.abs(scores)))))).clip(max=3)

    def predictive(self, means: Tensor, variances: Tensor, scales: Tensor) -> Mixtures:
        """Measurements of a Gaussian process, by draw. Noise of other shapes only meets a process without variance."""
        return Mixtures(means, (variances + scales.square()).sqrt(), self.distribution)

    def joint_covariance(self, scales: Tensor, dataset: Dataset) -> Tensor:
        """Between all of (batch, outputs, n) values. Noise that is not independent needs the measured rows."""
        matrix = (self.distribution.variance * scales.square()).flatten(1).diag_embed()
        if self.covariance is not None:
            known = as_index(np.flatnonzero(dataset.present), scales.device)
            matrix[:, known[:, None], known] = as_tensor(self.covariance, scales.device)
        return matrix

    def sample(self, scales: Tensor, dataset: Dataset, generator: np.random.Generator) -> Tensor:
        """Noise for (batch, outputs, n) values."""
        standard = as_tensor(self.distribution.sample(scales.shape, generator), scales.device)
        if self.independent:
            return scales * standard
        root = torch.linalg.cholesky(self.joint_covariance(scales[:1], dataset)[0])
        return (standard.flatten(1) @ root.T).reshape(scales.shape)
