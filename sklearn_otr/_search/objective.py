"""The smoothed objective and its gradient, for a block of rules at once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.design import Design
from .kernels import Kernel

# Rules x rows in one tile: 256 kB, which stays in a core's own cache.
_TILE = 2**15


@dataclass(frozen=True)
class Objective:
    """``sum(gains * K(theta @ matrix / h)) - penalty * sum(abs(slopes))``.

    ``theta`` is ``(rules, 1 + k)``. ``gains`` is weight times contrast: ``(1, n)`` if
    the rules share it, ``(rules, n)`` if each has its own.
    """

    design: Design
    kernel: Kernel
    bandwidth: float
    penalty: float = 0.0

    def value(self, theta: Floats, gains: Floats) -> Floats:
        total = -self.penalty_at(theta)
        for rules, u, tile in self._tiles(theta, gains):
            total[rules] += np.vecdot(self.kernel.step(u), tile)
        return total

    def gradient(self, theta: Floats, gains: Floats) -> Floats:
        """Return the gradient of the smooth part."""
        total = np.zeros(theta.shape)
        for rules, u, tile in self._tiles(theta, gains):
            pull = self.kernel.bump(u)
            pull *= tile
            # Unlike @, np.dot lets other threads run even when the product is small.
            total[rules] += np.dot(pull, self.design.matrix.T)
        return total * (self.kernel.height / self.bandwidth)

    def penalty_at(self, theta: Floats) -> Floats:
        return self.penalty * np.abs(theta[:, 1:]).sum(axis=1)

    def memberships(self, theta: Floats) -> Floats:
        """Return ``K(z / h)``, ``(rules, n)``: how far each rule treats each row."""
        return self.kernel.step((theta / self.bandwidth) @ self.design.matrix)

    def _tiles(self, theta: Floats, gains: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield a few rules at a time, with their ``z / h`` and their gains."""
        scaled, depth = theta / self.bandwidth, max(_TILE // gains.shape[1], 1)
        for first in range(0, len(theta), depth):
            rules = slice(first, first + depth)
            own = gains if len(gains) == 1 else gains[rules]
            yield rules, scaled[rules] @ self.design.matrix, own
