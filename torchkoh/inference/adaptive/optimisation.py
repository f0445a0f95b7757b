"""BFGS from many starts at once, and the Laplace approximations at the modes that it finds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from torchkoh.arrays import Array, as_tensor
from torchkoh.inference.adaptive import tuning
from torchkoh.inference.adaptive.mixture import Mixture, root
from torchkoh.inference.adaptive.weights import normalised

Gradient = Callable[[Array], tuple[Array, Array]]


@dataclass
class BFGSState:
    """Optimisers in lock step: one gradient call serves them all, whether each is stepping or backtracking.

    Attributes:
        metrics: Estimates of the inverse of the negative Hessian, (optimisers, d, d).
        steps: The share of its Newton step that each will try next.
        earlier: The log densities ten iterations ago.
    """

    points: Array
    log_densities: Array
    gradients: Array
    metrics: Array
    steps: Array
    active: Array
    earlier: Array
    iteration: int = 0


def start_bfgs(gradient: Gradient, points: Array, metrics: Array) -> BFGSState:
    log_densities, gradients = gradient(points)
    return BFGSState(
        points.copy(),
        log_densities,
        gradients,
        metrics.copy(),
        np.ones(len(points)),
        np.isfinite(log_densities),
        log_densities.copy(),
    )


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("cij,cj->ci", matrices, vectors)


def _updated(metrics: Array, move: Array, change: Array, curvature: Array) -> Array:
    bent, move_over = _times(metrics, change), move / curvature[:, None]
    cross = bent[:, :, None] * move_over[:, None, :]
    along = (curvature + (change * bent).sum(1))[:, None, None] * move_over[:, :, None] * move_over[:, None, :]
    return metrics + along - cross - cross.transpose(0, 2, 1)


def _iterate(gradient: Gradient, search: BFGSState, tolerance: float) -> None:
    rows = np.flatnonzero(search.active)
    gradients = search.gradients[rows]
    direction = _times(search.metrics[rows], gradients)
    promise = (direction * gradients).sum(1)
    steps = np.minimum(search.steps[rows], tuning.LONGEST_STEP / np.maximum(np.abs(direction).max(1), 1e-300))
    move = steps[:, None] * direction
    log_densities, new_gradients = gradient(search.points[rows] + move)
    gain, expected = log_densities - search.log_densities[rows], steps * promise
    accepted = (gain > 1e-4 * expected) & (gain > 0)
    change = gradients - new_gradients
    curvature = (move * change).sum(1)
    curved = accepted & (curvature > 1e-6 * expected)
    search.metrics[rows[curved]] = _updated(
        search.metrics[rows[curved]], move[curved], change[curved], curvature[curved]
    )
    moved = rows[accepted]
    search.points[moved] += move[accepted]
    search.log_densities[moved], search.gradients[moved] = log_densities[accepted], new_gradients[accepted]
    # A rejected step goes back to the top of the parabola through what is now known.
    shrink = np.nan_to_num(0.5 * expected / (expected - gain), nan=0.5).clip(0.05, 0.5)
    search.steps[rows] = np.where(curved, np.minimum(10 * steps, 1), steps * np.where(accepted, 4, shrink))
    search.active[rows] = np.where(accepted, (promise > tolerance) | ~curved, expected > 1e-3 * tolerance)
    search.iteration += 1
    if search.iteration % 10 == 0:
        search.active &= (
            search.log_densities + 30 * (search.log_densities - search.earlier)
            > search.log_densities.max() - tuning.HOPELESS
        )
        search.active &= search.log_densities - search.earlier > tolerance
        search.earlier = search.log_densities.copy()


def maximise(
    gradient: Gradient,
    search: BFGSState,
    tolerance: float,
    most: int,
    after: Callable[[], None] = lambda: None,
    goal: float = np.inf,
) -> None:
    """Rise to the `goal`, or until less than `tolerance` is left to gain. Give up on those that creep far below."""
    while search.active.any() and search.iteration < most:
        with np.errstate(all="ignore"):
            _iterate(gradient, search, tolerance)
        search.active &= search.log_densities < goal
        after()


def distinct_modes(search: BFGSState, most: int) -> Array:
    """For each optimiser, the highest optimiser on the same mode; -1 if that is too low to matter."""
    leaders, leader = 0, np.full(len(search.points), -1)
    factors, points = root(search.metrics), as_tensor(search.points)
    for row in np.argsort(-search.log_densities):
        if leaders == most or not search.log_densities[row] > search.log_densities.max() - tuning.HOPELESS:
            break
        if leader[row] < 0:
            leaders += 1
            offsets = torch.linalg.solve_triangular(factors[row], (points - points[row]).T, upper=False)
            leader[(leader < 0) & (offsets.square().sum(0).numpy() < 4)] = row
    return leader


def laplace(gradient: Gradient, search: BFGSState, rows: Array) -> tuple[Mixture, Array]:
    """A component at each of these optimisers, with the curvature there, and the log of the mass that this implies."""
    points, axes = search.points[rows], 0.05 * root(search.metrics[rows]).mT
    probes = points[:, None] + np.concatenate([axes.numpy(), -axes.numpy()], axis=1)
    above, below = as_tensor(gradient(probes.reshape(-1, points.shape[1]))[1]).reshape(probes.shape).chunk(2, dim=1)
    precision = torch.linalg.solve_triangular(axes, (below - above) / 2, upper=True).nan_to_num(0, 0, 0)
    curvatures, directions = torch.linalg.eigh((precision + precision.mT) / 2)
    variances = 1 / curvatures.abs().clamp_min(1 / tuning.WIDEST_VARIANCE)
    factors = root(directions * variances[:, None] @ directions.mT).numpy()
    log_masses = search.log_densities[rows] + 0.5 * (2 * np.pi * variances).log().sum(1).numpy()
    return Mixture(normalised(log_masses), points, factors), log_masses
