"""BFGS from many starts at once, and the Laplace approximations at the modes that it finds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from torchkoh.arrays import Array, as_tensor
from torchkoh.inference.mixture import Mixture, root
from torchkoh.inference.weights import normalised

Gradient = Callable[[Array], tuple[Array, Array]]
_LONGEST_STEP = 2.0
_WIDEST_VARIANCE = 4.0
_HOPELESS = 25.0


@dataclass
class BFGSState:
    """Climbers in lock step: one gradient call serves them all, whether each is stepping or backtracking.

    Attributes:
        metrics: Estimates of the inverse of the negative Hessian, (climbers, d, d).
        steps: The share of its Newton step that each will try next.
        earlier: The heights ten iterations ago.
    """

    points: Array
    heights: Array
    slopes: Array
    metrics: Array
    steps: Array
    active: Array
    earlier: Array
    iteration: int = 0


def start_bfgs(gradient: Gradient, points: Array, metrics: Array) -> BFGSState:
    heights, slopes = gradient(points)
    return BFGSState(
        points.copy(), heights, slopes, metrics.copy(), np.ones(len(points)), np.isfinite(heights), heights.copy()
    )


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("cij,cj->ci", matrices, vectors)


def _updated(metrics: Array, move: Array, change: Array, curvature: Array) -> Array:
    bent, move_over = _times(metrics, change), move / curvature[:, None]
    cross = bent[:, :, None] * move_over[:, None, :]
    along = (curvature + (change * bent).sum(1))[:, None, None] * move_over[:, :, None] * move_over[:, None, :]
    return metrics + along - cross - cross.transpose(0, 2, 1)


def _iterate(gradient: Gradient, climb: BFGSState, tolerance: float) -> None:
    rows = np.flatnonzero(climb.active)
    slopes = climb.slopes[rows]
    direction = _times(climb.metrics[rows], slopes)
    promise = (direction * slopes).sum(1)
    steps = np.minimum(climb.steps[rows], _LONGEST_STEP / np.maximum(np.abs(direction).max(1), 1e-300))
    move = steps[:, None] * direction
    heights, new_slopes = gradient(climb.points[rows] + move)
    gain, expected = heights - climb.heights[rows], steps * promise
    accepted = (gain > 1e-4 * expected) & (gain > 0)
    change = slopes - new_slopes
    curvature = (move * change).sum(1)
    curved = accepted & (curvature > 1e-6 * expected)
    climb.metrics[rows[curved]] = _updated(climb.metrics[rows[curved]], move[curved], change[curved], curvature[curved])
    moved = rows[accepted]
    climb.points[moved] += move[accepted]
    climb.heights[moved], climb.slopes[moved] = heights[accepted], new_slopes[accepted]
    # A rejected step goes back to the top of the parabola through what is now known.
    shrink = np.nan_to_num(0.5 * expected / (expected - gain), nan=0.5).clip(0.05, 0.5)
    climb.steps[rows] = np.where(curved, np.minimum(10 * steps, 1), steps * np.where(accepted, 4, shrink))
    climb.active[rows] = np.where(accepted, (promise > tolerance) | ~curved, expected > 1e-3 * tolerance)
    climb.iteration += 1
    if climb.iteration % 10 == 0:
        climb.active &= climb.heights + 30 * (climb.heights - climb.earlier) > climb.heights.max() - _HOPELESS
        climb.active &= climb.heights - climb.earlier > tolerance
        climb.earlier = climb.heights.copy()


def maximise(
    gradient: Gradient,
    climb: BFGSState,
    tolerance: float,
    most: int,
    after: Callable[[], None] = lambda: None,
    goal: float = np.inf,
) -> None:
    """Rise to the `goal`, or until less than `tolerance` is left to gain. Give up on those that creep far below."""
    while climb.active.any() and climb.iteration < most:
        with np.errstate(all="ignore"):
            _iterate(gradient, climb, tolerance)
        climb.active &= climb.heights < goal
        after()


def distinct_modes(climb: BFGSState, most: int) -> Array:
    """For each climber, the highest climber on the same summit; -1 if that is too low to matter."""
    leaders, summit = 0, np.full(len(climb.points), -1)
    factors, points = root(climb.metrics), as_tensor(climb.points)
    for row in np.argsort(-climb.heights):
        if leaders == most or not climb.heights[row] > climb.heights.max() - _HOPELESS:
            break
        if summit[row] < 0:
            leaders += 1
            offsets = torch.linalg.solve_triangular(factors[row], (points - points[row]).T, upper=False)
            summit[(summit < 0) & (offsets.square().sum(0).numpy() < 4)] = row
    return summit


def laplace(gradient: Gradient, climb: BFGSState, rows: Array) -> Mixture:
    """A component at each of these climbers, with the curvature there, weighted by the mass that this implies."""
    points, axes = climb.points[rows], 0.05 * root(climb.metrics[rows]).mT
    probes = points[:, None] + np.concatenate([axes.numpy(), -axes.numpy()], axis=1)
    above, below = as_tensor(gradient(probes.reshape(-1, points.shape[1]))[1]).reshape(probes.shape).chunk(2, dim=1)
    precision = torch.linalg.solve_triangular(axes, (below - above) / 2, upper=True).nan_to_num(0, 0, 0)
    curvatures, directions = torch.linalg.eigh((precision + precision.mT) / 2)
    variances = 1 / curvatures.abs().clamp_min(1 / _WIDEST_VARIANCE)
    factors = root(directions * variances[:, None] @ directions.mT).numpy()
    return Mixture(normalised(climb.heights[rows] + 0.5 * variances.log().sum(1).numpy()), points, factors)
