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
        scaled = theta / self.bandwidth
        for rules, matrix, tile in self._tiles(len(theta), gains):
            total[rules] += np.vecdot(self.kernel.step(scaled[rules] @ matrix), tile)
        return total

    def gradient(self, theta: Floats, gains: Floats) -> Floats:
        """Return the gradient of the smooth part."""
        total = np.zeros(theta.shape)
        scaled = theta / self.bandwidth
        for rules, matrix, tile in self._tiles(len(theta), gains):
            pull = self.kernel.bump(scaled[rules] @ matrix)
            pull *= tile
            # Unlike @, np.dot lets other threads run even when the product is small.
            total[rules] += np.dot(pull, matrix.T)
        return total * (self.kernel.height / self.bandwidth)

    def penalty_at(self, theta: Floats) -> Floats:
        return self.penalty * np.abs(theta[:, 1:]).sum(axis=1)

    def memberships(self, theta: Floats) -> Floats:
        """Return ``K(z / h)``, ``(rules, n)``: how far each rule treats each row."""
        return self.kernel.step((theta / self.bandwidth) @ self.design.matrix)

    def _tiles(self, n_rules: int, gains: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield a few rules at a time, with a stretch of the design and their gains on it."""
        depth = max(_TILE // gains.shape[1], 1)
        for rows, matrix in self.design.stretches:
            for first in range(0, n_rules, depth):
                rules = slice(first, first + depth)
                yield rules, matrix, gains[:, rows] if len(gains) == 1 else gains[rules, rows]
