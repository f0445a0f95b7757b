"""Models and data that the benchmark's peers share with hard_cases.py. It needs only NumPy.

A model takes points of shape (..., unknowns) and an array library `xp`, which may be NumPy, torch or jax.numpy.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Regression:
    """A prior is its family's name and its arguments. `noise` is a known sd, or the prior of an unknown one."""

    predict: Callable
    parameters: dict
    y: np.ndarray
    noise: float | tuple

    @property
    def priors(self):
        return self.parameters | ({"noise.sd": self.noise} if isinstance(self.noise, tuple) else {})

    def log_likelihood(self, points, xp=np):
        """The last axis of `points` is in the order of `priors`."""
        misfit = ((self.predict(points[..., : len(self.parameters)], xp) - self.y) ** 2).sum(-1)
        sd = points[..., -1] if isinstance(self.noise, tuple) else self.noise
        return -0.5 * misfit / sd**2 - len(self.y) * xp.log(sd * np.sqrt(2 * np.pi))


def numbered(stem, count, prior):
    return {f"{stem}{index}": prior for index in range(count)}


def beside(points, constant, xp):
    """A constant on the device of the points. Only torch has to be told."""
    return points.new_tensor(constant) if xp.__name__ == "torch" else constant


def bananas():
    """Five independent pairs, each along a parabola."""

    def predict(x, xp):
        along, across = x[..., 0::2], x[..., 1::2]
        return xp.concatenate([np.sqrt(10) * (along**2 - across), along - 1], axis=-1)

    return Regression(predict, numbered("x", 10, ("Normal", 0, 3)), np.zeros(10), 0.5**0.5)


def conductivity(cells=30):
    """The steady potential at 50 sensors along a rod, whose cells have unknown log conductivities."""
    generator, sensors = np.random.default_rng(1), np.linspace(0.02, 1, 50)
    upstream = (sensors - np.arange(cells)[:, None] / cells).clip(0, 1 / cells)

    def predict(k, xp):
        resistance = xp.exp(-k)
        return resistance @ beside(k, upstream, xp) / resistance.mean(-1)[..., None]

    y = predict(generator.normal(size=cells), np) + generator.normal(0, 0.005, len(sensors))
    return Regression(predict, numbered("k", cells, ("Normal", 0, 1)), y, 0.005)


def growth(plants=5):
    """A non-centred hierarchy of logistic curves, with a log height, midpoint and duration for each plant."""
    generator, ages = np.random.default_rng(1), np.linspace(100, 1600, 8)

    def sizes(logs, xp):
        height, midpoint, duration = (xp.exp(logs[..., index, None]) for index in range(3))
        curves = 0.5 * height * (1 + xp.tanh(0.5 * (beside(logs, ages, xp) - midpoint) / duration))
        return curves.reshape(*logs.shape[:-2], plants * len(ages))

    def predict(x, xp):
        scores = x[..., 6:].reshape(*x.shape[:-1], plants, 3)
        return sizes(x[..., None, :3] + x[..., None, 3:6] * scores, xp)

    truth = np.array([5.25, 6.6, 5.85]) + np.array([0.2, 0.08, 0.08]) * generator.normal(size=(plants, 3))
    y = sizes(truth, np) + generator.normal(0, 5, plants * len(ages))
    priors = numbered("mean", 3, ("Normal", 6, 1)) | numbered("sd", 3, ("HalfNormal", 0.3))
    priors |= numbered("z", 3 * plants, ("Normal", 0, 1))
    return Regression(predict, priors, y, ("HalfCauchy", 0.5 * float(y.std())))  # torchkoh's default for the noise.
