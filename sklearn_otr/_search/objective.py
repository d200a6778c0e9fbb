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
        for matrix, tile in self._tiles(len(theta), gains):
            total += (self.kernel.step(scaled @ matrix) * tile).sum(axis=1)
        return total

    def gradient(self, theta: Floats, gains: Floats) -> Floats:
        """Return the gradient of the smooth part."""
        total = np.zeros(theta.shape)
        scaled = theta / self.bandwidth
        for matrix, tile in self._tiles(len(theta), gains):
            pull = self.kernel.bump(scaled @ matrix)
            pull *= tile
            total += pull @ matrix.T
        return total * (self.kernel.height / self.bandwidth)

    def penalty_at(self, theta: Floats) -> Floats:
        return self.penalty * np.abs(theta[:, 1:]).sum(axis=1)

    def memberships(self, theta: Floats) -> Floats:
        """Return ``K(z / h)``, ``(rules, n)``: how far each rule treats each row."""
        return self.kernel.step((theta / self.bandwidth) @ self.design.matrix)

    def _tiles(self, n_rules: int, gains: Floats) -> Iterator[tuple[Floats, Floats]]:
        width = max(_TILE // max(n_rules, 1), 1024)
        for start in range(0, gains.shape[1], width):
            yield self.design.matrix[:, start : start + width], gains[:, start : start + width]
