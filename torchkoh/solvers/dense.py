"""Any Gaussian covariance, by its Cholesky factor."""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import LOG_TWO_PI, Array, as_tensor
from torchkoh.gp.algebra import FAR, add, add_diagonal, factorise, sample_gaussian, solve_lower
from torchkoh.gp.field import Sites
from torchkoh.observations.model import NoiseValues, ObservationModel
from torchkoh.simulators.base import Cost
from torchkoh.solvers.base import Cavities, Conditional, Fields, Solution, Solver, residuals_of
from torchkoh.solvers.layout import Layout


class DenseSolver(Solver):
    """It takes the fields' covariances at the sites, and noise that is independent, correlated in time or known."""

    def __init__(self, layout: Layout, observation: ObservationModel, groups: Array) -> None:
        self.layout, self.rank = layout, len(layout.sites.inputs)
        known, device, self._gaps = observation.covariance, layout.measured.device, None
        self._known = None if known is None else as_tensor(known[None, None], device)
        if observation.times is not None:
            times, members = (layout.of_cells(own[:, None])[0] for own in (observation.times, groups))
            outputs = np.broadcast_arrays(*layout.places)[0][0]
            self._gaps = as_tensor(np.abs(times[:, None] - times), device)
            self._related = as_tensor((members[:, None] == members) & (outputs[:, None] == outputs), device)

    @cached_property
    def _known_factor(self) -> tuple[Tensor, Tensor]:
        assert self._known is not None
        return factorise(self._known)

    def factorised(self, covariances: list[Tensor], noise: NoiseValues) -> tuple[Tensor, Tensor]:
        """The factor and half the log determinant of their sum with the noise. They may be overwritten."""
        layout, diagonal = self.layout, noise.extra
        if self._known is not None:
            if not covariances and diagonal is None:
                return self._known_factor
            covariances = [*covariances, self._known if covariances else self._known.clone()]
        elif self._gaps is not None and noise.length is not None:
            sds = layout.row_noise(noise.sd, noise.multipliers).sqrt()
            correlation = (self._gaps / -layout.by_value(noise.length)[..., None]).clamp_min(-FAR).exp() * self._related
            covariances = [*covariances, correlation * (sds[..., None] * sds[..., None, :])]
        else:
            white = (
                layout.site_noise(noise.sd)
                if noise.multipliers is None
                else layout.row_noise(noise.sd, noise.multipliers)
            )
            diagonal = white if diagonal is None else white + diagonal
        total = reduce(add, covariances)
        return factorise(total if diagonal is None else add_diagonal(total, diagonal), overwrite=True)

    def solve(self, table: Tensor | None, fields: Fields, noise: NoiseValues) -> Solution:
        return _DenseSolution(self, table, fields, noise)

    def cavities(self, table: Tensor | None, fields: Fields, noise: NoiseValues, cells: Tensor) -> Cavities:
        """The other values are conditioned on once, which leaves a matrix over these alone."""
        solution = _DenseSolution(self, table, fields, noise)
        columns = torch.eye(solution.factor.shape[-1], dtype=torch.float64, device=cells.device)[:, cells]
        inverse, identity = solve_lower(solution.factor, columns[None, None]), columns[cells][None, None]
        root = solve_lower(factorise(inverse.mT @ inverse)[0], identity)
        covariance = root.mT @ root
        gaps = covariance @ (inverse.mT @ solution.whitened)

        def given_the_others(shifts: Tensor, extra: Tensor) -> tuple[Tensor, Tensor]:
            inverse = solve_lower(factorise(covariance + extra[:, None].diag_embed(), overwrite=True)[0], identity)
            variances = inverse.square().sum(-2)[:, 0].reciprocal()
            pull = (inverse.mT @ (inverse @ (gaps + shifts[:, None, :, None])))[:, 0, :, 0]
            return shifts - pull * variances, variances - extra

        return given_the_others

    def cost(self, matrices: int) -> Cost:
        values, sites = self.layout.measured.numel(), self.rank
        cost = Cost(values + matrices * sites**2, matrices * sites**3 / 3)
        if self.layout.sites.cells is None:
            return cost
        return cost + Cost(bool(matrices) * values**2, values**2 * (values / 3 if matrices else 1))


class _DenseSolution(Solution):
    def __init__(self, solver: DenseSolver, table: Tensor | None, fields: Fields, noise: NoiseValues) -> None:
        self.layout, self.fields, self._noise_sd = solver.layout, fields, noise.sd
        self.projections = {name: field.project(self.layout.sites) for name, field in fields.items()}
        layout = self.layout
        self._measured, self.residuals = residuals_of(
            layout, table, noise, (own.mean for own in self.projections.values())
        )
        self._means, log_scatter = layout.merge(self.residuals, noise.sd)
        self.factor, half_log_determinant = solver.factorised(self._covariances(), noise)
        self.whitened = solve_lower(self.factor, self._means[..., None])
        misfit = self.whitened.square().sum((-2, -1)) + self._means.shape[-1] * LOG_TWO_PI
        self.log_density = (-0.5 * misfit - half_log_determinant).sum(1) + log_scatter

    def _covariances(self) -> list[Tensor]:
        return [self.fields[name].covariance(part, part) for name, part in self.projections.items()]

    def condition(self, names: Sequence[str], inputs: Tensor) -> Conditional:
        return _DenseConditional(self, names, inputs)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """See Rasmussen and Williams (2006), equation 5.12."""
        layout, identity = self.layout, torch.eye(self.factor.shape[-1], dtype=torch.float64, device=self.factor.device)
        inverse = solve_lower(self.factor, identity[None, None])
        diagonal, pull = inverse.square().sum(-2), torch.einsum("...ij,...i->...j", inverse, self.whitened[..., 0])
        if layout.member is not None:
            # The rows' precision is that of their scatter about a site's mean, plus that of the mean.
            precision = 1 / layout.row_noise(self._noise_sd)
            share = precision * layout.from_sites(layout.site_noise(self._noise_sd))
            diagonal = (1 - share) * precision + share.square() * layout.from_sites(diagonal)
            pull = (self.residuals - layout.from_sites(self._means)) * precision + share * layout.from_sites(pull)
        return self._measured - pull / diagonal, diagonal.rsqrt()

    def draw_fields(self, generator: np.random.Generator) -> Tensor | float:
        if not self.fields or not self._means.numel():
            return 0.0
        covariance = reduce(torch.add, self._covariances())
        return self.layout.from_sites(sample_gaussian(torch.zeros_like(self._means), covariance, generator))


class _DenseConditional(Conditional):
    def __init__(self, solution: _DenseSolution, names: Sequence[str], inputs: Tensor) -> None:
        self._solution, self._count, sites = solution, len(inputs), solution.layout.sites_at(inputs)
        self._fields = fields = {name: solution.fields[name] for name in names}
        self._new = new = {name: field.project(sites) for name, field in fields.items()}
        self._cross = {name: field.covariance(solution.projections[name], new[name]) for name, field in fields.items()}
        self._gain = solve_lower(solution.factor, reduce(torch.add, self._cross.values()))
        priors = (sites.arrange(part.mean) for part in new.values() if part.mean is not None)
        self._mean = sum(priors, (solution.whitened.mT @ self._gain)[..., 0, :])
        self.mean = self._by_output(self._mean)

    def _by_output(self, values: Tensor) -> Tensor:
        return values.reshape(len(values), -1, self._count)

    def variance(self) -> Tensor:
        priors = (field.variance(self._new[name]) for name, field in self._fields.items())
        return self._by_output(sum(priors, -self._gain.square().sum(-2)).clamp_min(0))

    def covariance(self) -> Tensor:
        priors = (field.covariance(self._new[name], self._new[name]) for name, field in self._fields.items())
        return sum(priors, -self._gain.mT @ self._gain)

    def draw(self, count: int, generator: np.random.Generator) -> Tensor:
        return self._by_output(sample_gaussian(self._mean.expand(count, -1, -1), self.covariance(), generator))

    def field_errors(self) -> dict[str, Tensor]:
        """For each field, the variance of its new value less the prediction's weights times its measured values."""
        weights, errors = torch.linalg.solve_triangular(self._solution.factor.mT, self._gain, upper=True), {}
        for name, field in self._fields.items():
            known = self._solution.projections[name]
            rest = (weights * (field.covariance(known, known) @ weights - 2 * self._cross[name])).sum(-2)
            errors[name] = self._by_output(field.variance(self._new[name]) + rest)
        return errors


class Unconditioned(Conditional):
    """The fields as they are before any measurement, at sites that hold every output."""

    def __init__(self, fields: Fields, sites: Sites) -> None:
        self._parts = [(field, field.project(sites)) for field in fields.values()]
        self._count, means = (
            len(sites.inputs),
            (sites.arrange(own.mean) for _, own in self._parts if own.mean is not None),
        )
        self._variances = {name: field.variance(own) for name, (field, own) in zip(fields, self._parts, strict=True)}
        self._variance = reduce(torch.add, self._variances.values())
        self._mean = sum(means, torch.zeros_like(self._variance))
        self.mean = self._mean.reshape(len(self._mean), -1, self._count)

    def variance(self) -> Tensor:
        return self._variance.reshape(len(self._variance), -1, self._count).clamp_min(0)

    def covariance(self) -> Tensor:
        return reduce(torch.add, (field.covariance(own, own) for field, own in self._parts))

    def draw(self, count: int, generator: np.random.Generator) -> Tensor:
        return sample_gaussian(self._mean.expand(count, -1, -1), self.covariance(), generator).reshape(
            count, -1, self._count
        )

    def field_errors(self) -> dict[str, Tensor]:
        return {name: own.reshape(len(own), -1, self._count) for name, own in self._variances.items()}
