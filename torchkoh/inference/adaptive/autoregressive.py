"""A proposal that draws one unknown at a time, with a centre and a width that depend on those already drawn.

It fits what takes a mixture many components: funnels, as when a parameter's spread grows with the discrepancy's sd,
and skew. Its centres are also quadratic, for a ridge that bends.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_tensor
from torchkoh.inference.adaptive import tuning
from torchkoh.inference.adaptive.weights import effective_size
from torchkoh.observations.distributions import StudentT


def _features(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Those for the centres (count, 3d + 1) and for the log widths, which are bounded lest a far draw be absurd."""
    odd, ones = tuning.BEND_LIMIT * (scores / tuning.BEND_LIMIT).tanh(), torch.ones_like(scores[:, :1])
    even = (1 + odd.square()).sqrt() - 1.35  # Its mean under a standard normal.
    squares = scores.clamp(-tuning.SQUARE_LIMIT, tuning.SQUARE_LIMIT).square() - 1
    return torch.cat([scores, even, squares, ones], 1), torch.cat([odd, even, ones], 1)


_log_student = StudentT(tuning.AUTOREGRESSIVE_DEGREES).log_density


def _unskewed(errors: Tensor, skews: Tensor) -> tuple[Tensor, Tensor]:
    """Stretch one side and squeeze the other. Return the values and the log of the slope."""
    radius = (1 + errors.square()).sqrt()
    return errors + skews * radius, (skews * errors / radius).log1p()


def _solve(gram: Tensor, pull: Tensor, allowed: Tensor) -> Tensor:
    """For each unknown, a ridge regression on the features that it is allowed, (d, features)."""
    gram = gram * allowed[:, :, None] * allowed[:, None, :] + torch.diag_embed(tuning.RIDGE * torch.ones_like(allowed))
    return torch.cholesky_solve((pull * allowed)[..., None], torch.linalg.cholesky_ex(gram).L)[..., 0]


@dataclass
class AutoregressiveT:
    """An autoregressive Student-t distribution.

    Attributes:
        order: The unknowns, from the last that is drawn to the first.
        mean, sd: Turn points into standard scores.
        centres, widths: Coefficients (d, features) of each score's centre and log width.
        skews, shifts, scales: Turn each standardised error into a Student-t variable.
    """

    order: Array
    mean: Array
    sd: Array
    centres: Array
    widths: Array
    skews: Array
    shifts: Array
    scales: Array

    def _errors(self, points: Array) -> tuple[Tensor, Tensor]:
        scores = as_tensor((points[:, self.order] - self.mean) / self.sd)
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
        values = self.shifts + self.scales * generator.standard_t(tuning.AUTOREGRESSIVE_DEGREES, (count, dimension))
        errors = as_tensor(((values - self.skews * np.sqrt(values**2 + rest)) / rest).T)
        centres, widths = as_tensor(self.centres), as_tensor(self.widths)
        for_centres, for_widths = (errors.new_ones((part.shape[1], count)) for part in (centres, widths))
        for index in reversed(range(dimension)):
            score = centres[index] @ for_centres + (widths[index] @ for_widths).exp() * errors[index]
            for whole, own in zip((for_centres, for_widths), _features(score[:, None]), strict=True):
                whole[index:-1:dimension] = own.T[:-1]
        return (self.mean + self.sd * for_centres[:dimension].T.numpy())[:, np.argsort(self.order)]


def fit_autoregressive(points: Array, weights: Array, size: float, order: Array) -> AutoregressiveT:
    """Fit by iteratively reweighted least squares, to weighted points that are worth `size` independent ones."""
    dimension, weights, ordered = points.shape[1], weights / weights.sum(), points[:, order]
    mean = np.einsum("n,nd->d", weights, ordered)
    sd = np.sqrt(np.einsum("n,nd->d", weights, np.square(ordered - mean))) + 1e-30
    scores, counts = as_tensor((ordered - mean) / sd), as_tensor(min(size, effective_size(weights)) * weights[:, None])
    later = np.triu(np.ones((dimension, dimension)), 1)
    for_centres, for_widths = _features(scores)
    in_centre, in_width = (as_tensor(np.hstack([*[later] * kinds, np.ones((dimension, 1))])) for kinds in (3, 2))
    information = (
        2 * tuning.AUTOREGRESSIVE_DEGREES / (tuning.AUTOREGRESSIVE_DEGREES + 3) * counts * for_widths
    ).T @ for_widths
    centres, widths, trust = torch.zeros_like(in_centre), torch.zeros_like(in_width), counts.expand_as(scores)
    for iteration in range(4):
        grams = torch.stack([(own[:, None] * for_centres).T @ for_centres for own in trust.T])
        centres = _solve(grams, (trust * scores).T @ for_centres, in_centre)
        squares = (scores - for_centres @ centres.T).square()
        if not iteration:
            widths[:, -1] = 0.5 * ((counts * squares).sum(0) / counts.sum()).log()
        for _ in range(3):
            precision = (-2 * for_widths @ widths.T).exp()
            robust = (tuning.AUTOREGRESSIVE_DEGREES + 1) / (tuning.AUTOREGRESSIVE_DEGREES + squares * precision)
            pull = (counts * (robust * squares * precision - 1)).T @ for_widths
            pull[:, :-1] -= tuning.RIDGE * widths[:, :-1]
            widths += _solve(information[None], pull, in_width).clamp(-0.5, 0.5)
        trust = counts * robust * precision
    fitted = AutoregressiveT(order, mean, sd, centres.contiguous().numpy(), widths.numpy(), *np.zeros((3, dimension)))
    errors, share = fitted._errors(points)[0].clamp(-8, 8), as_tensor(weights)
    trials = []
    for skew in as_tensor(np.linspace(-tuning.MOST_SKEW, tuning.MOST_SKEW, tuning.SKEWS)):
        values, log_slopes = _unskewed(errors, skew)
        shift = share @ values
        scale = (
            share @ (values - shift).square() * (tuning.AUTOREGRESSIVE_DEGREES - 1.5) / tuning.AUTOREGRESSIVE_DEGREES
        ).sqrt()
        fit = share @ (_log_student((values - shift) / scale) + log_slopes) - scale.log()
        trials.append(torch.stack([fit, skew.expand_as(fit), shift, scale]).numpy())
    table = np.array(trials)
    _, fitted.skews, fitted.shifts, fitted.scales = table[table[:, 0].argmax(0), :, np.arange(dimension)].T.copy()
    return fitted


def orders(points: Array, weights: Array) -> list[Array]:
    """Orders worth trying: hyperparameters first, the parameters first, and the most nearly Gaussian first."""
    centred = points - np.average(points, 0, weights)
    scores = centred / (np.sqrt(np.average(centred**2, 0, weights)) + 1e-30)
    skew, kurtosis = (np.average(scores**power, 0, weights) for power in (3, 4))
    every = np.arange(points.shape[1])
    return [every, every[::-1].copy(), np.argsort(-(skew**2) - np.maximum(kurtosis - 3, 0) ** 2 / 4)]
