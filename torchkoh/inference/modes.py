"""What the warm-up's weighted sample says of another sampler's draws: their evidence, and their modes' masses.

Local moves do not cross a deep valley. Chains that all start on one side of it agree with each other, so R-hat
passes, but the weighted sample knows what lies on the other side.
"""

import numpy as np

from torchkoh.arrays import Array
from torchkoh.inference.adaptive.mixture import covariance_of
from torchkoh.inference.adaptive.proposal import Proposal
from torchkoh.inference.adaptive.weights import effective_size
from torchkoh.inference.session import Draws, Session

_VALLEY = 2.0
"""The fall in log density between two points that puts them in different modes."""
_NEIGHBOURS = 8
_STANDARD_ERRORS, _NEGLIGIBLE = 4.5, 0.005
_MOST_DRAWS = 50_000


class Modes:
    """The warm-up's mixture components, grouped by the valleys between them.

    Attributes:
        masses: Each mode's share of the weighted sample.
        size: The effective size of that sample.
    """

    def __init__(self, session: Session, proposal: Proposal) -> None:
        points, weights = proposal.pooled()
        self._mixture, self.size = proposal.mixture, effective_size(weights)
        self._points, self._weights = points[weights > 0], weights[weights > 0] / weights.sum()
        owners = self._components(self._points)
        self._groups = self._group(session, owners)
        self._labels = self._groups[owners]
        self.masses = np.bincount(self._labels, self._weights, self._groups.max() + 1)

    def _components(self, points: Array) -> Array:
        parts = np.array_split(points, 1 + len(points) // 4096)
        return np.concatenate([self._mixture.log_memberships(part).argmax(0) for part in parts])

    def _group(self, session: Session, owners: Array) -> Array:
        """From the highest down, each component joins the nearest higher one that no valley parts it from."""
        log_densities_at, modes = session.density._log_densities, self._mixture.means.copy()
        for component in np.unique(owners):
            own = np.flatnonzero(owners == component)
            candidates = np.vstack([modes[component], self._points[own[np.argsort(-self._weights[own])[:8]]]])
            modes[component] = candidates[log_densities_at(candidates).argmax()]
        log_densities, groups = log_densities_at(modes), np.zeros(len(modes), dtype=int)
        order, shares = np.argsort(-log_densities), np.linspace(0, 1, 11)[1:-1, None]
        for rank, component in enumerate(order[1:], 1):
            gaps = modes[order[:rank]] - modes[component]
            nearest = (
                np.square(np.linalg.solve(self._mixture.factors[component], gaps.T)).sum(0).argsort()[:_NEIGHBOURS]
            )
            joined = (
                log_densities_at(modes[component] + shares * gaps[nearest, None]).min(1)
                >= log_densities[component] - _VALLEY
            )
            groups[component] = groups[order[nearest[joined.argmax()]]] if joined.any() else groups.max() + 1
        return groups

    def of(self, points: Array) -> Array:
        """The mode of each point (count, unknowns)."""
        return self._groups[self._components(points)]

    def covariance(self, point: Array) -> Array:
        """The covariance of the mode that holds this point."""
        own, dimension = self._labels == self.of(point[None])[0], len(point)
        near = self._mixture.covariances[self._components(point[None])[0]]
        if own.sum() <= dimension:
            return near
        points, weights = self._points[own], self._weights[own] / self._weights[own].sum()
        scaled = (points - np.average(points, 0, weights)) * np.sqrt(weights)[:, None]
        size = effective_size(weights)
        return (size * len(scaled) * covariance_of(np.vstack([scaled, -scaled])) + dimension * near) / (
            size + dimension
        )

    def problems(self, draws: Draws) -> list[str]:
        """Say so if the draws do not reproduce the modes' masses, or do it only by where the chains started."""
        if len(self.masses) == 1:
            return []
        chains, length = draws.points.shape[:2]
        rows = np.linspace(0, length - 1, min(length, _MOST_DRAWS // chains)).astype(int)
        counts = [np.bincount(self.of(chain[rows]), minlength=len(self.masses)) for chain in draws.points]
        by_chain = np.array(counts) / len(rows)
        found, size = by_chain.mean(0), max(draws._diagnostics.ess_bulk.min(), 1)
        variance = found * (1 - found) / size + np.abs(self.masses * (1 - self.masses)) / self.size
        excess = np.abs(found - self.masses) - _STANDARD_ERRORS * np.sqrt(variance) - _NEGLIGIBLE
        if np.ptp(by_chain, axis=0).max() > 0.9:
            fault = "the chains stay in different ones"
        elif excess.max() > 0:
            worst = excess.argmax()
            fault = f"one that holds {self.masses[worst]:.1%} of it has {found[worst]:.1%} of the draws"
        else:
            return []
        return [f"The posterior has separated modes, and {fault}. Use method='auto', which moves between modes."]
