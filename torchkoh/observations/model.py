"""The observation model: the noise's size, density, covariance and draws. Nothing else knows its kinds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_index, as_tensor
from torchkoh.data.dataset import Dataset
from torchkoh.data.scaling import rows_by_group
from torchkoh.errors import listing
from torchkoh.observations.distributions import DISTRIBUTIONS, Distribution, Gaussian
from torchkoh.observations.mixtures import Mixtures
from torchkoh.parameters import defaults
from torchkoh.parameters.prior import Prior
from torchkoh.parameters.slots import Entry, Slot
from torchkoh.parameters.space import ParameterSpace, bracketed


class _FlooredSlot(Slot):
    def __init__(self, entries: Sequence[Entry], floors: Sequence[float], device: torch.device) -> None:
        super().__init__(entries, device)
        self._floors = as_tensor(floors, device)

    def __call__(self, values: torch.Tensor) -> torch.Tensor:
        return torch.hypot(super().__call__(values), self._floors)


def noise_columns(sds: Sequence[Prior | float | str | None]) -> list[str]:
    return list(dict.fromkeys(stated for stated in sds if isinstance(stated, str)))


class NoiseValues(NamedTuple):
    """The noise at a batch of values.

    Attributes:
        sd, length: (batch, outputs). The second is that of its correlation in time, if it has one.
        multipliers: Those of each cell's variance, (batch, outputs, rows), if they depend on the unknowns.
        shifts, extra: Added to the values of one solver's layout, and to their variances as independent noise. They
            make Gaussian measurements stand in for censored ones.
    """

    sd: Tensor
    length: Tensor | None = None
    multipliers: Tensor | None = None
    shifts: Tensor | None = None
    extra: Tensor | None = None


class Drift(NamedTuple):
    """What correlates the noise of some rows: its lengths (batch, outputs), and their times and groups (rows,)."""

    length: Tensor
    times: Tensor
    groups: Tensor


_NODES = 256
"""Those of an average over the variance of Student-t noise."""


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
        logged: The outputs whose logarithm is calibrated. The data set, the noise and the processes hold that.
        along, times: The name and the values in each row of the time along which the noise is correlated.
        pairs: The outputs that are the real and the imaginary part of one complex value.
    """

    sds: tuple[Prior | float | str | None, ...]
    factors: Array
    shared: bool
    family: str
    degrees: float
    relative: bool
    covariance: Array | None
    logged: tuple[int, ...] = ()
    along: str | None = None
    times: Array | None = None
    pairs: tuple[tuple[int, int], ...] = ()

    @cached_property
    def distribution(self) -> Distribution:
        return DISTRIBUTIONS[self.family](self.degrees)

    @property
    def independent(self) -> bool:
        return not self.known and self.along is None

    @property
    def known(self) -> bool:
        """Whether its whole covariance is given."""
        return self.covariance is not None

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
        return self.known or bool(self.columns)

    def description(self, outputs: Sequence[str]) -> dict[str, str]:
        """The sds that are known. Those that are inferred stand among the priors."""
        logged = (
            {"transform": f"the logarithm of {listing(outputs[index] for index in self.logged)}"} if self.logged else {}
        )
        if self.covariance is not None:
            return logged | {"noise": f"a known covariance of {len(self.covariance)} values"}
        kind = self.distribution.description + ", relative to the model's value" * self.relative
        return (
            logged
            | {"noise": kind + f", autocorrelated along {self.along!r}" * (self.along is not None)}
            | {
                f"noise sd of {output}": f"from the column {sd!r}" if isinstance(sd, str) else f"known: {sd!r}"
                for output, sd in zip(outputs, self.sds, strict=True)
                if isinstance(sd, str | float)
            }
        )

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

    def register_lengths(self, space: ParameterSpace, outputs: Sequence[str], dataset: Dataset) -> Slot | None:
        if self.times is None:
            return None
        ordered = [np.sort(self.times[rows]) for rows in rows_by_group(dataset.members)]
        steps = np.concatenate([np.diff(own) for own in ordered])
        prior = defaults.noise_length(float(np.median(steps[steps > 0])), float(max(map(np.ptp, ordered))))
        names = [bracketed("noise.length", None if self.shared or len(outputs) == 1 else output) for output in outputs]
        return Slot([space.entry(name, prior, "scale") for name in names], space.device)

    def register_variances(self, space: ParameterSpace, outputs: Sequence[str], dataset: Dataset) -> Slot | None:
        """Make noise with heavy tails Gaussian, given an unknown multiple of the variance for each value."""
        if (prior := self.distribution.mixing) is None:
            return None
        entries = [
            [
                space.entry(
                    bracketed("noise.variance_factor", output if len(outputs) > 1 else None, str(row)), prior, "latent"
                )
                if measured
                else Entry(-1, 1.0)
                for row, measured in enumerate(present)
            ]
            for output, present in zip(outputs, dataset.present, strict=True)
        ]
        return Slot(entries, space.device, per_output=False)

    def _marks(self, like: Tensor) -> Tensor:
        return as_index([index in self.logged for index in range(len(self.sds))], like.device).bool()[:, None]

    def from_users(self, values: Tensor) -> Tensor:
        """Transform (..., outputs, n) values. A negative one has no logarithm, and counts as the model's failure."""
        if not self.logged:
            return values
        marks = self._marks(values)
        return values.where(marks, 1.0).add(1e-300).log().where(marks, values)

    def to_users(self, values: Tensor) -> Tensor:
        return values.exp().where(self._marks(values), values) if self.logged else values

    def user_values(self, outputs: Array) -> Array:
        """(rows, outputs) in the user's units."""
        return as_array(self.to_users(as_tensor(outputs.T))).T

    def user_figures(self, figures: Array, mixtures: Mixtures, outputs: Array) -> Array:
        """The mean, the sd and any quantiles of some mixtures in the user's units, given the output of each."""
        if not self.logged:
            return figures
        with np.errstate(over="ignore"):
            converted = np.vstack([mixtures.exponential_moments(), np.exp(figures[2:])])
        return np.where(np.isin(outputs, self.logged), converted, figures)

    def log_jacobians(self, dataset: Dataset) -> Array:
        """What turns the log density of each transformed value, in long form, into that of the user's value."""
        exact = True if dataset.sides is None else dataset.sides.T[dataset.cells] == 0
        return np.where(np.isin(dataset.cells[0], self.logged) & exact, -dataset.values, 0.0)

    def sizes(self, signal: Tensor) -> Tensor:
        """Those of (..., outputs, n) values, to which relative noise is proportional: for complex ones, the modulus."""
        if not self.pairs:
            return signal.abs()
        partners = dict(self.pairs) | {second: first for first, second in self.pairs}
        others = as_index([partners.get(index, index) for index in range(len(self.sds))], signal.device)
        alone = as_index([index not in partners for index in range(len(self.sds))], signal.device).bool()[:, None]
        return torch.hypot(signal, signal[..., others, :].masked_fill(alone, 0))

    def scales(self, fixed: Tensor, signal: Tensor) -> Tensor:
        """The noise's scale about a signal (..., outputs, n), given the product of its sd and its factor."""
        return fixed * self.sizes(signal) if self.relative else fixed

    def normal_scores(self, scores: Array) -> Array:
        """Residuals over their scales, as Gaussian ones of the same probability. Heavy tails forgive far values."""
        if self.distribution.gaussian:
            return scores
        return np.sign(scores) * (-ndtri(as_array(self.distribution.cdf(as_tensor(-np.abs(scores)))))).clip(max=3)

    def predictive(self, means: Tensor, variances: Tensor, scales: Tensor) -> Mixtures:
        """Measurements of a Gaussian process, by draw. Beside its variance, heavy tails are a mixture of Gaussians."""
        if self.distribution.gaussian or not variances.any():
            return Mixtures(means, (variances + scales.square()).sqrt(), self.distribution)
        factors = np.random.default_rng(0).permutation(self.distribution.variance_factors(len(means)))
        return Mixtures(
            means, (variances + as_tensor(factors[:, None], means.device) * scales.square()).sqrt(), Gaussian()
        )

    def joint_covariance(self, scales: Tensor, dataset: Dataset, drift: Drift | None = None) -> Tensor:
        """Between all of (batch, outputs, n) values. A known covariance needs the measured rows."""
        matrix = (self.distribution.variance * scales.square()).flatten(1).diag_embed()
        if self.covariance is not None:
            known = as_index(np.flatnonzero(dataset.present), scales.device)
            matrix[:, known[:, None], known] = as_tensor(self.covariance, scales.device)
        if drift is not None:
            related = (drift.groups[:, None] == drift.groups).fill_diagonal_(False)
            decay = (-(drift.times[:, None] - drift.times).abs() / drift.length[..., None, None]).exp() * related
            scales = scales * np.sqrt(self.distribution.variance_factors(_NODES)).mean()
            blocks = matrix.view(*scales.shape, *scales.shape[1:]).diagonal(dim1=1, dim2=3)
            blocks.add_((scales[..., None] * decay * scales[..., None, :]).movedim(1, -1))
        return matrix

    def sample(
        self,
        scales: Tensor,
        dataset: Dataset,
        generator: np.random.Generator,
        drift: Drift | None = None,
        multipliers: Tensor | None = None,
    ) -> Tensor:
        """Noise for (batch, outputs, n) values. Given the `multipliers` of their variances, it is Gaussian."""
        if drift is None and multipliers is None:
            standard = as_tensor(self.distribution.sample(scales.shape, generator), scales.device)
            if not self.known:
                return scales * standard
            root = torch.linalg.cholesky(self.joint_covariance(scales[:1], dataset)[0])
            return (standard.flatten(1) @ root.T).reshape(scales.shape)
        normal = generator.standard_normal(scales.shape)
        if drift is not None:
            length, times = as_array(drift.length), as_array(drift.times)
            for rows in rows_by_group(as_array(drift.groups)):
                for before, row in pairwise(rows[np.argsort(times[rows], kind="stable")]):
                    kept = np.exp((times[before] - times[row]) / length)
                    normal[..., row] = kept * normal[..., before] + np.sqrt(1 - kept**2) * normal[..., row]
        if multipliers is None and (mixing := self.distribution.mixing) is not None:
            multipliers = as_tensor(mixing.sample(normal.size, generator).reshape(normal.shape), scales.device)
        return scales * as_tensor(normal, scales.device) * (1 if multipliers is None else multipliers.sqrt())
