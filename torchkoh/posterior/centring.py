"""Coordinates in which the groups' parameters are close to independent standard normals under the posterior.

A pilot fit makes each group's likelihood Gaussian in its parameters. With the population's mean and sd, the noise and
the shared parameters of any one point, that gives the group a Gaussian conditional posterior, which is standardised.
Where the data say much this is the centred form, and where they say little the non-centred one. The map is exact
whatever the pilot finds: only the sampler's speed rests on it.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_index, as_tensor
from torchkoh.posterior.posterior import Posterior


@dataclass(frozen=True)
class Centring:
    """Each group's log likelihood near the pilot fit, for a noise sd of 1 in each output.

    Attributes:
        shared: The parameters that all groups share, at that fit.
        curvatures: (outputs, varying, varying, groups).
        slopes: The gradient is these times (1, the group's parameters, the change in the shared ones), (outputs, that
            many, varying, groups).
        floors: A surrogate's variance, which is added to that of the noise, (outputs,).
        rivals: Whether the pilot found another fit that is about as good.
    """

    shared: Array
    curvatures: Array
    slopes: Array
    floors: Array
    rivals: bool


class CentredMap:
    """From those coordinates to the non-centred ones of the parameter space."""

    def __init__(self, centring: Centring, posterior: Posterior) -> None:
        assert posterior.space.populations is not None
        device, self._populations, self._noise_sd = (
            posterior.device,
            posterior.space.populations,
            posterior.likelihood.noise_sd,
        )
        self._columns = as_index(np.flatnonzero(posterior.space.having("parameter")), device)
        self._shared, self._floors = as_tensor(centring.shared, device), as_tensor(centring.floors, device)
        self._curvatures = as_tensor(centring.curvatures, device).flatten(1)
        self._slopes = as_tensor(centring.slopes, device).flatten(2).flatten(0, 1)

    def _eliminate(self, values: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
        """Factorise each group's precision and whiten its pull. A loop over few parameters beats one over many groups.

        For each parameter: the inverse of its pivot, the factor's column below that, and its whitened pull.
        """
        (count, groups), batch = self._populations.columns.shape, len(values)
        weights = (self._noise_sd(values).square() + self._floors).reciprocal().expand(batch, -1)
        mean, sd = (slot(values).expand(batch, -1) for slot in (self._populations.mean, self._populations.sd))
        features = torch.cat([values.new_ones((batch, 1)), mean, values[:, self._columns] - self._shared], 1)
        pull = ((weights[..., None] * features[:, None]).flatten(1) @ self._slopes).view(batch, count, groups) * sd[
            ..., None
        ]
        scale = (sd[:, None] * sd[..., None])[..., None]
        precision, steps = (weights @ self._curvatures).view(batch, count, count, groups) * scale, []
        for _ in range(count):
            (top, rest), (first, others) = (
                precision.split([1, precision.shape[1] - 1], 1),
                pull.split([1, pull.shape[1] - 1], 1),
            )
            pivot, beside = top[:, 0].split([1, precision.shape[1] - 1], 1)
            inverse = (pivot.clamp_min(0) + 1).rsqrt()
            column, whitened = beside * inverse, first * inverse
            steps.append((inverse, column, whitened))
            if column.shape[1]:
                precision = torch.addcmul(rest[:, :, 1:], column[:, None], column[:, :, None], value=-1)
                pull = torch.addcmul(others, column, whitened, value=-1)
        return steps

    def forward(self, points: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the space's points and the log Jacobian. Only the `values` of what the groups share are read."""
        steps, standard = self._eliminate(values), self._populations.read(points)
        scores = standard[:, :0]
        for (inverse, column, whitened), own in zip(steps[::-1], standard.split(1, 1)[::-1], strict=True):
            own = own + whitened - (column * scores).sum(1, keepdim=True) if column.shape[1] else own + whitened
            scores = torch.cat([own * inverse, scores], 1)
        return self._populations.write(points, scores), torch.cat([own[0] for own in steps], 1).log().sum((1, 2))

    def inverse(self, points: Tensor, values: Tensor) -> Tensor:
        scores = self._populations.read(points)
        standard = [
            scores[:, index : index + 1] / inverse + (column * scores[:, index + 1 :]).sum(1, keepdim=True) - whitened
            for index, (inverse, column, whitened) in enumerate(self._eliminate(values))
        ]
        return self._populations.write(points, torch.cat(standard, 1))
