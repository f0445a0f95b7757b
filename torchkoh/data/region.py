"""The region of the parameters that is still plausible, as a union of ellipsoids."""

from dataclasses import dataclass

import numpy as np

from torchkoh.arrays import Array

_SPLITS = 3
"""How often a cloud of points is halved, in search of its clusters."""
_SHRINKAGE = 0.5
"""A split is kept if its parts have at most this share of the volume."""
_THINNEST = 1e-7
"""The least sd of a cluster, as a share of the sizes that are given."""


@dataclass(frozen=True)
class Region:
    """A point lies in an ellipsoid if that one's map takes its offset from the centre into the unit ball.

    Attributes:
        names: The parameters that it bounds.
        centres, maps: (ellipsoids, parameters) and (ellipsoids, parameters, parameters).
    """

    names: tuple[str, ...]
    centres: Array
    maps: Array

    def radii(self, points: Array) -> Array:
        """(ellipsoids, points), which is 1 on a surface."""
        return np.linalg.norm((points - self.centres[:, None]) @ self.maps, axis=-1)

    def radius(self, points: Array) -> Array:
        return self.radii(points).min(0)

    def enlarged(self, factor: float) -> "Region":
        return Region(self.names, self.centres, self.maps / factor)

    def __or__(self, other: "Region") -> "Region":
        return Region(self.names, np.vstack([self.centres, other.centres]), np.concatenate([self.maps, other.maps]))

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        """As many uniform points from each ellipsoid as from any other."""
        which, steps = np.arange(count) % len(self.centres), generator.standard_normal((count, len(self.names)))
        steps *= generator.random((count, 1)) ** (1 / len(self.names)) / np.linalg.norm(steps, axis=1, keepdims=True)
        return self.centres[which] + np.einsum("np,npq->nq", steps, np.linalg.inv(self.maps)[which])


def _enclose(points: Array, like: Array) -> tuple[Array, Array]:
    """One ellipsoid's centre and map. Too few points to show their own shape take the covariance `like`."""
    centre, size = points.mean(0), points.shape[1]
    few = len(np.unique(points, axis=0)) < 4 * (size + 1)
    covariance = (points - centre).T @ (points - centre) / len(points) + few * like + _THINNEST**2 * np.eye(size)
    variances, axes = np.linalg.eigh(covariance)
    whitening = axes / np.sqrt(variances.clip(_THINNEST**2))
    return centre, whitening / max(np.linalg.norm((points - centre) @ whitening, axis=1).max(), np.sqrt(size + 2))


def _halves(points: Array) -> Array:
    """Two means, started from far ends."""
    first = points[np.square(points - points.mean(0)).sum(1).argmax()]
    centres = np.stack([first, points[np.square(points - first).sum(1).argmax()]])
    for _ in range(10):
        side = np.square(points - centres[:, None]).sum(-1).argmin(0) == 1
        centres = np.stack([points[~side].mean(0), points[side].mean(0)]) if side.any() else centres
    return side


def _volume(parts: list[tuple[Array, Array]]) -> float:
    return float(np.logaddexp.reduce([-np.linalg.slogdet(own)[1] for _, own in parts]))


def _cover(points: Array, like: Array, splits: int) -> list[tuple[Array, Array]]:
    choices = [whole := [_enclose(points, like)]]
    for side in map(_halves, (points, points @ whole[0][1])) if splits and len(points) > 1 else ():
        if side.any():
            larger = points[side == (side.mean() > 0.5)]
            shape = np.atleast_2d(np.cov(larger.T)) if len(larger) > 4 * (points.shape[1] + 1) else like
            choices.append([*_cover(points[side], shape, splits - 1), *_cover(points[~side], shape, splits - 1)])
    return min(choices, key=lambda parts: _volume(parts) - np.log(_SHRINKAGE) * (parts is not whole))


def cover(names: tuple[str, ...], points: Array, sizes: Array) -> Region:
    """Ellipsoids that hold all the points, with one for each cluster of them."""
    scaled = points / sizes
    like = np.diag(scaled.var(0))
    centres, maps = map(np.array, zip(*_cover(scaled, like, _SPLITS), strict=True))
    return Region(names, centres * sizes, maps / sizes[:, None])
