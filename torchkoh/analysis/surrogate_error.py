"""The surrogate's error beside the rest of the measurements' covariance, at some of the measured values."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_index, as_tensor
from torchkoh.gp.field import Sites
from torchkoh.inference.fit import Fit

_WORKING_NUMBERS = 2**21
_WIDENING_VALUES, _WIDENING_GROUPS, _WIDENING_DRAWS = 400, 20, 12
"""The most measured values, groups with parameters of their own, and posterior draws, from which widening is found."""
_STEP = 0.01
"""That of a central difference, in posterior sds."""


def central(draws: Array) -> Array:
    """The draw whose ranks are nearest the middle, (1, unknowns)."""
    ranks = draws.argsort(0).argsort(0) - (len(draws) - 1) / 2
    return draws[np.square(ranks).sum(1).argmin(), None]


def spaced(items: Array, most: int) -> Array:
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


class Comparison:
    """The surrogate against at most so many measured values of some groups. Censored values are passed over.

    Attributes:
        draw: A central one, (1, unknowns), at whose hyperparameters the noise and the discrepancy are taken.
        share: That of those groups' values which are compared.
    """

    def __init__(self, fit: Fit, most: int, groups: Array | None = None) -> None:
        posterior, problem, device = fit.posterior, fit.posterior.problem, fit.posterior.device
        assert posterior.emulator is not None
        dataset, self.emulator, self.draw = problem.dataset, posterior.emulator, central(fit.thinned(500))
        wanted = np.ones(dataset.count, bool) if groups is None else np.isin(dataset.members[dataset.cells[1]], groups)
        if dataset.sides is not None and (exact := wanted & (dataset.sides.T[dataset.cells] == 0)).any():
            wanted = exact
        places = spaced(np.flatnonzero(wanted), most)
        self.share, outputs = len(places) / wanted.sum(), dataset.cells[0][places]
        rows, columns = np.unique(dataset.cells[1][places], return_inverse=True)
        self.sites = Sites(
            as_tensor(problem.sites[rows], device), cells=(as_index(outputs, device), as_index(columns, device))
        )
        self.measured, values = as_tensor(dataset.values[places], device), as_tensor(self.draw, device)
        observation = replace(problem.observation, family="normal")
        if observation.covariance is not None:
            self.noise = as_tensor(observation.covariance[np.ix_(places, places)], device)
        else:
            fixed, signal = (
                as_tensor(own[rows].T[None], device) for own in (posterior.noise_scales(self.draw), dataset.outputs)
            )
            sds = self.sites.arrange(observation.scales(fixed, signal.nan_to_num()))[0, 0]
            self.noise = (sds.square() + 1e-12 * sds.square().max()).diag()
            if (drift := posterior.drift(values, as_tensor(problem.points[rows[columns]], device))) is not None:
                lengths = drift.length[0].expand(len(dataset.present))[outputs]
                alike = (drift.groups[:, None] == drift.groups) & as_index(outputs[:, None] == outputs, device).bool()
                decay = (-(drift.times[:, None] - drift.times).abs() / lengths).exp() * alike
                self.noise = self.noise + (1 - 1e-6) * decay.fill_diagonal_(0) * sds[:, None] * sds
        self.bias = torch.zeros_like(self.noise)
        if (field := posterior.likelihood.fields(values).get("discrepancy")) is not None:
            projection = field.project(self.sites)
            self.bias = field.covariance(projection, projection)[0, 0]

    def means(self, values: Array) -> Tensor:
        """The surrogate's, (batch, compared), at values of the unknowns."""
        mean = self.emulator.field(as_tensor(values, self.measured.device)).project(self.sites).mean
        assert mean is not None
        return self.sites.arrange(mean)[:, 0]

    def moments(self, values: Array) -> tuple[Tensor, Tensor]:
        """Its means and its covariances."""
        field = self.emulator.field(as_tensor(values, self.measured.device))
        projection = field.project(self.sites)
        assert projection.mean is not None
        return self.sites.arrange(projection.mean)[:, 0], field.covariance(projection, projection)[:, 0]

    def at_sets(self, sets: Array) -> list[Array]:
        """The central draw with these sets of the parameters that vary in the runs, for every group, in batches."""
        values, columns = self.draw.repeat(len(sets), 0), np.atleast_2d(self.emulator.parameters.columns)
        for own in columns:
            values[:, own[own >= 0]] = sets[:, own >= 0]
        size = len(self.measured) * (len(self.measured) + self.emulator.rank) + self.emulator.rank**2 * (
            self.emulator.frozen is None
        )
        return np.array_split(values, min(len(values), len(values) * size // _WORKING_NUMBERS + 1))

    def misfits(self, sets: Array, inflation: float) -> Array:
        """The squared Mahalanobis distance of the measurements, with the surrogate's variance inflated."""
        parts = []
        for means, errors in map(self.moments, self.at_sets(sets)):
            factor, failure = torch.linalg.cholesky_ex(inflation * errors + self.noise + self.bias)
            whitened = torch.linalg.solve_triangular(factor, (self.measured - means)[..., None], upper=False)
            # What cannot be computed is not ruled out.
            parts.append(as_array(whitened.square().sum((1, 2)).where(failure == 0, 0.0).nan_to_num()))
        return np.concatenate(parts)

    def errors(self, sets: Array) -> Array:
        """The expected square of the surrogate's error, in the metric of the noise and the discrepancy."""
        precision = torch.linalg.inv(self.noise + self.bias)
        return np.concatenate([as_array((self.moments(own)[1] * precision).sum((1, 2))) for own in self.at_sets(sets)])


@torch.no_grad()
def widening(fit: Fit, inflation: float) -> pd.Series:
    """For each parameter, its sd over that under an exact model, by linearising the surrogate at some draws.

    For one that differs between groups it is the largest. The surrogate's variance is first multiplied by `inflation`.
    """
    problem = fit.posterior.problem
    groups = spaced(np.arange(len(problem.dataset.labels)), _WIDENING_GROUPS) if problem.model._varying else None
    if groups is not None and not np.isin(problem.dataset.members[problem.dataset.cells[1]], groups).any():
        groups = None
    compared, draws = Comparison(fit, _WIDENING_VALUES, groups), fit.thinned(_WIDENING_DRAWS)
    table = np.atleast_2d(compared.emulator.parameters.columns)[slice(None) if groups is None else groups]
    if not len(columns := np.unique(table[table >= 0])):
        return pd.Series(dtype=float)
    priors, device = list(fit.posterior.space.priors.values()), fit.posterior.device
    ranges = np.array([np.ptp(priors[own].quantile([0.16, 0.84])) / 2 for own in columns])
    sizes = np.minimum(fit.flat[:, columns].std(0) + 1e-9 * ranges, ranges)
    steps = np.zeros((len(columns), len(fit.names)))
    steps[np.arange(len(columns)), columns] = _STEP * sizes
    # Values that are left out would have averaged independent noise away, but not the surrogate's smooth error.
    rest = compared.noise * (compared.share if problem.observation.independent else 1) + compared.bias
    prior, ratios = as_tensor(np.diag((sizes / ranges) ** 2), device), []
    for draw in draws:
        slopes = torch.sub(*compared.means(np.vstack([draw + steps, draw - steps])).chunk(2)) / (2 * _STEP)
        wide, exact = (
            torch.linalg.inv_ex(slopes @ torch.linalg.solve_ex(own, slopes.T)[0] + prior)[0].diagonal()
            for own in (rest + inflation * compared.moments(draw[None])[1][0], rest)
        )
        ratios.append(as_array((wide / exact).nan_to_num(1.0).clamp_min(1).log()))
    factors = dict(zip(columns, np.exp(np.mean(ratios, 0) / 2), strict=True))
    named = zip(compared.emulator.problem.runs.varied, table.T, strict=True)
    return pd.Series({name: max(map(factors.__getitem__, own)) for name, own in named if own[0] >= 0})
