"""Pareto smoothing of many sets of importance weights at once."""

import math

import numpy as np

from torchkoh.arrays import Array
from torchkoh.inference.pareto import smoothed_log_weights

_FEW = 32


def _fit(excess: Array) -> tuple[Array, Array]:
    """Zhang and Stephens' shape and scale for each row of sorted excesses, as in `inference.pareto`."""
    count = excess.shape[1]
    points, quartile = 30 + math.isqrt(count), excess[:, int(count / 4 + 0.5) - 1, None]
    rates = 1 / excess[:, -1:] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.column_stack([np.log1p(-rate[:, None] * excess).mean(1) for rate in rates.T])
    profile = count * (np.log(-rates / shapes) - shapes - 1)
    weights = np.exp(profile - profile.max(1, keepdims=True))
    rate = (rates * weights).sum(1) / weights.sum(1)
    shape = np.log1p(-rate[:, None] * excess).mean(1)
    return (count * shape + 5) / (count + 10), -shape / rate


def smooth_rows(log_weights: Array) -> tuple[Array, Array]:
    """`smoothed_log_weights` for each row of (sets, draws): the log weights, and each set's Pareto k."""
    smoothed, shapes = log_weights.copy(), np.full(len(log_weights), np.nan)
    size = math.ceil(min(log_weights.shape[1] / 5, 3 * math.sqrt(log_weights.shape[1])))
    if len(log_weights) > _FEW and size >= 5:
        places = np.argsort(log_weights, axis=1)[:, -size - 1 :]
        largest = np.take_along_axis(log_weights, places, 1)
        weights, exponential = np.exp(largest - largest[:, -1:]), -np.log1p(-(np.arange(size) + 0.5) / size)
        with np.errstate(all="ignore"):
            shapes, scales = _fit(weights[:, 1:] - weights[:, :1])
            excess = scales[:, None] * np.expm1(shapes[:, None] * exponential) / shapes[:, None]
            tail = largest[:, -1:] + np.minimum(np.log(weights[:, :1] + excess), 0)
        np.put_along_axis(smoothed, places[:, 1:], tail, 1)
        shapes[~np.isfinite(tail).all(1)] = np.nan
    for row in np.flatnonzero(~np.isfinite(shapes)):
        smoothed[row], shapes[row] = smoothed_log_weights(log_weights[row])
    return smoothed, shapes
