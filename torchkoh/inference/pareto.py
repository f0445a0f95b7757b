"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

import math

import numpy as np

from torchkoh.arrays import Array

_SMALLEST_TAIL = 5
_LOG_TINY = math.log(np.finfo(np.float64).tiny)


def pareto_k(log_weights: Array) -> float:
    """The shape of the weights' upper tail. Above 0.7, estimates that use them cannot be trusted.

    It is infinite if too few weights count, or if one is NaN or infinitely large. It is minus infinity if the
    largest weights are all tied, so that there is no tail.
    """
    return _Tail(np.asarray(log_weights, dtype=np.float64).ravel()).shape


def smoothed_log_weights(log_weights: Array) -> tuple[Array, float]:
    """Replace the largest weights by quantiles of their fitted tail; return all the log weights, and `pareto_k`.

    The weights keep their scale and are not normalised, so their mean still estimates the evidence.
    """
    smoothed = np.array(log_weights, dtype=np.float64, order="C")
    flat = smoothed.reshape(-1)
    tail = _Tail(flat)
    if math.isfinite(tail.shape):
        exponential = -np.log1p(-(np.arange(len(tail.places)) + 0.5) / len(tail.places))
        with np.errstate(over="ignore"):
            excess = np.expm1(tail.shape * exponential) / tail.shape if tail.shape else exponential
            flat[tail.places] = tail.top + np.minimum(np.log(tail.threshold + tail.scale * excess), 0)
    return smoothed, tail.shape


class _Tail:
    """The largest weights in rising order, and a generalised Pareto fit to them in units of the very largest."""

    def __init__(self, log_weights: Array) -> None:
        self.shape, self.scale = math.inf, math.nan
        self.top = float(log_weights.max(initial=-math.inf))
        size = math.ceil(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
        if size < _SMALLEST_TAIL or not math.isfinite(self.top):
            return
        largest = np.argpartition(log_weights, -size - 1)[-size - 1 :]
        largest = largest[log_weights[largest].argsort()]
        weights = np.exp(np.maximum(log_weights[largest] - self.top, _LOG_TINY))
        self.threshold = float(weights[0])
        above = weights > self.threshold
        self.places = largest[above]
        if len(self.places) >= _SMALLEST_TAIL:
            self.shape, self.scale = _fit(weights[above] - self.threshold)
        elif self.threshold > 0.5:  # Ties at or near the top: the weights are bounded, and none dominates.
            self.shape = -math.inf


def _fit(excess: Array) -> tuple[float, float]:
    """Zhang and Stephens' (2009) shape and scale for sorted excesses, with the shape drawn weakly towards 0.5."""
    count, points = len(excess), 30 + math.isqrt(len(excess))
    quartile = excess[int(count / 4 + 0.5) - 1]
    with np.errstate(all="ignore"):
        rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
        shapes = np.log1p(-rates[:, None] * excess).mean(1)
        profile = count * (np.log(-rates / shapes) - shapes - 1)
        usable = np.isfinite(profile)
        if not usable.any():
            return math.inf, math.nan
        rate = np.average(rates[usable], weights=np.exp(profile[usable] - profile[usable].max()))
        shape = np.log1p(-rate * excess).mean()
        return float((count * shape + 5) / (count + 10)), float(-shape / rate)
