"""The residuals as scores that are independent and standard normal if all is well, whatever the noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import linalg, special

from torchkoh.analysis.residuals import residual_table
from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.inference.fit import Fit, remembered
from torchkoh.observations.model import ObservationModel
from torchkoh.posterior.prediction import Predictor

_STEP = 0.1
"""A parameter's direction is found by moving it past this share of its draws."""
_COLLINEAR = 1e-7
"""Directions whose squared angle is below this count as one."""
_HUBER, _REWEIGHTINGS = 1.5, 20
"""In a robust fit, the sds beyond which a residual pulls no harder, and the rounds that find it."""
_MOST_LEVERAGE = 0.9


class Test(NamedTuple):
    """An F test: its p-value, its ratio of mean squares, and the sum of squares that is explained."""

    chance: float = 1.0
    ratio: float = 0.0
    explained: float = 0.0


@dataclass(frozen=True)
class Scores:
    """Each array has a row for each measured value that has a score.

    Attributes:
        places: Those in long form.
        directions: (values, parameters): how much the scores fall for a unit more of each inferred parameter.
        offsets: The same for a constant that is added to the model.
        leverages: How much of its own noise the fit has taken from each, from 0 to 1.
        spent: The degrees of freedom of the fit beyond those of `directions`.
    """

    places: Array
    rows: Array
    outputs: Array
    values: Array
    directions: Array
    offsets: Array
    leverages: Array
    spent: float

    @cached_property
    def basis(self) -> Array:
        """Orthonormal columns that span the directions."""
        lengths = np.linalg.norm(self.directions, axis=0)
        columns = self.directions[:, lengths > 0] / lengths[lengths > 0]
        squares, vectors = np.linalg.eigh(columns.T @ columns)
        return columns @ (vectors[:, squares > _COLLINEAR] / np.sqrt(squares[squares > _COLLINEAR]))

    @cached_property
    def residuals(self) -> Array:
        """What no change in the parameters could remove."""
        return self.values - self.basis @ (self.basis.T @ self.values)

    @property
    def freedom(self) -> float:
        return len(self.values) - self.basis.shape[1] - self.spent

    @cached_property
    def robust(self) -> Array:
        """The residuals of a fit that a few far values cannot pull, each scaled for its leverage."""
        residuals, basis = self.residuals, self.basis
        for _ in range(_REWEIGHTINGS):
            weights = 1 / np.maximum(np.abs(residuals) / (_HUBER * robust_sd(residuals) + 1e-300), 1)
            weighted = basis.T * weights
            residuals = residuals - basis @ np.linalg.lstsq(weighted @ basis, weighted @ residuals)[0]
        return residuals / np.sqrt(1 - self.leverages)

    def over(self, scales: Array) -> "Scores":
        """Those under a noise that is so many times as large."""
        directions = self.directions / scales[:, None]
        return replace(self, values=self.values / scales, offsets=self.offsets / scales, directions=directions)

    def test(self, columns: Any) -> Test:
        """Whether more directions explain the residuals. They are orthonormal columns, dense or sparse."""
        along, overlap = columns.T @ self.residuals, columns.T @ self.basis
        free, vectors = np.linalg.eigh(np.eye(overlap.shape[1]) - overlap.T @ overlap)
        kept = free > _COLLINEAR
        explained = along @ along + np.sum((along @ overlap @ vectors[:, kept]) ** 2 / free[kept])
        count, rest = len(along) - np.count_nonzero(~kept), self.residuals @ self.residuals - explained
        if count < 1 or self.freedom - count < 2 or not explained > 0:
            return Test()
        ratio = explained / count / max(rest, 1e-12 * explained) * (self.freedom - count)
        return Test(float(special.fdtrc(count, self.freedom - count, ratio)), float(ratio), float(explained))


def robust_sd(values: Array) -> float:
    """About zero. It bears a quarter of far values."""
    return float(np.quantile(np.abs(values), 0.75) / special.ndtri(0.875))


def _central(fit: Fit) -> tuple[Array, Array]:
    """The draw whose ranks are nearest the middle, and a small step in each unknown that ends on another draw."""
    draws = fit.thinned(400)
    ranks, ordered = draws.argsort(0).argsort(0), np.sort(draws, axis=0)
    best = np.square(ranks - len(draws) / 2)[:, ~fit.posterior.space.having("latent")].sum(1).argmin()
    down, up = (
        np.take_along_axis(ordered, (ranks[best, None] + int(sign * _STEP * len(draws))).clip(0, len(draws) - 1), 0)[0]
        - draws[best]
        for sign in (-1, 1)
    )
    return draws[best], np.where((down == 0) | ((up > 0) & (up < -down)), up, down)


def _directions(fit: Fit) -> Array:
    """The model's slope in each inferred parameter, (values, parameters). A surrogate's is that given its runs."""
    posterior, (centre, steps) = fit.posterior, _central(fit)
    problem, space, places = posterior.problem, posterior.space, {name: index for index, name in enumerate(fit.names)}
    outputs, rows = problem.dataset.cells
    blocks = [np.array([places[own] for own in space.blocks.get(name, [name])]) for name in problem.model._priors]
    moved = np.tile(centre, (1 + len(blocks), 1))
    for member, columns in zip(moved[1:], blocks, strict=True):
        for share in (1, -0.1, 0.01, 0):  # The model is never called outside its constraint.
            member[columns] = centre[columns] + share * steps[columns]
            if space.log_prior(as_tensor(member[None], posterior.device)).isfinite():
                break
    predictor = Predictor(posterior, moved, problem.points, "model", conditioned=False)
    means = as_array(torch.cat([mean for mean, _ in predictor.moments()], 2))[:, outputs, rows]
    slopes = np.zeros((len(rows), len(blocks)))
    for index, columns in enumerate(blocks):
        taken = (moved[1 + index] - centre)[columns[problem.dataset.members[rows] % len(columns)]]
        slopes[:, index] = (means[1 + index] - means[0]) / np.where(taken != 0, taken, np.inf)
    return np.nan_to_num(slopes, nan=0, posinf=0, neginf=0)


def _beyond(observation: ObservationModel, limits: Array, sides: Array) -> Array:
    """A draw of the standardised noise beyond each limit: the randomised quantile residual of Dunn and Smyth (1996)."""
    masses = as_array(observation.distribution.cdf(as_tensor(-sides * limits)))
    levels = (masses * np.random.default_rng(0).random(len(limits))).clip(1e-300)
    return sides * np.maximum(-observation.distribution.quantile(levels), sides * limits)


def _innovations(fit: Fit, columns: Array, censored: Array) -> Array:
    """What is new in each row of some columns, given the one before it in time. After a limit that is unknown."""
    posterior, dataset = fit.posterior, fit.posterior.problem.dataset
    lengths = posterior.likelihood.noise(as_tensor(fit.thinned(400), posterior.device)).length
    assert lengths is not None and posterior.problem.observation.times is not None
    (outputs, rows), length = dataset.cells, np.median(as_array(lengths), axis=0)
    times, series = (
        posterior.problem.observation.times[rows],
        outputs * (len(dataset.labels) + 1) + dataset.members[rows],
    )
    order = np.lexsort((times, series))
    linked = np.diff(series[order]) == 0
    before, after = order[:-1][linked], order[1:][linked]
    kept = np.exp((times[before] - times[after]) / length[outputs[after] % len(length)])[:, None]
    whitened = columns.copy()
    whitened[after] = (columns[after] - kept * columns[before]) / np.sqrt(1 - kept**2).clip(1e-8)
    whitened[after[censored[before]]] = np.nan
    return whitened


def _given_variances(fit: Fit, table: pd.DataFrame) -> Array:
    """The scale of each value's heavy-tailed noise in one draw. Only given those is it a Gaussian series."""
    noise = fit.posterior.likelihood.noise(as_tensor(fit.flat[-1:], fit.posterior.device))
    assert noise.multipliers is not None
    return table["noise_sd"].to_numpy() * np.sqrt(as_array(noise.multipliers)[0][fit.posterior.problem.dataset.cells])


@remembered
def residual_scores(fit: Fit) -> Scores:
    problem, table = fit.posterior.problem, residual_table(fit)
    observation, (outputs, rows), sides = problem.observation, problem.dataset.cells, table["side"].to_numpy()
    mixed = observation.along is not None and not observation.distribution.gaussian
    scales = _given_variances(fit, table) if mixed else table["noise_sd"].to_numpy()
    with np.errstate(all="ignore"):
        values = (table["measured"] - table["process"]).to_numpy() / scales
        values[sides != 0] = _beyond(observation, values[sides != 0], sides[sides != 0])
        values = values if mixed else observation.normal_scores(values)
        columns = np.column_stack([values, 1 / scales, _directions(fit) / scales[:, None]])
        leverages = (table["process_sd"].to_numpy() / scales) ** 2 * observation.independent * (sides == 0)
    if observation.along is not None:
        columns = _innovations(fit, columns, sides != 0)
    elif observation.covariance is not None:
        exact, columns = sides == 0, columns * scales[:, None]
        root = np.linalg.cholesky(observation.covariance[np.ix_(exact, exact)])
        columns[exact] = linalg.solve_triangular(root, columns[exact], lower=True, check_finite=False)
        columns[~exact] = np.nan
    # The rounding of a model that fits exactly is no noise.
    rounding = table["noise_sd"] <= 1e-6 * table.groupby("output")["measured"].transform("std")
    exactly = rounding.groupby(table["output"]).transform("mean").to_numpy() > 0.5
    kept = np.flatnonzero(np.isfinite(columns).all(1) & ~exactly)
    flexible = problem.type != "A" or bool(problem.model._varying)
    leverages = leverages[kept].clip(0, _MOST_LEVERAGE)
    spent = max(float(leverages.sum()) - len(problem.model._priors), 0.0) * flexible
    return Scores(
        kept, rows[kept], outputs[kept], columns[kept, 0], columns[kept, 2:], columns[kept, 1], leverages, spent
    )
