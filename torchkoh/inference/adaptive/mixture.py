"""Mixtures of Student-t distributions, fitted to weighted points and used as proposals.

Products go through torch and not numpy, whose idle BLAS threads would fight with torch's for the cores.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import CPU, Array, as_tensor
from torchkoh.inference.adaptive import tuning
from torchkoh.inference.adaptive.autoregressive import AutoregressiveT
from torchkoh.inference.adaptive.neural import NeuralProposal
from torchkoh.inference.adaptive.weights import resample

_CORE_SHARE = 1 - tuning.TWIN_SHARE - tuning.PRIOR_SHARE
_WORKING_NUMBERS = 2**18


def _degrees(dimension: int) -> float:
    return max(tuning.LEAST_DEGREES, float(dimension))


def _log_student(squares: Tensor, dimension: int, degrees: float, scale: float = 1.0, share: float = 1.0) -> Tensor:
    """The log density, times `share`, of a spherical Student-t at these squared distances."""
    power, spread = (degrees + dimension) / 2, degrees * scale**2
    constant = math.lgamma(power) - math.lgamma(degrees / 2) - dimension / 2 * math.log(math.pi * spread)
    return (squares / spread).add_(1).log_().mul_(-power).add_(constant + math.log(share))


def _inverse(factors: Tensor) -> Tensor:
    identity = torch.eye(factors.shape[-1], dtype=torch.float64, device=CPU)
    return torch.linalg.solve_triangular(factors, identity, upper=False)


def _log_determinants(factors: Tensor) -> Tensor:
    return factors.diagonal(dim1=1, dim2=2).log().sum(1)


def root(covariances: Array | Tensor) -> Tensor:
    """Cholesky factors of (..., d, d) matrices, with a diagonal in place of any that is not positive definite."""
    matrices = as_tensor(covariances)
    variances = matrices.diagonal(dim1=-2, dim2=-1).abs().nan_to_num(1.0, 1.0).clamp_min(1e-30)
    factors, failure = torch.linalg.cholesky_ex(matrices + torch.diag_embed(1e-13 * variances))
    good = (failure == 0) & factors.sum((-2, -1)).isfinite()
    return factors if good.all() else factors.where(good[..., None, None], torch.diag_embed(variances.sqrt()))


def covariance_of(points: Array) -> Array:
    centred = as_tensor(points - points.mean(0))
    return (centred.T @ centred / len(points)).numpy()


def spanning_covariance(points: Array) -> Array:
    """Too few points to span the space give only their variances."""
    return covariance_of(points) if len(points) > points.shape[1] else np.diag(points.var(0))


@dataclass
class Mixture:
    """Weights (components,), means (components, d) and the Cholesky factors of their scales (components, d, d).

    A `partner` makes `partner_share` of the draws. It is no component, and no mixture derived from this one keeps it.
    """

    weights: Array
    means: Array
    factors: Array
    partner: AutoregressiveT | NeuralProposal | None = None
    partner_share: float = 0.0

    def __post_init__(self) -> None:
        # Sums round differently in another memory layout, and a run must not notice passing through a checkpoint.
        self.means, self.factors = np.ascontiguousarray(self.means), np.ascontiguousarray(self.factors)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def dimension(self) -> int:
        return self.means.shape[1]

    @property
    def covariances(self) -> Array:
        factors = as_tensor(self.factors)
        return (factors @ factors.mT).numpy()

    @cached_property
    def _whitening(self) -> tuple[Tensor, Tensor, Tensor]:
        factors = as_tensor(self.factors)
        log_scales = as_tensor(self.weights).log() - _log_determinants(factors)
        return _inverse(factors), as_tensor(self.means)[..., None], log_scales[:, None]

    def _squares(self, columns: Tensor) -> Tensor:
        inverses, means, _ = self._whitening
        return (inverses @ (columns - means)).square_().sum(1)

    def log_density(self, points: Array) -> Array:
        own = self._own_log_density(points)
        if self.partner is None:
            return own
        return np.logaddexp(
            own + math.log1p(-self.partner_share), self.partner.log_density(points) + math.log(self.partner_share)
        )

    def _own_log_density(self, points: Array) -> Array:
        parts, dimension = [], self.dimension
        for columns in as_tensor(points.T).split(max(_WORKING_NUMBERS // self.means.size, 64), 1):
            squares = self._squares(columns)
            core = _log_student(squares, dimension, _degrees(dimension), share=_CORE_SHARE)
            twin = _log_student(squares, dimension, tuning.TWIN_DEGREES, tuning.TWIN_SCALE, tuning.TWIN_SHARE)
            prior = _log_student(
                columns.square().sum(0, keepdim=True), dimension, tuning.PRIOR_DEGREES, share=tuning.PRIOR_SHARE
            )
            terms = torch.cat([core.add_(self._whitening[2]), twin.add_(self._whitening[2]), prior])
            top = terms.amax(0)
            parts.append(terms.sub_(top).clamp_(min=-60).exp_().sum(0).log_().add_(top))
        return torch.cat(parts).numpy()

    def log_components(self, points: Array) -> Tensor:
        """The log of each component's weight times its density, (components, count)."""
        fits = _log_student(self._squares(as_tensor(points.T)), self.dimension, _degrees(self.dimension))
        return fits.add_(self._whitening[2])

    def log_memberships(self, points: Array) -> Array:
        """The log probability that each component made each point."""
        return self.log_components(points).log_softmax(0).numpy()

    def times(self, chosen: Array, vectors: Array) -> Array:
        """Each vector times the factor of its chosen component."""
        return np.einsum("cij,cj->ci", self.factors[chosen], vectors)

    def crank_nicolson(self, points: Array, sizes: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        """Steps that leave a nearby component invariant (t-pCN; Grumitt et al. 2024), and their log Hastings ratios."""
        chosen, degrees = self.choose_components(points, generator)[0], _degrees(self.dimension)
        squares = self._squares(as_tensor(points.T)).numpy()[chosen, np.arange(len(points))]
        stretch = np.sqrt((degrees + squares) / generator.chisquare(degrees + self.dimension, len(points)))
        steps = (sizes * stretch)[:, None] * self.times(chosen, generator.standard_normal(points.shape))
        proposed = self.means[chosen] + np.sqrt(1 - sizes**2)[:, None] * (points - self.means[chosen]) + steps
        return proposed, (self.log_components(points).logsumexp(0) - self.log_components(proposed).logsumexp(0)).numpy()

    def choose_components(self, points: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        """Draw a component for each point by its membership. Return them, and the log probability of each choice."""
        memberships = self.log_memberships(points)
        chosen = (np.exp(memberships).cumsum(0) < generator.random(len(points))).sum(0).clip(max=len(self) - 1)
        return chosen, memberships[chosen, np.arange(len(points))]

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        """Independent draws, in random order."""
        others = 0 if self.partner is None else int(generator.binomial(count, self.partner_share))
        points = self._own_draws(count - others, generator)
        if self.partner is not None:
            points = np.vstack([points, self.partner.sample(others, generator)])
        return points.take(generator.permutation(count), axis=0)

    def _own_draws(self, count: int, generator: np.random.Generator) -> Array:
        *counts, from_prior = generator.multinomial(
            count, [*(self.weights * (1 - tuning.PRIOR_SHARE)), tuning.PRIOR_SHARE]
        )
        wide = generator.random(count) < tuning.TWIN_SHARE / (1 - tuning.PRIOR_SHARE)
        degrees, scale = (
            np.where(wide, tuning.TWIN_DEGREES, _degrees(self.dimension)),
            np.where(wide, tuning.TWIN_SCALE, 1.0),
        )
        degrees[count - from_prior :], scale[count - from_prior :] = tuning.PRIOR_DEGREES, 1.0
        stretch = scale * np.sqrt(degrees / generator.chisquare(degrees))
        points = generator.standard_normal((count, self.dimension)) * stretch[:, None]
        own = points[: count - from_prior]
        if own.size * self.dimension < 1500 * len(self):  # For so few, a call for each component costs most.
            chosen = np.repeat(np.arange(len(self)), counts)
            own[:] = self.means[chosen] + self.times(chosen, own)
        else:
            groups = torch.from_numpy(own).split(list(map(int, counts)))
            for group, mean, factor in zip(groups, as_tensor(self.means), as_tensor(self.factors), strict=True):
                group.copy_(torch.addmm(mean, group, factor.T))
        return points

    def flattened(self, share: float = tuning.EVEN_SHARE) -> "Mixture":
        """Move this share of the weight to all components alike."""
        return Mixture((1 - share) * self.weights + share / len(self), self.means, self.factors)

    def grown(self, points: Array, need: Array, count: int, generator: np.random.Generator) -> "Mixture":
        """Add components at points chosen by `need`, each shaped like the one that serves that point best now."""
        if count <= 0:
            return self
        seeds = points[np.unique(resample(need, count, generator))]
        parents = self.log_memberships(seeds).argmax(0)
        shrink = 1 - 0.8 / (1 + math.sqrt(self.dimension))
        added = Mixture(np.full(len(seeds), 1 / len(seeds)), seeds, shrink * self.factors[parents])
        return blend([self, added], [len(self), 0.5 * len(seeds)])

    def fitted(self, points: Array, weights: Array, iterations: int) -> "Mixture":
        """Improve the fit by expectation-maximisation. Each scale is shrunk to its present one, and cannot collapse."""
        columns, share = as_tensor(points.T), as_tensor(weights / weights.sum())
        masses, means, factors = as_tensor(self.weights), as_tensor(self.means)[..., None], as_tensor(self.factors)
        before, dimension, degrees = factors, self.dimension, _degrees(self.dimension)
        for _ in range(iterations):
            # In each component's own coordinates, since the covariance of a thin ridge may be beyond float64.
            inverses = _inverse(factors)
            centred, earlier = inverses @ (columns - means), inverses @ before
            slack = centred.square().sum(1).div_(degrees).add_(1)
            fits = (
                slack.log().mul_(-(degrees + dimension) / 2).add_((masses.log() - _log_determinants(factors))[:, None])
            )
            owned = fits.sub_(fits.amax(0)).clamp_(min=-60).exp_()
            owned *= share / owned.sum(0)
            masses = owned.sum(1)
            size = (masses.square() / owned.square().sum(1))[:, None, None]
            pull = owned.div_(slack)
            pulled = centred * (pull / pull.sum(1, keepdim=True))[:, None]
            shift = pulled.sum(2, keepdim=True)
            scatter = pulled @ centred.mT - shift @ shift.mT
            scatter = (size * scatter + (dimension + 1) * earlier @ earlier.mT) / (size + dimension + 1)
            means, factors = means + factors @ shift, factors @ root(scatter)
        kept = (masses > tuning.LEAST_WEIGHT).numpy()
        return Mixture(
            masses.numpy()[kept] / masses.numpy()[kept].sum(), means.numpy()[kept, :, 0], factors.numpy()[kept]
        )


def blend(mixtures: Sequence[Mixture], shares: Sequence[float] | None = None) -> Mixture:
    """Join mixtures, in equal shares unless others are given."""
    shares = shares or [1.0] * len(mixtures)
    weights = np.concatenate([share * part.weights for share, part in zip(shares, mixtures, strict=True)])
    means, factors = np.vstack([part.means for part in mixtures]), np.vstack([part.factors for part in mixtures])
    return Mixture(weights / weights.sum(), means, factors)
