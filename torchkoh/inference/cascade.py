"""A proposal that draws one unknown at a time, with a centre and a width that depend on those already drawn.

It fits what takes a mixture many components: funnels, as when a parameter's spread grows with the discrepancy's sd,
and skew. Unknowns are drawn from the last to the first, so hyperparameters come before the parameters.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_tensor
from torchkoh.inference.weights import effective_size
from torchkoh.observations.distributions import StudentT

_DEGREES = 10.0
_SKEWS = np.linspace(-0.6, 0.6, 13)
_RIDGE = 5.0
"""Each coefficient is shrunk to zero with the weight of this many draws."""


def _bends(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Bounded odd and even functions of standard scores, so that no far draw gets an absurd width."""
    odd = 4 * (scores / 4).tanh()
    return odd, (1 + odd.square()).sqrt() - 1.35


def _features(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Those for the centres and those for the log widths, (count, 2d + 1)."""
    (odd, even), ones = _bends(scores), torch.ones_like(scores[:, :1])
    return torch.cat([scores, even, ones], 1), torch.cat([odd, even, ones], 1)


_log_student = StudentT(_DEGREES).log_density


def _unskewed(errors: Tensor, skews: Tensor) -> tuple[Tensor, Tensor]:
    """Stretch one side and squeeze the other. Return the values and the log of the slope."""
    radius = (1 + errors.square()).sqrt()
    return errors + skews * radius, (skews * errors / radius).log1p()


def _solve(gram: Tensor, pull: Tensor, allowed: Tensor) -> Tensor:
    """For each unknown, a ridge regression on the features that it is allowed, (d, features)."""
    gram = gram * allowed[:, :, None] * allowed[:, None, :] + torch.diag_embed(_RIDGE * torch.ones_like(allowed))
    return torch.cholesky_solve((pull * allowed)[..., None], torch.linalg.cholesky_ex(gram).L)[..., 0]


@dataclass
class Cascade:
    """An autoregressive Student-t distribution.

    Attributes:
        mean, sd: Turn points into standard scores.
        centres, widths: Coefficients (d, features) of each score's centre and log width.
        skews, shifts, scales: Turn each standardised error into a Student-t variable.
    """

    mean: Array
    sd: Array
    centres: Array
    widths: Array
    skews: Array
    shifts: Array
    scales: Array

    def _errors(self, points: Array) -> tuple[Tensor, Tensor]:
        scores = as_tensor((points - self.mean) / self.sd)
        for_centres, for_widths = _features(scores)
        log_widths = for_widths @ as_tensor(self.widths).T
        return (scores - for_centres @ as_tensor(self.centres).T) / log_widths.exp(), log_widths

    def log_density(self, points: Array) -> Array:
        errors, log_widths = self._errors(points)
        values, log_slopes = _unskewed(errors, as_tensor(self.skews))
        each = _log_student((values - as_tensor(self.shifts)) / as_tensor(self.scales)) + log_slopes - log_widths
        return each.sum(1).nan_to_num(-math.inf, -math.inf, -math.inf).numpy() - np.log(self.sd * self.scales).sum()

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        dimension, rest = len(self.mean), 1 - self.skews**2
        values = self.shifts + self.scales * generator.standard_t(_DEGREES, (count, dimension))
        errors = as_tensor(((values - self.skews * np.sqrt(values**2 + rest)) / rest).T)
        centres, widths = as_tensor(self.centres), as_tensor(self.widths)
        for_centres, for_widths = (errors.new_ones((2 * dimension + 1, count)) for _ in range(2))
        for index in reversed(range(dimension)):
            score = centres[index] @ for_centres + (widths[index] @ for_widths).exp() * errors[index]
            for_centres[index], (for_widths[index], for_widths[dimension + index]) = score, _bends(score)
            for_centres[dimension + index] = for_widths[dimension + index]
        return self.mean + self.sd * for_centres[:dimension].T.numpy()


def fit_cascade(points: Array, weights: Array, size: float) -> Cascade:
    """Fit by iteratively reweighted least squares, to weighted points that are worth `size` independent ones."""
    dimension, weights = points.shape[1], weights / weights.sum()
    mean = np.einsum("n,nd->d", weights, points)
    sd = np.sqrt(np.einsum("n,nd->d", weights, np.square(points - mean))) + 1e-30
    scores, counts = as_tensor((points - mean) / sd), as_tensor(min(size, effective_size(weights)) * weights[:, None])
    later = np.triu(np.ones((dimension, dimension)), 1)
    allowed, (for_centres, for_widths) = (
        as_tensor(np.hstack([later, later, np.ones((dimension, 1))])),
        _features(scores),
    )
    information = (2 * _DEGREES / (_DEGREES + 3) * counts * for_widths).T @ for_widths
    centres, widths, trust = torch.zeros_like(allowed), torch.zeros_like(allowed), counts.expand_as(scores)
    for iteration in range(4):
        grams = torch.stack([(own[:, None] * for_centres).T @ for_centres for own in trust.T])
        centres = _solve(grams, (trust * scores).T @ for_centres, allowed)
        squares = (scores - for_centres @ centres.T).square()
        if not iteration:
            widths[:, -1] = 0.5 * ((counts * squares).sum(0) / counts.sum()).log()
        for _ in range(3):
            precision = (-2 * for_widths @ widths.T).exp()
            robust = (_DEGREES + 1) / (_DEGREES + squares * precision)
            pull = (counts * (robust * squares * precision - 1)).T @ for_widths
            pull[:, :-1] -= _RIDGE * widths[:, :-1]
            widths += _solve(information[None], pull, allowed).clamp(-0.5, 0.5)
        trust = counts * robust * precision
    cascade = Cascade(mean, sd, centres.contiguous().numpy(), widths.numpy(), *np.zeros((3, dimension)))
    errors, share = cascade._errors(points)[0].clamp(-8, 8), as_tensor(weights)
    trials = []
    for skew in as_tensor(_SKEWS):
        values, log_slopes = _unskewed(errors, skew)
        shift = share @ values
        scale = (share @ (values - shift).square() * (_DEGREES - 1.5) / _DEGREES).sqrt()
        fit = share @ (_log_student((values - shift) / scale) + log_slopes) - scale.log()
        trials.append(torch.stack([fit, skew.expand_as(fit), shift, scale]).numpy())
    table = np.array(trials)
    _, cascade.skews, cascade.shifts, cascade.scales = table[table[:, 0].argmax(0), :, np.arange(dimension)].T.copy()
    return cascade
