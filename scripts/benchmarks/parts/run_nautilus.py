"""nautilus, which needs no gradients, on a vectorised NumPy likelihood."""

import numpy as np
from nautilus import Sampler
from scipy import special

from parts.cases import ESS, MOST_SECONDS, RegressionCase

PACKAGES = ("nautilus-sampler", "scikit-learn", "numpy")
LIVE_POINTS, PROCESSES, RESAMPLED = 1000, 2, 100_000
QUANTILES = {
    "Uniform": lambda share, low, high: low + (high - low) * share,
    "Normal": lambda share, mean, sd: mean + sd * special.ndtri(share),
    "Gamma": lambda share, shape, rate: special.gammaincinv(shape, share) / rate,
}


def gravity_likelihood(case):
    """Type A or C. The residuals border the covariance, so that one batched factorisation also whitens them."""
    h, t = case.table("experiments").T
    rows, squares = len(t), (h[:, None] - h) ** 2
    constant, diagonal = -0.5 * rows * np.log(2 * np.pi), np.arange(rows)

    def log_likelihood(points):
        residuals, noise = t - case.function(h, points[:, :1])[0], points[:, -1]
        misfit = (residuals**2).sum(1) / noise**2
        if case.type == "A":
            return constant - 0.5 * misfit - rows * np.log(noise)
        length, sd = points[:, 1, None, None], points[:, 2, None, None]
        bordered = np.zeros((len(points), rows + 1, rows + 1))
        bordered[:, :-1, :-1] = sd**2 * np.exp(squares * (-0.5 / length**2))
        bordered[:, diagonal, diagonal] += noise[:, None] ** 2
        bordered[:, -1, :-1], bordered[:, -1, -1] = residuals, 2 * misfit + 1
        factor = np.linalg.cholesky(bordered)
        return constant - 0.5 * (factor[:, -1, :-1] ** 2).sum(1) - np.log(factor[:, diagonal, diagonal]).sum(1)

    return log_likelihood


def sample(case, job):
    log_likelihood = case.regression.log_likelihood if isinstance(case, RegressionCase) else gravity_likelihood(case)

    def from_cube(shares):
        priors = enumerate(case.priors.values())
        return np.stack([QUANTILES[family](shares[..., index], *rest) for index, (family, *rest) in priors], axis=-1)

    def examine():
        known = case.known_likelihoods()
        points = np.array([[at[name] for name in case.priors] for at, _ in known])
        return {
            "density_gap": float(abs(log_likelihood(points) - [value for _, value in known]).max()),
            "own_verdict": bool(finished),
            "evaluations": int(sampler.n_like),
            "weighted_ess": float(1 / (weights @ weights)),
        }

    size = {"n_live": 100, "n_networks": 1} if job.quick else {"n_live": LIVE_POINTS}
    sampler = Sampler(
        from_cube, log_likelihood, len(case.priors), vectorized=True, pool=(None, PROCESSES), seed=job.seed, **size
    )
    finished = sampler.run(
        n_eff=400 if job.quick else ESS, discard_exploration=True, timeout=3 if job.quick else MOST_SECONDS
    )
    points, log_weights, _ = sampler.posterior()
    weights = special.softmax(log_weights)
    return np.random.default_rng(job.seed).choice(points, (1, RESAMPLED), p=weights), examine
