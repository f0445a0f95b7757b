"""The likelihood of a curve, whose covariance is low rank plus noise, by the Woodbury identity."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchkoh.gp.algebra import LOG_TWO_PI, add_diagonal, factorise, solve_lower
from torchkoh.gp.basis.field import BasisField
from torchkoh.gp.field import Field
from torchkoh.posterior.basis.block import BasisBlock
from torchkoh.posterior.blocks import Block
from torchkoh.posterior.likelihood import Likelihood, Solved


class Woodbury:
    """The measurements on a block's axes, solved first against discrepancy and noise and then against the basis.

    Attributes:
        at_knots: The discrepancy's projection, if there is one.
        noise: The variance on each axis, (batch, outputs).
        loadings: The basis times its coefficients' sds, whitened, (batch, outputs, reduced, rank).
        factor: The Cholesky factor of the standardised coefficients' precision, (batch, rank, rank).
        coefficients: Their mean given the measurements, (batch, rank, 1).
        left: The whitened residuals that this mean leaves, (batch, outputs, reduced, 1).
    """

    def __init__(self, block: BasisBlock, model: BasisField, discrepancy: Field | None, noise_sd: Tensor) -> None:
        self.block, self.model, self.discrepancy = block, model, discrepancy
        self.noise, self.head = noise_sd.square() + block.white, block.knot_rows.shape[1]
        half_log_determinant = 0.5 * (block.freedom + block.axes.shape[-1] - self.head) * self.noise.log()
        if discrepancy is not None and block.knots is not None:
            self.at_knots = discrepancy.project(block.knots)
            covariance = block.knot_rows @ discrepancy.covariance(self.at_knots, self.at_knots) @ block.knot_rows.mT
            self._head_factor, of_head = factorise(add_diagonal(covariance, self.noise[..., None]))
            half_log_determinant = half_log_determinant + of_head
        components = block.basis_rows[..., : model.weights.shape[1]]
        residuals = block.reduced - torch.tensordot(model.weights, components, ([1], [2]))
        residuals = self.whiten(residuals[..., None])
        self.loadings = self.whiten(block.basis_rows * model.sds[:, None, None])
        flat = self.loadings.flatten(1, 2)
        factor, of_basis = factorise(add_diagonal((flat.mT @ flat)[:, None], flat.new_ones((1, 1, 1))))
        self.factor = factor[:, 0]
        half = torch.linalg.solve_triangular(self.factor, flat.mT @ residuals.flatten(1, 2), upper=False)
        self.coefficients = torch.linalg.solve_triangular(self.factor.mT, half, upper=True)
        # A sum of squares keeps its digits where the usual difference of two quadratic forms would not.
        self.left = residuals - self.loadings @ self.coefficients[:, None]
        misfit = self.left.square().sum((1, 2, 3)) + self.coefficients.square().sum((1, 2))
        misfit = misfit + (block.scatter / self.noise).sum(1) + len(block.rows) * LOG_TWO_PI
        self.log_density = -0.5 * misfit - half_log_determinant.sum(1) - of_basis[:, 0] - block.log_row_sds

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

    def precision(self) -> tuple[Tensor, Tensor]:
        """The diagonal of the measurements' precision, and the precision times their residuals, (batch, 1, values)."""
        block, noise = self.block, self.noise[..., None]
        axes = self.whiten(block.axes.mT[None])
        shared = solve_lower(self.factor[:, None], self.loadings.mT @ axes)
        diagonal = (1 - block.axes.square().sum(-1)) / noise + axes.square().sum(-2) - shared.square().sum(-2)
        product = block.outside / noise + (self.left.mT @ axes)[..., 0, :]
        outputs, places = block.padded
        return diagonal[:, None, outputs, places] / block.row_sds**2, product[:, None, outputs, places] / block.row_sds


@dataclass(frozen=True, kw_only=True)
class BasisSolved(Solved):
    """It has no dense `factor`, although the rows are not independent."""

    woodbury: Woodbury


@dataclass(frozen=True)
class BasisLikelihood(Likelihood):
    """The same density as its parent's, for a `BasisBlock`."""

    def _solve(self, block: Block, fields: dict[str, Field], table: Tensor | None, noise_sd: Tensor) -> Solved:
        model = fields["model"]
        assert isinstance(block, BasisBlock) and isinstance(model, BasisField)
        projection, woodbury = model.project(block.sites), Woodbury(block, model, fields.get("discrepancy"), noise_sd)
        assert projection.mean is not None
        residuals = block.measured - block.sites.arrange(projection.mean)
        return BasisSolved({"model": projection}, residuals, woodbury.log_density, woodbury=woodbury)
