"""The draws of chains that advance together."""

from dataclasses import dataclass, field

import numpy as np

from torchkoh.arrays import Array


@dataclass
class Chains:
    """Draws and their log densities, thinned by halves whenever they outgrow `most`.

    Attributes:
        parts: Each (chain, draw, unknowns + 1), with the log density last.
        steps: How many steps each chain has taken.
    """

    most: int
    parts: list[Array] = field(default_factory=list)
    steps: int = 0
    thinning: int = 1

    def add(self, points: Array, log_densities: Array) -> None:
        """Record the next steps, (chain, step, unknowns) and (chain, step)."""
        kept = slice(-self.steps % self.thinning, None, self.thinning)
        self.parts.append(np.concatenate([points[:, kept], log_densities[:, kept, None]], axis=2))
        self.steps += points.shape[1]
        if len(points) * self.steps > self.most * self.thinning:
            self.parts, self.thinning = [self._whole()[:, ::2].copy()], 2 * self.thinning

    def _whole(self) -> Array:
        if len(self.parts) > 1:
            self.parts = [np.concatenate(self.parts, axis=1)]
        return self.parts[0]

    def arrays(self) -> tuple[Array, Array]:
        """The points and the log densities."""
        whole = self._whole()
        return whole[..., :-1], whole[..., -1]
