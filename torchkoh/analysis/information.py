"""The expected information about the parameters in one more measurement, by nested Monte Carlo.

It is the mean of log p(y | parameters) - log p(y), both given the data so far. The second density mixes over all
posterior draws. The first mixes over the hyperparameters given the parameters, so that what a measurement says only
about the noise, the discrepancy or the surrogate does not count.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_index, as_tensor
from torchkoh.data.points import GROUP_INDEX
from torchkoh.gp.algebra import factorise
from torchkoh.inference.fit import Fit
from torchkoh.observations.distributions import Distribution
from torchkoh.posterior.density import Density
from torchkoh.posterior.prediction import Predictor
from torchkoh.posterior.requests import Request

_COMPANIONS = 16
_PROPOSAL_DEGREES = 7
_WORKING_NUMBERS = 2**20
_JOINT_ROWS = 32


def _with_companions(fit: Fit, values: Array, generator: np.random.Generator) -> tuple[Array, Array]:
    """Follow each draw by others with its parameters and new hyperparameters, (draws, 1 + companions, unknowns).

    The log weights (draws, 1 + companions) make them an importance sample of the hyperparameters given the parameters.
    """
    free = ~fit.posterior.space.having("parameter", "population", "group")
    if not free.any():
        return values[:, None], np.zeros((len(values), 1))
    density = Density(fit.posterior)
    known, points = density.to_points(fit.thinned(4000)), density.to_points(values)
    centre, sds = known.mean(0), known.std(0) + 1e-300

    def features(points: Array) -> Array:
        """The squares matter: a parameter far out on either side goes with a large noise."""
        scores = ((points - centre) / sds)[:, ~free]
        return np.column_stack([np.ones(len(points)), scores, np.log1p(np.square(scores).mean(1))])

    slopes = np.linalg.lstsq(features(known), known[:, free], rcond=None)[0]
    rest = known[:, free] - features(known) @ slopes
    root = np.linalg.cholesky(rest.T @ rest / len(rest) + 1e-12 * np.eye(free.sum()))
    means = features(points) @ slopes
    proposal = stats.multivariate_t(shape=np.eye(free.sum()), df=_PROPOSAL_DEGREES, seed=generator)
    steps = proposal.rvs(len(values) * (1 + _COMPANIONS)).reshape(len(values), 1 + _COMPANIONS, -1)
    steps[:, 0] = np.linalg.solve(root, (points[:, free] - means).T).T
    groups = np.repeat(points[:, None], 1 + _COMPANIONS, axis=1)
    groups[..., free] = means[:, None] + steps @ root.T
    flat = groups.reshape(-1, len(free))
    log_weights = (density(flat) - proposal.logpdf(steps.reshape(len(flat), -1))).reshape(groups.shape[:2])
    usable = np.isfinite(log_weights)
    companions = np.where(usable[..., None] & free, density.to_values(flat).reshape(groups.shape), values[:, None])
    return companions, np.where(usable, log_weights, -1e300)


def _joint_covariances(fit: Fit, values: Array, inputs: Array) -> Tensor:
    """Between the outputs at each input, (inputs, draws, outputs, outputs)."""
    outputs, parts = len(fit.posterior.problem.model.outputs), []
    component = (
        "discrepancy" if fit.posterior.emulator is None else "process"
    )  # A function must not get half a history.
    for some in np.array_split(inputs, math.ceil(len(inputs) / max(_JOINT_ROWS // outputs, 1))):
        blocks = [
            matrix.reshape(-1, outputs, len(some), outputs, len(some)).diagonal(dim1=2, dim2=4).clone()
            for _, matrix in Predictor(fit.posterior, values, some, component).gaussians()
        ]
        parts.append(torch.cat(blocks).movedim(-1, 0))
    return torch.cat(parts)


def _predictions(fit: Fit, values: Array, request: Request, outputs: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """For each candidate, the mean (draws, outputs) of a measurement and a root of its scale.

    The root is the sds (draws, outputs), or a Cholesky factor (draws, outputs, outputs) if the outputs are related.
    """
    predictor, start = Predictor(fit.posterior, values, request.points, "process", request.noise_factors), 0
    for means, variances in predictor.moments():
        rows = slice(start, start := start + means.shape[-1])
        noise = predictor.noise_scales(predictor.values, means, rows)[:, outputs].square().movedim(-1, 0)
        if fit.posterior.problem.stacked:
            matrices = _joint_covariances(fit, values, request.points[rows])[:, :, outputs][..., outputs]
            factors, soundness = factorise(matrices + torch.diag_embed(noise))
            roots = factors + 0 * soundness[..., None, None]
        else:
            roots = (variances[:, outputs].movedim(-1, 0) + noise).sqrt()
        yield from zip(means[:, outputs].movedim(-1, 0), roots, strict=True)


def _log_density(residuals: Tensor, root: Tensor, distribution: Distribution) -> Tensor:
    """For residuals (..., samples, outputs) and a root for each of the leading members."""
    if root.dim() == residuals.dim():
        sds, scaled = root.diagonal(dim1=-2, dim2=-1), torch.linalg.solve_triangular(root, residuals.mT, upper=False).mT
    else:
        sds, scaled = root, residuals / root[..., None, :]
    return distribution.log_density(scaled).sum(-1) - sds.log().sum(-1, keepdim=True)


def _log_ratios(mean: Tensor, root: Tensor, log_weights: Tensor, shocks: Tensor, distribution: Distribution) -> Tensor:
    """Two estimates (2, draws) of each draw's information, which err to either side of it by about as much.

    Each draw gives a pair of measurements mirrored about its mean, which cancels the leading part of their scatter.
    """
    mean, root = mean.unflatten(0, log_weights.shape), root.unflatten(0, log_weights.shape)
    own_mean, own_root = mean[:, 0], root[:, 0]
    step = own_root * shocks if own_root.dim() == 2 else (own_root @ shocks[..., None])[..., 0]
    measured = torch.stack([own_mean + step, own_mean - step], 1)
    parts = measured.flatten(0, 1).split(max(_WORKING_NUMBERS // own_mean.numel(), 1))
    mixed = torch.cat([_log_density(part - own_mean[:, None], own_root, distribution).logsumexp(0) for part in parts])
    marginal = mixed.reshape(-1, 2).mean(1) - math.log(len(mean))
    each = _log_density(measured[:, None] - mean[:, :, None], root, distribution)
    # A mixture that holds the draw behind the measurement is too high on average, and one that lacks it is too low.
    given = [
        (each[:, first:] + log_weights[:, first:, None].log_softmax(1)).logsumexp(1).mean(1)
        for first in (0, min(1, each.shape[1] - 1))
    ]
    return torch.stack(given) - marginal


@torch.no_grad()
def expected_information(fit: Fit, request: Request, outputs: list[int], draws: int, seed: int) -> Array:
    """The information in nats and its Monte Carlo error, (2, candidates); NaN where the model fails."""
    generator, device = np.random.default_rng(seed), fit.posterior.device
    values, distribution = fit.thinned(draws), fit.posterior.problem.observation.distribution
    companions, log_weights = _with_companions(fit, values, generator)
    space = fit.posterior.space
    if space.populations is not None and request.points[:, GROUP_INDEX].max() >= len(space.groups):
        # A new group's parameters are among those that the measurement informs, so companions share them.
        new = as_array(space.with_new_group(as_tensor(values, device), generator))[:, None, len(space) :]
        companions = np.concatenate([companions, new.repeat(companions.shape[1], 1)], 2)
    levels = stats.qmc.LatinHypercube(len(outputs), rng=generator).random(len(values))
    shocks = as_tensor(distribution.quantile(levels), device)
    independent = np.nanmin([len(values), *fit.diagnostics.ess_bulk])
    weights, figures = as_tensor(log_weights, device), []
    for mean, root in _predictions(fit, np.vstack(list(companions)), request, as_index(outputs, device)):
        high, low = as_array(_log_ratios(mean, root, weights, shocks, distribution))
        middle = (high + low) / 2
        error = np.hypot(middle.std() / math.sqrt(independent), (high - low).mean() / 2)
        figures.append((np.maximum(middle.mean(), 0), error))
    return np.array(figures).T
