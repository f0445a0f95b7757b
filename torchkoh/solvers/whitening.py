"""The part of a series' covariance that can be whitened in one pass: its noise, and perhaps a Matérn discrepancy."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_index, as_tensor
from torchkoh.gp.algebra import FAR

_STEP = 1e-5
"""That of a central difference in the logarithm of an sd or a length."""
_JITTER = 1e-10
"""A share of the discrepancy's variance, which lets it be drawn without noise."""


@dataclass(frozen=True)
class Series:
    """Values along one input, in independent series.

    Attributes:
        positions, members, outputs: For each value its place, its series and its output.
        factors, heights: What multiplies its output's noise sd, and its discrepancy.
    """

    positions: Array
    members: Array
    outputs: Array
    factors: Array
    heights: Array

    @cached_property
    def order(self) -> Array:
        return np.lexsort((self.positions, self.members))

    @cached_property
    def gaps(self) -> Array:
        """From the value before, in order; infinite at the start of a series."""
        gaps = np.diff(self.positions[self.order], prepend=0.0)
        return np.where(np.diff(self.members[self.order], prepend=-1) != 0, math.inf, gaps)

    @cached_property
    def compiled(self) -> tuple[Array, Array]:
        return np.column_stack([self.gaps, self.factors[self.order], self.heights[self.order]]), self.outputs[
            self.order
        ]

    @cached_property
    def _places(self) -> Array | None:
        return None if (np.diff(self.order) == 1).all() else np.argsort(self.order)

    def in_order(self, values: Array) -> Array:
        return np.require(values if self._places is None else values[:, self.order], float, ["C", "W"])

    def as_given(self, values: Array) -> Array:
        return values if self._places is None else values[:, self._places]

    def joined(self, other: "Series") -> "Series":
        names = ("positions", "members", "outputs", "factors", "heights")
        return Series(*(np.concatenate([getattr(self, name), getattr(other, name)]) for name in names))


class Whitening(ABC):
    """A root of a precision matrix, for a batch. Columns are (batch, values, count)."""

    @abstractmethod
    def __call__(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The whitened columns, and half the log determinant of the covariance."""

    @abstractmethod
    def transposed(self, whitened: Tensor) -> tuple[Tensor, Tensor]:
        """The transpose applied to whitened columns, and the diagonal of the precision, (batch, values)."""


class WhiteNoise(Whitening):
    def __init__(self, variances: Tensor) -> None:
        self.inverse_sds = variances.rsqrt()

    def __call__(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        return columns * self.inverse_sds[..., None], -self.inverse_sds.log().expand(-1, columns.shape[1]).sum(1)

    def transposed(self, whitened: Tensor) -> tuple[Tensor, Tensor]:
        return whitened * self.inverse_sds[..., None], self.inverse_sds.square()


class Neighbours:
    """For each value the one before it in its series, and the gap to it. Gaps that are all alike count as one."""

    def __init__(self, series: Series, device: torch.device) -> None:
        gaps, first = series.as_given(series.gaps[None])[0], np.isinf(series.gaps)
        self.before = as_index(series.as_given(np.roll(series.order, 1)[None])[0], device)
        self.follows = as_tensor(np.isfinite(gaps), device)
        even = np.ptp(series.gaps[~first]) <= 1e-12 * series.gaps[~first].max() if (~first).any() else True
        self.gaps = as_tensor(
            series.gaps[~first][:1].sum(keepdims=True) + first.all() if even else np.nan_to_num(gaps, posinf=1.0),
            device,
        )


class DriftingNoise(Whitening):
    """Given the value before it, each is independent of all the earlier ones."""

    def __init__(self, neighbours: Neighbours, variances: Tensor, lengths: Tensor) -> None:
        exponent = (neighbours.gaps / -lengths).clamp_min(-FAR)
        self._before, self._inverse_sds = neighbours.before, variances.rsqrt()[..., None]
        self._kept = (exponent.exp() * neighbours.follows)[..., None]
        left = -(2 * exponent).expm1()
        self._gains = torch.addcmul(left.new_ones(()), left.rsqrt() - 1, neighbours.follows)[..., None]
        sds = 0.5 * variances.log().mean(1) * len(neighbours.follows)
        self._half_log_determinant = sds + 0.5 * (left.log() * neighbours.follows).sum(1)

    def __call__(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        scores = columns * self._inverse_sds
        return torch.addcmul(
            scores, self._kept, scores.index_select(1, self._before), value=-1
        ) * self._gains, self._half_log_determinant

    def transposed(self, whitened: Tensor) -> tuple[Tensor, Tensor]:
        scaled, squares = whitened * self._gains, self._gains.square()
        diagonal = squares.index_add(1, self._before, squares * self._kept.square()) * self._inverse_sds.square()
        return scaled.index_add(1, self._before, -self._kept * scaled) * self._inverse_sds, diagonal[..., 0]


@dataclass(frozen=True)
class KalmanFilter(Whitening):
    """It runs on the CPU, whatever the device.

    Attributes:
        order: The number of the discrepancy's states, which may be 0.
        drifts: Whether the noise is correlated in time.
        sizes: The discrepancy's sd and length and those of the noise, (batch, 4, outputs).
        extra: Independent noise beside that, (batch, values). It gets no gradient.
    """

    series: Series
    order: int
    drifts: bool
    sizes: Tensor
    extra: Tensor

    def run(self, columns: Tensor, *, backwards: bool = False, variant: bool = False) -> tuple[Tensor, Tensor]:
        from torchkoh.solvers import kalman

        series, batch = self.series, max(len(columns), len(self.sizes), len(self.extra))
        sizes = np.require(as_array(self.sizes.expand(batch, -1, -1)), float, ["C", "W"])
        extra, values = (series.in_order(as_array(part)) for part in (self.extra, columns.expand(batch, -1, -1)))
        step = kalman.backwards if backwards else kalman.forwards
        first, second = step(*series.compiled, extra, sizes, self.order, self.order + self.drifts, values, variant)
        return torch.from_numpy(series.as_given(first)).to(columns.device), torch.from_numpy(
            series.as_given(second)
        ).to(columns.device)

    def __call__(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        return _Filtered.apply(columns, self.sizes, self)

    def transposed(self, whitened: Tensor) -> tuple[Tensor, Tensor]:
        return self.run(whitened, backwards=True)

    def _with(self, new: Series, extra: float) -> "KalmanFilter":
        padded = torch.nn.functional.pad(self.extra, (0, len(new.positions)), value=extra)
        return replace(self, series=self.series.joined(new), extra=padded)

    def smooth(self, columns: Tensor, new: Series) -> tuple[Tensor, Tensor]:
        """The discrepancy at new places: its mean if each column had been measured, and its variance."""
        count, whole = len(new.positions), self._with(new, math.inf)
        whitened = whole.run(torch.nn.functional.pad(columns, (0, 0, 0, count)))[0]
        means, variances = whole.run(whitened, backwards=True, variant=True)
        return means[:, -count:], variances[:, -count:].clamp_min(0)

    def draw_discrepancy(self, batch: int, generator: np.random.Generator, new: Series | None = None) -> Tensor:
        """From its prior, at the values and then at any new places, (batch, places)."""
        series = self.series if new is None else self.series.joined(new)
        jitter = _JITTER * self.sizes[:, 0, series.outputs].square()
        alone = KalmanFilter(replace(series, factors=0 * series.factors), self.order, False, self.sizes, jitter)
        normal = as_tensor(generator.standard_normal((batch, len(series.positions), 1)), self.sizes.device)
        return alone.run(normal, variant=True)[0][..., 0]

    def draw_noise(self, batch: int, generator: np.random.Generator) -> Tensor:
        alone = replace(self, series=replace(self.series, heights=0 * self.series.heights))
        normal = as_tensor(generator.standard_normal((batch, len(self.series.positions), 1)), self.sizes.device)
        return alone.run(normal, variant=True)[0][..., 0]


class _Filtered(torch.autograd.Function):
    """The gradient is exact in the columns. In the few sds and lengths it comes from central differences."""

    @staticmethod
    def forward(context: Any, columns: Tensor, sizes: Tensor, own: KalmanFilter) -> tuple[Tensor, Tensor]:
        context.own, (whitened, inverse_sds) = own, own.run(columns)
        context.save_for_backward(columns)
        return whitened, -inverse_sds.log_().sum(1)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, weights: Tensor, by_determinant: Tensor) -> tuple[Tensor, Tensor | None, None]:
        own, (columns,) = context.own, context.saved_tensors
        by_columns = own.transposed(weights)[0].sum_to_size(columns.shape)
        if not context.needs_input_grad[1]:
            return by_columns, None, None
        by_sizes, outputs = (
            weights.new_zeros((len(weights), *own.sizes.shape[1:])),
            as_index(own.series.outputs, weights.device),
        )
        for row in np.flatnonzero([own.order, own.order, True, own.drifts]):
            for sign in (1, -1):
                sizes = own.sizes.clone()
                sizes[:, row] *= 1 + sign * _STEP
                whitened, inverse_sds = replace(own, sizes=sizes).run(columns)
                terms = (weights * whitened).sum(2) - by_determinant[:, None] * inverse_sds.log()
                by_sizes[:, row].index_add_(1, outputs, terms, alpha=sign / (2 * _STEP))
        return by_columns, (by_sizes / own.sizes).sum_to_size(own.sizes.shape), None
