"""A surrogate for thousands of runs, through inducing points (FITC; Snelson and Ghahramani 2006).

All runs are condensed into pseudo-observations at a well-spread subset of them, so that the rest of the library sees
an ordinary, smaller set of runs. What the subset cannot represent stays in the surrogate's variance.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.data.runs import Runs
from torchkoh.data.scaling import maximin_subset
from torchkoh.gp.algebra import add_diagonal, factorise
from torchkoh.gp.hyperparameters import Hyperparameters
from torchkoh.gp.surrogate import SurrogateGP, Training

_CHUNK = 1000


def _condense(
    process: SurrogateGP, runs: Runs, centred: Tensor, lengths: tuple[Tensor, ...], nugget: Tensor, jitter: float
) -> list[Tensor]:
    """One output's factor, whitened pseudo-observations, leave-one-out errors and variances, 0 or NaN."""
    device, solve = centred.device, torch.linalg.solve_triangular
    own = process.correlation(process.points, process.points, lengths)[0, 0]
    root, soundness = factorise(add_diagonal(own[None, None], own.new_full((1, 1, 1), jitter)))
    root, features, spares = root[0, 0], [], []
    for points in as_tensor(runs.points, device).split(_CHUNK):
        cross, diagonal = (
            process.correlation(process.points, points, lengths)[0, 0],
            process.diagonal(points, lengths)[0, 0],
        )
        features.append(solve(root, cross, upper=False))
        spares.append((diagonal - features[-1].square().sum(0)).clamp_min(jitter))
    trust = (~centred.isnan() / (torch.cat(spares) + nugget)).sqrt()
    weighted, targets = torch.cat(features, 1).mul_(trust), centred.nan_to_num() * trust
    del features
    identity = torch.eye(len(root), dtype=torch.float64, device=device)
    precision, pull = weighted @ weighted.T, weighted @ targets[:, None]
    precision.diagonal().mul_(1 + 1e-13).add_(1e-6)
    inner, inner_soundness = factorise(precision)
    outer, outer_soundness = factorise(torch.cholesky_inverse(inner) + identity)
    whitened = solve(outer, torch.cholesky_solve(pull, inner), upper=False)
    whole = factorise(precision + identity)[0]
    leverage = solve(whole, weighted, upper=False).square_().sum(0).clamp_max(1 - 1e-15)
    misfit = targets - (torch.cholesky_solve(pull, whole).T @ weighted)[0]
    left_out = misfit / trust / (1 - leverage), 1 / trust.square() / (1 - leverage)
    return [root @ outer, whitened, *left_out, 0 * (soundness.sum() + inner_soundness + outer_soundness)]


def through_inducing_points(
    kernel: Any, runs: Runs, centre: Array, hyperparameters: Hyperparameters, count: int, jitter: float
) -> tuple[SurrogateGP, Training]:
    """Return a process on at most `count` of the runs, and a training that carries what all of them say."""
    assert hyperparameters.nugget is not None
    device, outputs = hyperparameters.sd.device, range(len(centre))
    shortest = as_array(torch.cat([length[0].amin(0) for length in hyperparameters.lengths]))
    scaled = runs.points / shortest
    rows = maximin_subset(scaled, count, int(np.square(scaled - scaled.mean(0)).sum(1).argmin()))
    known = np.where(np.isnan(runs.outputs[rows]), centre, runs.outputs[rows])
    process = SurrogateGP(
        kernel, replace(runs, inputs=runs.inputs[rows], parameters=runs.parameters[rows], outputs=known), centre, device
    )

    def of_output(values: Tensor, output: int) -> Tensor:
        return values[:, output % values.shape[1], None]

    parts = [
        _condense(
            process,
            runs,
            as_tensor(runs.outputs[:, output] - centre[output], device),
            tuple(of_output(length, output) for length in hyperparameters.lengths),
            of_output(hyperparameters.nugget, output)[0],
            jitter,
        )
        for output in outputs
    ]
    factor, whitened, errors, shares, soundness = (torch.stack(part)[None] for part in zip(*parts, strict=True))
    left_out = errors, shares * hyperparameters.sd.square()[..., None]
    return process, Training(hyperparameters, factor, whitened, soundness.sum(1), left_out)
