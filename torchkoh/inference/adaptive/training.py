"""Regressing the neural proposal on the density, for a dear posterior that mixtures fit badly."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_tensor
from torchkoh.inference.adaptive import tuning
from torchkoh.inference.adaptive.mixture import Mixture
from torchkoh.inference.adaptive.moves import local_steps
from torchkoh.inference.adaptive.neural import NeuralProposal, new_network, peaks_at
from torchkoh.inference.adaptive.weights import condense, effective_size, normalised
from torchkoh.inference.session import Session


def _pull(excess: Tensor) -> Tensor:
    """How hard a point draws the network's log density, given how far the true one lies above it.

    Too little density makes heavy weights, and too much only wastes draws, so the first counts for far more.
    """
    return excess.clamp(max=3).expm1() + 0.7 * excess.clamp(-6, 0)


def _flat(layers: list[Array]) -> Tensor:
    return as_tensor(np.concatenate([layer.ravel() for layer in layers])).float()


def _train(
    session: Session, network: NeuralProposal, points: Array, targets: Array, batches: Array, rate: float
) -> NeuralProposal:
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
            gradients = torch.autograd.grad(fits, layers, _pull(goals[rows] - fits.detach()) / len(rows))
        slope = torch.cat([part.flatten() for part in gradients]).mul_(free).nan_to_num_(0, 0, 0)
        slope /= (slope.norm() / 5).clamp(min=1)
        momentum.lerp_(slope, 0.1)
        squares.lerp_(slope.square(), 0.01)
        size = rate * min((step + 1) / 50, 1, 1.5 * (1 - step / len(batches)))
        numbers.addcdiv_(momentum, squares.sqrt().add_(1e-8), value=size)
    return replace(network, layers=[layer.detach().double().numpy() for layer in layers])


@dataclass
class Trainer:
    """The points at which the density is known, and the network that has been trained on them.

    Attributes:
        records: Tables whose rows hold a point, its log density and its weight in training.
        needed: Whether mixtures have proved too poor.
        trainings: How many times a network has been trained.
    """

    records: list[Array] = field(default_factory=list)
    needed: bool = False
    network: NeuralProposal | None = None
    trainings: int = 0

    def record(self, points: Array, log_densities: Array, weights: Array | float) -> None:
        self.records.append(
            np.column_stack([points, log_densities, weights * np.ones(len(points))])[np.isfinite(log_densities)]
        )
        while sum(map(len, self.records)) > tuning.MOST_RECORDS and len(self.records) > 1:
            del self.records[0]

    def record_draws(
        self, points: Array, log_densities: Array, log_weights: Array, generator: np.random.Generator
    ) -> None:
        weights = normalised(tuning.FLATTENING * log_weights)
        weights = np.minimum(weights, 0.5 * len(weights) ** -0.5)
        rows, weights = condense(
            weights * effective_size(weights) / weights.sum(), tuning.MOST_RECORDS // 10, generator
        )
        self.record(points[rows], log_densities[rows], weights)

    def sample_underfit(
        self, session: Session, mixture: Mixture, points: Array, log_densities: Array, log_evidence: float
    ) -> None:
        """Walk from the draws with the heaviest weights, favouring where the proposal is thin, and record the way."""
        generator = session.generator

        def excess(points: Array, log_densities: Array) -> Array:
            return np.minimum(log_densities - log_evidence - mixture.log_density(points), 7)

        excesses = excess(points, log_densities)
        rows = np.argsort(-1.5 * excesses - generator.gumbel(size=len(points)))[: tuning.UNDERFIT_WALKERS]
        rows = rows[np.isfinite(log_densities[rows])]
        points, appeal, found = points[rows], log_densities[rows] + excesses[rows] / 2, []
        floor = float(session.density.parts(points, np.inf)[0].min()) - 20
        for _ in range(tuning.UNDERFIT_MOVES):
            proposed, correction = local_steps(points, mixture, generator)
            log_densities = np.add(*session.density.parts(proposed, floor))
            offered = log_densities + excess(proposed, log_densities) / 2
            found.append(np.column_stack([proposed, log_densities])[offered > appeal - 7])
            moved = offered - appeal + correction > -generator.standard_exponential(len(points))
            points, appeal = np.where(moved[:, None], proposed, points), np.where(moved, offered, appeal)
        table = np.vstack(found)
        self.record(table[:, :-1], table[:, -1], tuning.UNDERFIT_WEIGHT)

    def learn(self, session: Session, log_evidence: float) -> NeuralProposal:
        table, generator, network = np.vstack(self.records), session.generator, self.network
        points, targets, weights = table[:, :-2], table[:, -2] - log_evidence, table[:, -1]
        if network is None or self.trainings in tuning.FRESH_STARTS:
            network, steps, rate = (
                new_network(points, weights, generator),
                tuning.FRESH_STEPS + tuning.FURTHER_STEPS * self.trainings,
                tuning.FRESH_RATE,
            )
        else:
            steps, rate = tuning.REFINING_STEPS, tuning.REFINING_RATE
            weights = weights * np.exp(0.3 * np.clip(targets - network.log_density(points), 0, 5))
        batches = generator.choice(len(points), (steps, tuning.TRAINING_BATCH), p=weights / weights.sum())
        self.network, self.trainings = _train(session, network, points, targets, batches, rate), self.trainings + 1
        return self.network
