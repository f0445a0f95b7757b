"""Exact posteriors, by closed forms and quadrature. Nothing here uses torchkoh.

Each has `means` and `sds` as arrays, `log_evidence`, and `draw(generator, count)`. That gives nearly exact draws and
their own log density, with which hard_verify.py checks the answers against the calibration.
"""

from types import SimpleNamespace

import numpy as np
from scipy import stats
from scipy.special import gammaln, logsumexp

LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


def choose(generator, weights, count):
    return generator.choice(len(weights), count, p=weights)


class Line:
    """A density of one number, by the midpoint rule between `edges`. It need not be normalised."""

    def __init__(self, log_density, edges):
        self.edges, self.widths, self.nodes = edges, np.diff(edges), (edges[1:] + edges[:-1]) / 2
        logs = log_density(self.nodes) + np.log(self.widths)
        self.log_mass = logsumexp(logs)
        self.weights = np.exp(logs - self.log_mass)
        self.mean = self.weights @ self.nodes
        self.sd = np.sqrt(self.weights @ (self.nodes - self.mean) ** 2)

    def below(self, value):
        return np.interp(value, self.edges, np.append(0, self.weights.cumsum()))

    def quantile(self, share):
        return np.interp(share, np.append(0, self.weights.cumsum()), self.edges)

    def draw(self, generator, count):
        cells = choose(generator, self.weights, count)
        values = self.edges[cells] + self.widths[cells] * generator.random(count)
        return values, np.log(self.weights[cells] / self.widths[cells])


def regress(design, target, prior_sd):
    """Batches of x ~ N(0, prior_sd) with target ~ N(design x, 1): means, covariances and log evidences."""
    rows, size = design.shape[-2:]
    precision = design.swapaxes(1, 2) @ design + np.eye(size) / prior_sd**2
    covariance = np.linalg.inv(precision)
    mean = np.einsum("gij,gj->gi", covariance, np.einsum("gmi,gm->gi", design, target))
    misfit = ((np.einsum("gmi,gi->gm", design, mean) - target) ** 2).sum(1) + (mean**2).sum(1) / prior_sd**2
    volume = -0.5 * np.linalg.slogdet(precision)[1] - size * np.log(prior_sd)
    return mean, covariance, volume - 0.5 * misfit - rows * LOG_ROOT_2PI


def mixture_moments(weights, means, variances):
    mean = weights @ means
    return mean, np.sqrt(weights @ (variances + (means - mean) ** 2))


class Mixture:
    """A normal prior about zero, times a likelihood that is a weighted sum of linear regressions."""

    def __init__(self, log_weights, designs, targets, prior_sd):
        self.centres, self.covariances, logs = regress(designs, targets, prior_sd)
        self.log_evidence = logsumexp(logs + log_weights)
        self.weights = np.exp(logs + log_weights - self.log_evidence)
        self.variances = self.covariances.diagonal(axis1=1, axis2=2)
        self.means, self.sds = mixture_moments(self.weights, self.centres, self.variances)

    def below(self, index, value):
        return self.weights @ stats.norm.cdf(value, self.centres[:, index], self.variances[:, index] ** 0.5)

    def draw(self, generator, count):
        parts = [stats.multivariate_normal(*pair) for pair in zip(self.centres, self.covariances, strict=True)]
        sizes = generator.multinomial(count, self.weights)
        points = np.vstack([part.rvs(size, generator) for part, size in zip(parts, sizes, strict=True)])
        return points, logsumexp([part.logpdf(points) for part in parts], 0, self.weights[:, None])


class LinearGivenOne:
    """A linear regression once one unknown, t, is fixed. `system(t)` gives its designs and targets.

    `log_factor(t)` is the prior of t and any part of the likelihood that depends on t alone. `place` is its column.
    """

    def __init__(self, system, log_factor, edges, prior_sd, place=0):
        self.system, self.prior_sd, self.place = system, prior_sd, place
        self.centres, covariances, logs = regress(*system((edges[1:] + edges[:-1]) / 2), prior_sd)
        self.line = Line(lambda t: logs + log_factor(t), edges)
        self.log_evidence, self.variances = self.line.log_mass, covariances.diagonal(axis1=1, axis2=2)
        means, sds = mixture_moments(self.line.weights, self.centres, self.variances)
        self.means, self.sds = np.insert(means, place, self.line.mean), np.insert(sds, place, self.line.sd)

    def below(self, index, value):
        if index == self.place:
            return self.line.below(value)
        index -= index > self.place
        return self.line.weights @ stats.norm.cdf(value, self.centres[:, index], self.variances[:, index] ** 0.5)

    def draw(self, generator, count):
        t, log_density = self.line.draw(generator, count)
        centres, covariances, _ = regress(*self.system(t), self.prior_sd)
        roots, scores = np.linalg.cholesky(covariances), generator.normal(size=centres.shape)
        log_density += (stats.norm.logpdf(scores) - np.log(roots.diagonal(axis1=1, axis2=2))).sum(1)
        return np.insert(centres + np.einsum("gij,gj->gi", roots, scores), self.place, t, axis=1), log_density


def independent(parts):
    """The product of posteriors, or of lines."""

    def draw(generator, count):
        points, logs = zip(*(part.draw(generator, count) for part in parts), strict=True)
        return np.column_stack(points), sum(logs)

    facts = [(p.mean, p.sd, p.log_mass) if isinstance(p, Line) else (p.means, p.sds, p.log_evidence) for p in parts]
    means, sds, logs = zip(*facts, strict=True)
    return SimpleNamespace(means=np.hstack(means), sds=np.hstack(sds), log_evidence=sum(logs), draw=draw)


def mixed(lines, matrix, log_prior):
    """The posterior of x under a flat prior, where the entries of `matrix @ x` are independent with these lines."""
    scores, inverse, log_volume = independent(lines), np.linalg.inv(matrix), np.linalg.slogdet(matrix)[1]

    def draw(generator, count):
        points, log_density = scores.draw(generator, count)
        return points @ inverse.T, log_density + log_volume

    means, sds = inverse @ scores.means, np.sqrt(inverse**2 @ scores.sds**2)
    return SimpleNamespace(means=means, sds=sds, log_evidence=scores.log_evidence - log_volume + log_prior, draw=draw)


def spherical(log_density, size, edges):
    """A density that depends only on the distance from the origin."""
    log_area = np.log(2) + size / 2 * np.log(np.pi) - gammaln(size / 2)
    line = Line(lambda r: log_density(r) + log_area + (size - 1) * np.log(r), edges)

    def draw(generator, count):
        (radii, logs), directions = line.draw(generator, count), generator.normal(size=(count, size))
        points = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
        return points, logs - log_area - (size - 1) * np.log(radii)

    sds = np.full(size, np.hypot(line.mean, line.sd) / size**0.5)
    return SimpleNamespace(means=np.zeros(size), sds=sds, log_evidence=line.log_mass, draw=draw, radius=line)


def markov(log_link, size, edges):
    """A density that is the product of one link between each pair of neighbours, on an even grid."""
    nodes, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    link, behind, ahead = np.exp(log_link(nodes[:, None], nodes)) * width, [np.ones(len(nodes))], [np.ones(len(nodes))]
    for _ in range(size - 1):
        behind.append(behind[-1] @ link)
        ahead.insert(0, link @ ahead[0])
    lines = [Line(lambda _, a=a, b=b: np.log(a * b + 1e-300), edges) for a, b in zip(behind, ahead, strict=True)]

    def draw(generator, count):
        cells = [choose(generator, lines[0].weights, count)]
        log_density = np.log(lines[0].weights[cells[0]]) - size * np.log(width)
        for rest in ahead[1:]:
            steps = link[cells[-1]] * rest
            steps /= steps.sum(1, keepdims=True)
            cells.append((steps.cumsum(1) < generator.random((count, 1))).sum(1))
            log_density += np.log(steps[np.arange(count), cells[-1]])
        return edges[np.transpose(cells)] + width * generator.random((count, size)), log_density

    means, sds = np.array([(line.mean, line.sd) for line in lines]).T
    return SimpleNamespace(means=means, sds=sds, log_evidence=lines[0].log_mass, draw=draw, lines=lines)


def on_grid(logs, nodes):
    """A smooth density from its logarithm on a cube of evenly spaced nodes."""
    width, weights = nodes[1] - nodes[0], np.exp(logs - logsumexp(logs)).ravel()
    points = nodes[np.indices(logs.shape).reshape(logs.ndim, -1).T]

    def draw(generator, count):
        cells = choose(generator, weights, count)
        jitter = generator.uniform(-width / 2, width / 2, (count, logs.ndim))
        return points[cells] + jitter, np.log(weights[cells] / width**logs.ndim)

    means, sds = mixture_moments(weights, points, 0)
    return SimpleNamespace(means=means, sds=sds, log_evidence=logsumexp(logs) + logs.ndim * np.log(width), draw=draw)
