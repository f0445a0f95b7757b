"""Training a network to match the density, for a dear posterior that mixtures fit badly.

The density is known at every point that was tried, so the network is regressed on it. That learns from far fewer
points than maximum likelihood does, and the points need no exact weights, so they can be sought where the fit is worst.
Training takes up to a minute in all, which is why cheap densities go to Hamiltonian Monte Carlo instead.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_tensor
from torchkoh.inference.mixture import Mixture
from torchkoh.inference.network import Network, new_network, peaks_at
from torchkoh.inference.particles import local_steps
from torchkoh.inference.session import Session
from torchkoh.inference.weights import condense, effective_size, normalised

_FLATTENING = 0.35
"""Importance weights are raised to this power, since points beside the sheet also show where it lies."""
_MOST_POINTS = 250_000
_BATCH = 384
_FRESH_STARTS = (0, 3, 7, 12, 18)
"""A network keeps the quirks of its first, scant data, so these lessons begin with a new one."""
_CRITICS, _CRITIC_MOVES, _CRITIC_WEIGHT = 96, 24, 0.7


def _pull(excess: Tensor) -> Tensor:
    """How hard a point draws the network's log density, given how far the true one lies above it.

    Too little density makes heavy weights, and too much only wastes draws, so the first counts for far more.
    """
    return excess.clamp(max=3).expm1() + 0.7 * excess.clamp(-6, 0)


def _flat(layers: list[Array]) -> Tensor:
    return as_tensor(np.concatenate([layer.ravel() for layer in layers])).float()


def _train(session: Session, network: Network, points: Array, targets: Array, batches: Array, rate: float) -> Network:
    """Run Adam in float32. It is written out because torch.optim loads torch's compiler, which takes seconds."""
    features, scores = (part.float() for part in network.inputs(points))
    goals, numbers, free = as_tensor(targets + network.log_volume).float(), _flat(network.layers), _flat(network.free)
    views = zip(numbers.split([layer.size for layer in network.layers]), network.layers, strict=True)
    layers = [view.view(layer.shape).detach().requires_grad_() for view, layer in views]
    momentum, squares = torch.zeros_like(numbers), torch.zeros_like(numbers)
    for step, rows in enumerate(torch.from_numpy(batches)):
        session._pause()
        with torch.enable_grad():
            fits = peaks_at(layers, features[rows]).log_density(scores[rows])
            slopes = torch.autograd.grad(fits, layers, _pull(goals[rows] - fits.detach()) / len(rows))
        slope = torch.cat([part.flatten() for part in slopes]).mul_(free).nan_to_num_(0, 0, 0)
        slope /= (slope.norm() / 5).clamp(min=1)
        momentum.lerp_(slope, 0.1)
        squares.lerp_(slope.square(), 0.01)
        size = rate * min((step + 1) / 50, 1, 1.5 * (1 - step / len(batches)))
        numbers.addcdiv_(momentum, squares.sqrt().add_(1e-8), value=size)
    return replace(network, layers=[layer.detach().double().numpy() for layer in layers])


@dataclass
class Learner:
    """The points at which the density is known, and the network that has been trained on them.

    Attributes:
        records: Tables whose rows hold a point, its log density and its weight in training.
        needed: Whether mixtures have proved too poor.
        lessons: How many times a network has been trained.
    """

    records: list[Array] = field(default_factory=list)
    needed: bool = False
    network: Network | None = None
    lessons: int = 0

    def record(self, points: Array, heights: Array, weights: Array | float) -> None:
        self.records.append(np.column_stack([points, heights, weights * np.ones(len(points))])[np.isfinite(heights)])
        while sum(map(len, self.records)) > _MOST_POINTS and len(self.records) > 1:
            del self.records[0]

    def record_draws(self, points: Array, heights: Array, log_weights: Array, generator: np.random.Generator) -> None:
        weights = normalised(_FLATTENING * log_weights)
        weights = np.minimum(weights, 0.5 * len(weights) ** -0.5)
        rows, weights = condense(weights * effective_size(weights) / weights.sum(), _MOST_POINTS // 10, generator)
        self.record(points[rows], heights[rows], weights)

    def criticise(self, session: Session, mixture: Mixture, points: Array, heights: Array, log_evidence: float) -> None:
        """Walk from the draws with the heaviest weights, favouring where the proposal is thin, and record the way."""
        generator = session.generator

        def excess(points: Array, heights: Array) -> Array:
            return np.minimum(heights - log_evidence - mixture.log_density(points), 7)

        excesses = excess(points, heights)
        rows = np.argsort(-1.5 * excesses - generator.gumbel(size=len(points)))[:_CRITICS]
        rows = rows[np.isfinite(heights[rows])]
        points, appeal, found = points[rows], heights[rows] + excesses[rows] / 2, []
        floor = float(session.density.parts(points, np.inf)[0].min()) - 20
        for _ in range(_CRITIC_MOVES):
            proposed, correction = local_steps(points, mixture, generator)
            heights = np.add(*session.density.parts(proposed, floor))
            offered = heights + excess(proposed, heights) / 2
            found.append(np.column_stack([proposed, heights])[offered > appeal - 7])
            moved = offered - appeal + correction > -generator.standard_exponential(len(points))
            points, appeal = np.where(moved[:, None], proposed, points), np.where(moved, offered, appeal)
        table = np.vstack(found)
        self.record(table[:, :-1], table[:, -1], _CRITIC_WEIGHT)

    def learn(self, session: Session, log_evidence: float) -> Network:
        table, generator, network = np.vstack(self.records), session.generator, self.network
        points, targets, weights = table[:, :-2], table[:, -2] - log_evidence, table[:, -1]
        if network is None or self.lessons in _FRESH_STARTS:
            network, steps, rate = new_network(points, weights, generator), 600 + 250 * self.lessons, 0.01
        else:
            steps, rate = 500, 0.004
            weights = weights * np.exp(0.3 * np.clip(targets - network.log_density(points), 0, 5))
        batches = generator.choice(len(points), (steps, _BATCH), p=weights / weights.sum())
        self.network, self.lessons = _train(session, network, points, targets, batches, rate), self.lessons + 1
        return self.network
