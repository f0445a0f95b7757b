"""A covariance that is low rank plus noise, as that of a curve, by the Woodbury identity."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import LOG_TWO_PI, as_array, as_index, as_tensor
from torchkoh.findings import Finding
from torchkoh.gp.algebra import add_diagonal, factorise, solve_lower, standard_normal
from torchkoh.gp.basis.field import BasisField, BasisFunctions
from torchkoh.gp.field import Field, Projection, Sites
from torchkoh.numerics import Numerics
from torchkoh.observations.model import NoiseValues, ObservationModel
from torchkoh.simulators.base import Cost
from torchkoh.solvers.base import Conditional, Fields, Solution, Solver
from torchkoh.solvers.knots import choose_knots, coarse_knots, missed_variance
from torchkoh.solvers.layout import StackedLayout


class LowRankSolver(Solver):
    """Each output's values, divided by their noise factors, on orthonormal axes that span the knots and the basis.

    Outputs with fewer values than the longest are padded with zeros, which `freedom` takes out again.

    Attributes:
        knots: Where the discrepancy is computed; None if there is none.
        spreading: From the knots to the distinct measured inputs, (sites, knots).
        padded: Indices (output, place) of each measured value among the padded ones.
        row_sds: The fixed factor of each value's noise sd, (values,).
        white: The basis's white variance, (outputs,), where it is not already in `row_sds`.
        axes: (outputs, places, reduced).
        knot_rows: The knots on the first axes, (outputs, head, knots). They have no part in the others.
        basis_rows: The basis on the axes, (outputs, reduced, rank).
        reduced, outside: The values less the mean curve: on the axes, and what those leave (outputs, places).
        freedom: The number of each output's values less that of the axes.
    """

    least_batch = 64

    def __init__(
        self,
        layout: StackedLayout,
        observation: ObservationModel,
        functions: BasisFunctions,
        numerics: Numerics,
        *,
        discrepancy: bool,
    ) -> None:
        assert layout.sites.cells is not None
        self.layout, (outputs, sites), device = layout, layout.sites.cells, functions.device
        counts, self._exact_sites = (
            np.bincount(layout.places[0][0], minlength=len(layout.outputs)),
            numerics.exact_sites,
        )
        self.padded = outputs, as_index(np.concatenate([np.arange(count) for count in counts]), device)
        self._shape = (len(counts), int(counts.max()))
        # An sd from a column is never scaled, so the white variance can join it. Other outputs have factors of 1.
        by_column = as_tensor([isinstance(sd, str) for sd in observation.sds], device)
        white = functions.white.reshape(-1)
        self.row_sds = (layout.factors[0, 0] + (white * by_column)[outputs]).sqrt()
        self.white = white * (1 - by_column)
        mean, basis = functions.at(layout.sites)
        self.knots, self.spreading = None, layout.measured.new_zeros((len(layout.sites.inputs), 0))
        if discrepancy:
            knots, spreading = choose_knots(as_array(layout.sites.inputs), numerics.exact_sites, numerics.curve_knots)
            self.knots, self.spreading = Sites(as_tensor(knots, device), lasting=True), as_tensor(spreading, device)
        count = self.spreading.shape[1]
        self.rank = count + len(basis)
        if 0 < count < len(self.spreading):
            self.approximation = f"the discrepancy is interpolated between {count} knots (low rank)"
        self.axes, rows = torch.linalg.qr(self._pad(torch.cat([self.spreading[sites], basis[:, outputs, sites].T], 1)))
        self.knot_rows, self.basis_rows = rows[:, :count, :count].contiguous(), rows[..., count:].contiguous()
        centred = self._pad((layout.measured[0, 0] - mean[outputs, sites])[:, None])
        self.reduced = (self.axes.mT @ centred)[..., 0]
        self.outside = (centred - self.axes @ self.reduced[..., None])[..., 0]
        self.scatter = self.outside.square().sum(1)
        self.freedom = as_tensor(counts - self.axes.shape[-1], device)
        self.log_row_sds = self.row_sds.log().sum()

    def _pad(self, columns: Tensor) -> Tensor:
        padded = columns.new_zeros((*self._shape, columns.shape[1]))
        padded[self.padded] = columns / self.row_sds[:, None]
        return padded

    def solve(self, table: Tensor | None, fields: Fields, noise: NoiseValues) -> Solution:
        return Woodbury(self, cast(BasisField, fields["model"]), fields.get("discrepancy"), noise.sd)

    def cost(self, matrices: int) -> Cost:
        (outputs, reduced, rank), (head, knots) = self.basis_rows.shape, self.knot_rows.shape[1:]
        numbers = self.layout.measured.numel() + rank**2 + outputs * (reduced * rank + 2 * knots**2)
        return Cost(numbers, rank**3 / 3 + outputs * (2 * reduced * rank**2 + 5 * head * knots**2))

    def draws_through_covariance(self, names: Sequence[str]) -> bool:
        return "discrepancy" in names

    def check(self, fields: Callable[[], Fields], noise_sd: Tensor) -> list[Finding]:
        if self.knots is None or self.approximation is None:
            return []
        missed, outputs = (
            missed_variance(fields()["discrepancy"], self.knots, self.layout.sites.inputs, self.spreading),
            self.padded[0],
        )
        noise = (noise_sd.square().mean(0) + self.white)[outputs] * self.row_sds.square()
        shares = torch.bincount(outputs, missed.expand(len(self.white))[outputs] / noise) / torch.bincount(
            outputs
        ).clamp_min(1)
        return coarse_knots("discrepancy", len(self.knots.inputs), float(shares.max()), self._exact_sites)


class Woodbury(Solution):
    """The measurements on the solver's axes, solved first against discrepancy and noise and then against the basis.

    Attributes:
        at_knots: The discrepancy's projection, if there is one.
        noise: The variance on each axis, (batch, outputs).
        loadings: The basis times its coefficients' sds, whitened, (batch, outputs, reduced, rank).
        factor: The Cholesky factor of the standardised coefficients' precision, (batch, rank, rank).
        coefficients: Their mean given the measurements, (batch, rank, 1).
        left: The whitened residuals that this mean leaves, (batch, outputs, reduced, 1).
    """

    def __init__(self, solver: LowRankSolver, model: BasisField, discrepancy: Field | None, noise_sd: Tensor) -> None:
        self.solver, self.model, self.discrepancy = solver, model, discrepancy
        self.noise, self.head = noise_sd.square() + solver.white, solver.knot_rows.shape[1]
        half_log_determinant = 0.5 * (solver.freedom + solver.axes.shape[-1] - self.head) * self.noise.log()
        if discrepancy is not None and solver.knots is not None:
            self.at_knots = discrepancy.project(solver.knots)
            covariance = solver.knot_rows @ discrepancy.covariance(self.at_knots, self.at_knots) @ solver.knot_rows.mT
            self._head_factor, of_head = factorise(add_diagonal(covariance, self.noise[..., None]))
            half_log_determinant = half_log_determinant + of_head
        components = solver.basis_rows[..., : model.weights.shape[1]]
        residuals = solver.reduced - torch.tensordot(model.weights, components, ([1], [2]))
        residuals = self.whiten(residuals[..., None])
        self.loadings = self.whiten(solver.basis_rows * model.sds[:, None, None])
        flat = self.loadings.flatten(1, 2)
        factor, of_basis = factorise(add_diagonal((flat.mT @ flat)[:, None], flat.new_ones((1, 1, 1))))
        self.factor = factor[:, 0]
        half = torch.linalg.solve_triangular(self.factor, flat.mT @ residuals.flatten(1, 2), upper=False)
        self.coefficients = torch.linalg.solve_triangular(self.factor.mT, half, upper=True)
        # A sum of squares keeps its digits where the usual difference of two quadratic forms would not.
        self.left = residuals - self.loadings @ self.coefficients[:, None]
        misfit = self.left.square().sum((1, 2, 3)) + self.coefficients.square().sum((1, 2))
        misfit = misfit + (solver.scatter / self.noise).sum(1) + len(solver.row_sds) * LOG_TWO_PI
        self.log_density = -0.5 * misfit - half_log_determinant.sum(1) - of_basis[:, 0] - solver.log_row_sds

    def whiten_head(self, columns: Tensor) -> Tensor:
        return solve_lower(self._head_factor, columns)

    def whiten(self, columns: Tensor) -> Tensor:
        """Solve (batch, outputs, reduced, n) against a root of the covariance of discrepancy and noise."""
        tail = columns[..., self.head :, :] * self.noise.rsqrt()[..., None, None]
        if not self.head:
            return tail
        head = self.whiten_head(columns[..., : self.head, :])
        return torch.cat([head, tail.expand(len(head), -1, -1, -1)], -2)

    def through_noise(self, weights: Tensor) -> Tensor:
        """The variance (batch, n) that noise gives to these sums (batch, outputs, reduced, n) of whitened values."""
        head = torch.linalg.solve_triangular(self._head_factor.mT, weights[..., : self.head, :], upper=True)
        return (head.square().sum(2) * self.noise[..., None] + weights[..., self.head :, :].square().sum(2)).sum(1)

    @cached_property
    def residuals(self) -> Tensor:  # type: ignore[override]
        layout = self.solver.layout
        mean = self.model.project(layout.sites).mean
        assert mean is not None
        return layout.measured - layout.sites.arrange(mean)

    def condition(self, names: Sequence[str], inputs: Tensor) -> Conditional:
        return _LowRankConditional(self, names, inputs)

    def draw_fields(self, generator: np.random.Generator) -> Tensor:
        sites, model = self.solver.layout.sites, self.model
        drawn = (standard_normal(generator, model.sds) @ model.root(sites))[..., 0, :]
        if (field := self.discrepancy) is not None:
            root = _root(field.covariance(self.at_knots, self.at_knots), field.variance(self.at_knots))
            normal = standard_normal(generator, root.new_empty((1, len(self.solver.white), root.shape[-1], 1)))
            drawn = drawn + sites.arrange((self.solver.spreading @ (root @ normal))[..., 0])
        return drawn + model.functions.white_variance(sites).sqrt() * standard_normal(generator, drawn)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        solver, noise = self.solver, self.noise[..., None]
        axes = self.whiten(solver.axes.mT[None])
        shared = solve_lower(self.factor[:, None], self.loadings.mT @ axes)
        diagonal = (1 - solver.axes.square().sum(-1)) / noise + axes.square().sum(-2) - shared.square().sum(-2)
        product = solver.outside / noise + (self.left.mT @ axes)[..., 0, :]
        outputs, places = solver.padded
        errors, scales = (
            part[:, None, outputs, places] * solver.row_sds for part in (product / diagonal, diagonal.rsqrt())
        )
        return solver.layout.measured - errors, scales


_JITTER = 1e-11
"""A share of the discrepancy's prior variance, which lets a Cholesky factor serve as a root for draws."""


def _root(covariance: Tensor, prior_variance: Tensor) -> Tensor:
    jitter = _JITTER * prior_variance.amax(-1, keepdim=True)
    factor, failure = torch.linalg.cholesky_ex(add_diagonal(covariance.clone(), jitter))
    if not failure.any():
        return factor
    variances, axes = torch.linalg.eigh(covariance.nan_to_num())
    return axes * variances.clamp_min(0).sqrt()[..., None, :]


class _LowRankConditional(Conditional):
    """It has three independent parts: the coefficients, the discrepancy given those, and the white error."""

    def __init__(self, solved: Woodbury, fields: Sequence[str], inputs: Tensor) -> None:
        sites, model = Sites(inputs), solved.model
        self.mean = inputs.new_zeros((len(solved.factor), len(solved.solver.white), len(inputs)))
        self._white, loadings = torch.zeros_like(self.mean), self.mean.new_zeros(())
        self._discrepancy: tuple[Field, Projection, Tensor] | None = None
        if "model" in fields:
            loadings, self._white = model.root(sites), self._white + model.functions.white_variance(sites)
            self.mean = self.mean + (solved.coefficients.mT[:, None] @ loadings)[..., 0, :] + model.project(sites).mean
        if "discrepancy" in fields and (field := solved.discrepancy) is not None:
            new = field.project(sites)
            gain = solved.whiten_head(solved.solver.knot_rows @ field.covariance(solved.at_knots, new))
            self.mean = self.mean + (solved.left[..., : solved.head, :].mT @ gain)[..., 0, :]
            loadings = loadings - solved.loadings[..., : solved.head, :].mT @ gain
            self._discrepancy = field, new, gain
        self._solved, self._shared = solved, solve_lower(solved.factor[:, None], loadings)

    def variance(self) -> Tensor:
        variance = self._shared.square().sum(-2) + self._white
        if self._discrepancy is None:
            return variance
        field, new, gain = self._discrepancy
        return variance + (field.variance(new) - gain.square().sum(-2)).clamp_min(0)

    def field_errors(self) -> dict[str, Tensor]:
        solved = self._solved
        unresolved = torch.linalg.solve_triangular(solved.factor.mT[:, None], self._shared, upper=True)
        parts = {"model": unresolved.square().sum(-2) + self._white}
        if self._discrepancy is not None:
            # The prediction's weights on the measurements of each output, one predicted output at a time.
            noise = torch.zeros_like(self.mean)
            for output in range(noise.shape[1]):
                weights = solved.loadings @ unresolved[:, output, None]
                weights[:, output, : solved.head] += self._discrepancy[2][:, output % self._discrepancy[2].shape[1]]
                noise[:, output] = solved.through_noise(weights)
            parts["discrepancy"] = self.variance() - parts["model"] - noise
        return parts

    def covariance(self) -> Tensor:
        shared = self._shared.transpose(1, 2).flatten(2)
        covariance = add_diagonal((shared.mT @ shared)[:, None], self._white.flatten(1)[:, None])
        if self._discrepancy is not None:
            field, new, gain = self._discrepancy
            by_output = covariance.view(*self.mean.shape, *self.mean.shape[1:]).diagonal(dim1=1, dim2=3)
            by_output.add_((field.covariance(new, new) - gain.mT @ gain).movedim(1, -1))
        return covariance

    def draw(self, count: int, generator: np.random.Generator) -> Tensor:
        drawn = self.mean + self._white.sqrt() * standard_normal(generator, self.mean)
        drawn = drawn + (standard_normal(generator, self._shared[:, :1, :, :1]).mT @ self._shared)[..., 0, :]
        if self._discrepancy is None:
            return drawn
        field, new, gain = self._discrepancy
        root = _root(field.covariance(new, new) - gain.mT @ gain, field.variance(new))
        return drawn + (root @ standard_normal(generator, drawn)[..., None])[..., 0]
