"""A proposal that draws one unknown at a time, from a logistic mixture that a small neural network sets.

It follows a thin, curved sheet with several peaks. It is regressed on the log densities that are already known, which
takes far fewer points than maximum likelihood does, and lets them be sought where the fit is worst.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor
from torch.nn import functional

from torchkoh.arrays import Array, as_tensor
from torchkoh.inference.adaptive import tuning

_BLOCK = 1024


class Peaks(NamedTuple):
    """A logistic mixture for each unknown and point, (unknowns, peaks, count)."""

    log_weights: Tensor
    centres: Tensor
    log_widths: Tensor

    def log_density(self, scores: Tensor) -> Tensor:
        distances = ((scores.T[:, None] - self.centres) * (-self.log_widths).exp()).abs()
        terms = self.log_weights - self.log_widths - distances - 2 * (-distances).clamp(min=-30).exp().log1p()
        top = terms.detach().amax(1, keepdim=True)  # The clamps keep out subnormal numbers, which are slow.
        return ((terms - top).clamp(min=-30).exp().sum(1).log() + top[:, 0]).sum(0)


def peaks_at(layers: list[Tensor], features: Tensor) -> Peaks:
    first, first_bias, second, second_bias, last, last_bias, direct = layers
    hidden = functional.silu(torch.addmm(first_bias.flatten(0, 1), first.flatten(0, 1), features.T))
    hidden = functional.silu(torch.baddbmm(second_bias, second, hidden.unflatten(0, first.shape[:2])))
    logits, centres, log_widths = torch.baddbmm(last_bias, last, hidden).split(tuning.PEAKS, 1)
    return Peaks(logits.log_softmax(1), centres + direct @ features.T, log_widths.clamp(-12, 2))


def _earlier(dimension: int) -> Array:
    """Which features each unknown may read, (unknowns, 1, features)."""
    return np.tile(np.tri(dimension, k=-1), 2)[:, None]


@dataclass
class NeuralProposal:
    """An autoregressive distribution.

    Attributes:
        order: The unknowns, in the order in which they are drawn.
        mean, sd: Turn the points and their quantiles into standard scores, (2, unknowns) in that order.
        layers: The coefficients of each unknown's own network. Those that would read itself or a later one are zero.
    """

    order: Array
    mean: Array
    sd: Array
    layers: list[Array]

    def __post_init__(self) -> None:
        self.layers = [np.ascontiguousarray(layer) for layer in self.layers]  # See Mixture.

    @property
    def free(self) -> list[Array]:
        """Ones where the layers may differ from zero."""
        ones, earlier = [np.ones_like(layer) for layer in self.layers], _earlier(len(self.order))
        return [ones[0] * earlier, *ones[1:-1], ones[-1] * earlier]

    @property
    def log_volume(self) -> float:
        """The log density of the scores less that of the points."""
        return float(np.log(self.sd[0]).sum())

    def inputs(self, points: Array) -> tuple[Tensor, Tensor]:
        """Bounded features, and the scores. The quantiles are features too, since a model is smoother in them."""
        ordered = points.take(self.order, axis=1)
        scores, quantiles = as_tensor((np.stack([ordered, ndtr(ordered)]) - self.mean[:, None]) / self.sd[:, None])
        return torch.cat([6 * (scores / 6).tanh(), quantiles.clamp(-6, 6)], 1), scores

    def _guarded(self, peaks: Peaks, twin: Array, places: slice) -> Peaks:
        """Add a peak like the prior, and widen the others for the points that come from the twin."""
        mean, sd, spread = (part[places, None, None] for part in (self.mean[0], self.sd[0], self.sd[1]))
        share = np.where(
            spread > tuning.LOOSE,
            np.where(twin, tuning.NEURAL_TWIN_FROM_PRIOR, tuning.FROM_PRIOR_IF_LOOSE),
            tuning.FROM_PRIOR_IF_TIGHT,
        )
        prior = map(as_tensor, (np.log(share), -mean / sd, np.log(tuning.PRIOR_WIDTH / sd)))
        wider = peaks.log_widths + as_tensor(twin * math.log(tuning.NEURAL_TWIN_SCALE))
        own = peaks.log_weights + as_tensor(np.log1p(-share)), peaks.centres, wider
        pairs = zip(own, prior, strict=True)
        return Peaks(*(torch.cat([part, more.expand_as(part[:, :1])], 1) for part, more in pairs))

    def log_density(self, points: Array) -> Array:
        layers, parts = list(map(as_tensor, self.layers)), []
        for features, scores in zip(*(part.split(_BLOCK) for part in self.inputs(points)), strict=True):
            peaks = peaks_at(layers, features)
            core, twin = (self._guarded(peaks, np.array([wide]), slice(None)).log_density(scores) for wide in (0, 1))
            parts.append(
                torch.logaddexp(core + math.log1p(-tuning.NEURAL_TWIN_SHARE), twin + math.log(tuning.NEURAL_TWIN_SHARE))
            )
        return torch.cat(parts).numpy() - self.log_volume

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        points, every = np.zeros((count, len(self.order))), np.arange(count)
        twin = generator.random(count) < tuning.NEURAL_TWIN_SHARE
        for place, unknown in enumerate(self.order):
            own = slice(place, place + 1)
            peaks = peaks_at([as_tensor(layer[own]) for layer in self.layers], self.inputs(points)[0])
            log_weights, centres, log_widths = (part[0].numpy() for part in self._guarded(peaks, twin, own))
            chosen = (log_weights + generator.gumbel(size=log_weights.shape)).argmax(0), every
            scores = centres[chosen] + np.exp(log_widths[chosen]) * generator.logistic(size=count)
            points[:, unknown] = self.mean[0, place] + self.sd[0, place] * scores
        return points


def new_network(points: Array, weights: Array, generator: np.random.Generator) -> NeuralProposal:
    """An untrained network, which is close to a Gaussian fit of the weighted points."""
    both, dimension = np.stack([points, ndtr(points)]), points.shape[1]
    mean = np.average(both, 1, weights)
    sd = np.sqrt(np.average(np.square(both - mean[:, None]), 1, weights)) + 1e-12
    order, earlier = np.argsort(-sd[1]), _earlier(dimension)
    scaled = as_tensor(((points - mean[0]) / sd[0] * np.sqrt(weights / weights.sum())[:, None])[:, order])
    factor = np.linalg.cholesky((scaled.T @ scaled).numpy() + 1e-9 * np.eye(dimension))
    widths = factor.diagonal()[:, None]
    gradients, centres = np.tril(-widths * np.linalg.inv(factor), -1), widths * np.linspace(-0.8, 0.8, tuning.PEAKS)
    layers = [
        earlier
        * generator.normal(size=(dimension, tuning.WIDTH, 2 * dimension))
        / np.sqrt(earlier.sum(2)[..., None] + 1),
        generator.normal(0, 0.5, (dimension, tuning.WIDTH, 1)),
        generator.normal(0, tuning.WIDTH**-0.5, (dimension, tuning.WIDTH, tuning.WIDTH)),
        np.zeros((dimension, tuning.WIDTH, 1)),
        np.zeros((dimension, 3 * tuning.PEAKS, tuning.WIDTH)),
        np.hstack([0 * centres, centres, np.log(0.45 * widths).repeat(tuning.PEAKS, 1)])[..., None],
        np.hstack([gradients, 0 * gradients])[:, None],
    ]
    return NeuralProposal(order, mean.take(order, axis=1), sd.take(order, axis=1), layers)
