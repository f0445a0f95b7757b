"""A joint prior fitted to posterior draws, by expectation-maximisation."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logsumexp, ndtri
from scipy.stats import multivariate_normal

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.errors import InputError, listing
from torchkoh.parameters.joint import JointPrior, unbound

_SIZES = (1, 2, 3, 4, 6, 8, 12)
_STEPS = 60
_LEAST_GAIN = 0.005
"""The held-out nats a draw by which a larger mixture must be better."""
_SHRINKAGE = 0.02
"""Each component counts one more draw with this share of the whole covariance, which keeps it from collapsing."""

Components = tuple[Array, Array, Array]


def _log_parts(points: Array, components: Components) -> Array:
    each = (
        np.log(share) + multivariate_normal(mean, spread).logpdf(points)
        for share, mean, spread in zip(*components, strict=True)
    )
    return np.array(list(each))


def _fit(points: Array, size: int) -> Components:
    """For whitened points. The components start as the cells around some random ones of them."""
    seeds = np.random.default_rng(size).choice(points, size, replace=False)
    shares = np.eye(size)[np.square(points[:, None] - seeds).sum(2).argmin(1)].T
    for _ in range(_STEPS if size > 1 else 1):
        counts = shares.sum(1) + 1e-9
        offsets = points - (means := shares @ points / counts[:, None])[:, None]
        scatter = (offsets * shares[..., None]).mT @ offsets + _SHRINKAGE * np.eye(points.shape[1])
        components = counts / counts.sum(), means, scatter / (counts[:, None, None] + 1)
        parts = _log_parts(points, components)
        shares = np.exp(parts - logsumexp(parts, axis=0))
    return components


def fit_prior(draws: Array, bounds: Array, names: tuple[str, ...]) -> JointPrior:
    """For draws (count, size) in the order of their chains. The later half chooses the number of components."""
    free = np.column_stack(
        [as_array(unbound(as_tensor(own), *ends)[0]) for own, ends in zip(draws.T, bounds, strict=True)]
    )
    centre, sds = free.mean(0), free.std(0)
    if not sds.all():
        raise InputError(f"The draws of {listing(names)} do not all vary, so they make no prior. Run to convergence.")
    root = sds[:, None] * np.linalg.cholesky(np.atleast_2d(np.corrcoef(free.T)) + 1e-14 * np.eye(len(sds)))
    points = np.linalg.solve(root, (free - centre).T).T
    first, second = np.array_split(points, 2)
    sizes = [size for size in _SIZES if size <= max(len(first) // 50, 1)]
    scores = np.array([logsumexp(_log_parts(second, _fit(first, size)), axis=0).mean() for size in sizes])
    weights, means, covariances = _fit(points, sizes[int(np.argmax(scores > scores.max() - _LEAST_GAIN))])
    return JointPrior(bounds, weights, centre + means @ root.T, root @ covariances @ root.T, names)


def misfit(prior: JointPrior, draws: Array) -> float:
    """How often a draw's nearest neighbour tells whether it is the posterior's or the prior's, less the half that
    chance gives.

    Neighbours come from the other half of the chains, so that autocorrelation does not count.
    """
    halves = [np.unique(own, axis=0) for own in np.array_split(draws, 2)]
    generator = np.random.default_rng(0)
    real = [ndtri(prior.levels(own).clip(1e-12, 1 - 1e-12)) for own in halves]
    known, asked = (np.vstack([own, generator.standard_normal(own.shape)]) for own in real)
    right = (KDTree(known).query(asked)[1] < len(real[0])) == (np.arange(len(asked)) < len(real[1]))
    return float(right.mean() - 0.5)
