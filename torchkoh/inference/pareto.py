"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

import math

import numpy as np

from torchkoh.arrays import Array

_SMALLEST_TAIL = 5
_LOG_TINY = math.log(np.finfo(np.float64).tiny)
_EXCESSES_AT_ONCE = 8192
"""Rows are fitted in groups small enough to stay in the cache."""


def pareto_k(log_weights: Array) -> float:
    """The shape of the weights' upper tail. Above 0.7, estimates that use them cannot be trusted.

    It is infinite if too few weights count, or if one is NaN or infinitely large. It is minus infinity if the
    largest weights are all tied, so that there is no tail.
    """
    return smoothed_log_weights(log_weights)[1]


def smoothed_log_weights(log_weights: Array) -> tuple[Array, float]:
    """Replace the largest weights by quantiles of their fitted tail; return all the log weights, and `pareto_k`.

    The weights keep their scale and are not normalised, so their mean still estimates the evidence.
    """
    smoothed, shapes = smooth_rows(np.reshape(log_weights, (1, -1)))
    return smoothed.reshape(np.shape(log_weights)), float(shapes[0])


@np.errstate(all="ignore")
def smooth_rows(log_weights: Array) -> tuple[Array, Array]:
    """`smoothed_log_weights` for each row of (sets, draws): the log weights, and each set's Pareto k."""
    smoothed, shapes = np.array(log_weights, dtype=np.float64, order="C"), np.full(len(log_weights), np.inf)
    size = math.ceil(min(smoothed.shape[1] / 5, 3 * math.sqrt(smoothed.shape[1])))
    if size < _SMALLEST_TAIL:
        return smoothed, shapes
    places = np.argpartition(smoothed, -size - 1)[:, -size - 1 :]
    places = np.take_along_axis(places, np.take_along_axis(smoothed, places, 1).argsort(), 1)
    largest = np.take_along_axis(smoothed, places, 1)
    # In units of the very largest. If that is not finite, no weight exceeds the threshold and the shape stays infinite.
    weights = np.exp(np.maximum(largest - largest[:, -1:], _LOG_TINY))
    thresholds = weights[:, :1]
    counts = (weights > thresholds).sum(1)
    # With ties at or near the top, the weights are bounded and none dominates.
    shapes[(counts < _SMALLEST_TAIL) & (thresholds[:, 0] > 0.5)] = -np.inf
    for count in np.unique(counts[counts >= _SMALLEST_TAIL]):  # Ties with the threshold shorten a tail.
        alike, exponential = np.flatnonzero(counts == count), -np.log1p(-(np.arange(count) + 0.5) / count)
        for rows in np.array_split(alike, math.ceil(len(alike) / math.ceil(_EXCESSES_AT_ONCE / count))):
            shape, scale = _fit(weights[rows, -count:] - thresholds[rows])
            excess = scale * np.where(shape == 0, exponential, np.expm1(shape * exponential) / shape)
            tails = largest[rows, -1:] + np.minimum(np.log(thresholds[rows] + excess), 0)
            fitted = np.isfinite(shape[:, 0])
            rows = rows[fitted]
            smoothed[rows[:, None], places[rows, -count:]], shapes[rows] = tails[fitted], shape[fitted, 0]
    return smoothed, shapes


def _fit(excess: Array) -> tuple[Array, Array]:
    """Zhang and Stephens' (2009) shape and scale, as columns, for rows of sorted excesses.

    The shape is drawn weakly towards 0.5. It is NaN where no fit exists.
    """
    count = excess.shape[1]
    points, quartile = 30 + math.isqrt(count), excess[:, int(count / 4 + 0.5) - 1, None]
    rates = 1 / excess[:, -1:] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    products = np.einsum("rp,rc->rpc", -rates, excess)
    shapes = np.log1p(products, out=products) @ np.full(count, 1 / count)
    profile = count * (np.log(-rates / shapes) - shapes - 1)
    unusable = ~np.isfinite(profile)
    profile[unusable], rates[unusable] = -np.inf, 0
    weights = np.exp(profile - profile.max(1, keepdims=True))
    rate = np.average(rates, 1, weights, keepdims=True)
    shape = np.log1p(-rate * excess).mean(1, keepdims=True)
    return (count * shape + 5) / (count + 10), -shape / rate
