"""Independent answers by quadrature, and comparisons in Monte Carlo standard errors."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp

LIMIT = 4.5
"""Standard errors. A right answer exceeds this once in 150,000 comparisons."""


def most_by_chance(trials, rate):
    """The count of events that is exceeded at most once in 1,000 times, if each trial has this rate."""
    return int(stats.binom.isf(1e-3, trials, rate))


def quadrature(log_density, **axes):
    """Return the log of the integral over a grid of midpoints, and the mean and sd of each axis."""
    grids = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    heights = log_density(**grids)
    weights = np.exp(heights - logsumexp(heights))
    means = {name: (weights * grid).sum() for name, grid in grids.items()}
    moments = {
        name: (means[name], np.sqrt((weights * (grid - means[name]) ** 2).sum())) for name, grid in grids.items()
    }
    return logsumexp(heights) + sum(np.log(axis[1] - axis[0]) for axis in axes.values()), moments


def midpoints(low, high, count=400):
    return low + (np.arange(count) + 0.5) * (high - low) / count


def errors(result, moments):
    """The largest error of a mean or an sd, in standard errors."""
    found, summary = [], result._fit.diagnostics
    for name, (mean, sd) in moments.items():
        draws, index = result.samples[name], result.names.index(name)
        size = min(summary.ess_bulk[index], summary.ess_tail[index])
        kurtosis = np.mean((draws - draws.mean()) ** 4) / draws.var() ** 2
        found += [abs(draws.mean() - mean) / sd, abs(draws.std() / sd - 1) / np.sqrt(max(kurtosis - 1, 0.5) / 4)]
        found[-2:] = [error * np.sqrt(size) for error in found[-2:]]
    return max(found)
