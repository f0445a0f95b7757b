"""Predictions and made-up measurements of a curve, from the low-rank form of its covariance."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import as_tensor
from torchkoh.gp.algebra import add_diagonal, solve_lower
from torchkoh.gp.field import Field, Projection, Sites
from torchkoh.posterior.basis.likelihood import Woodbury

_JITTER = 1e-11
"""A share of the discrepancy's prior variance, which lets a Cholesky factor serve as a root for draws."""


def _normal(generator: np.random.Generator, like: Tensor) -> Tensor:
    return as_tensor(generator.standard_normal(like.shape), like.device)


def _root(covariance: Tensor, prior_variance: Tensor) -> Tensor:
    jitter = _JITTER * prior_variance.amax(-1, keepdim=True)
    factor, failure = torch.linalg.cholesky_ex(add_diagonal(covariance.clone(), jitter))
    if not failure.any():
        return factor
    variances, axes = torch.linalg.eigh(covariance.nan_to_num())
    return axes * variances.clamp_min(0).sqrt()[..., None, :]


class Conditional:
    """The sum of some fields at inputs (n, d), given the measurements. It has three independent parts.

    They are the basis's coefficients, which all outputs share; the discrepancy given those; and the white error.

    Attributes:
        mean: (batch, outputs, n).
    """

    def __init__(self, solved: Woodbury, fields: Sequence[str], inputs: Tensor) -> None:
        sites, model = Sites(inputs), solved.model
        self.mean = inputs.new_zeros((len(solved.factor), len(solved.block.outputs), len(inputs)))
        self._white, loadings = torch.zeros_like(self.mean), self.mean.new_zeros(())
        self._discrepancy: tuple[Field, Projection, Tensor] | None = None
        if "model" in fields:
            loadings, self._white = model.root(sites), self._white + model.white_variance(sites)
            self.mean = self.mean + (solved.coefficients.mT[:, None] @ loadings)[..., 0, :] + model.project(sites).mean
        if "discrepancy" in fields and (field := solved.discrepancy) is not None:
            new = field.project(sites)
            gain = solved.whiten_head(solved.block.knot_rows @ field.covariance(solved.at_knots, new))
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
        """The parts of the variance that each field causes. The rest comes from the measurements' noise."""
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
        """Between all outputs and inputs, (batch, 1, outputs · n, outputs · n)."""
        shared = self._shared.transpose(1, 2).flatten(2)
        covariance = add_diagonal((shared.mT @ shared)[:, None], self._white.flatten(1)[:, None])
        if self._discrepancy is not None:
            field, new, gain = self._discrepancy
            by_output = covariance.view(*self.mean.shape, *self.mean.shape[1:]).diagonal(dim1=1, dim2=3)
            by_output.add_((field.covariance(new, new) - gain.mT @ gain).movedim(1, -1))
        return covariance

    def draw(self, generator: np.random.Generator, noise: Tensor | float) -> Tensor:
        """One joint draw for each member, with independent noise of this variance."""
        drawn = self.mean + (self._white + noise).sqrt() * _normal(generator, self.mean)
        drawn = drawn + (_normal(generator, self._shared[:, :1, :, :1]).mT @ self._shared)[..., 0, :]
        if self._discrepancy is None:
            return drawn
        field, new, gain = self._discrepancy
        root = _root(field.covariance(new, new) - gain.mT @ gain, field.variance(new))
        return drawn + (root @ _normal(generator, drawn)[..., None])[..., 0]


def draw_residuals(solved: Woodbury, generator: np.random.Generator) -> Tensor:
    """Measurements less their mean, (1, 1, values), drawn from the covariance that the likelihood uses."""
    block, model = solved.block, solved.model
    drawn = (_normal(generator, model.sds) @ model.root(block.sites))[..., 0, :]
    if (field := solved.discrepancy) is not None:
        root = _root(field.covariance(solved.at_knots, solved.at_knots), field.variance(solved.at_knots))
        normal = _normal(generator, root.new_empty((1, len(block.outputs), root.shape[-1], 1)))
        drawn = drawn + block.sites.arrange((block.spreading @ (root @ normal))[..., 0])
    return drawn + solved.noise[:, block.padded[0]].sqrt() * block.row_sds * _normal(generator, drawn)
