"""The smoothed objective and its gradient, for a block of rules at once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.design import Design
from .kernels import Kernel

# Bytes of rules x rows in one tile, which stays in a core's own cache.
_TILE = 2**18


@dataclass(frozen=True)
class Objective:
    """``sum(gains * K(theta @ matrix / h)) - penalty * sum(abs(slopes))``.

    ``theta`` is ``(rules, 1 + k)``. ``gains`` is weight times contrast: ``(1, n)`` if
    the rules share it, ``(rules, n)`` if each has its own. With a design in single precision
    the gradient is good to six digits and the value to three, at a fraction of the cost.
    """

    design: Design
    kernel: Kernel
    bandwidth: float
    penalty: float = 0.0

    def value(self, theta: Floats, gains: Floats) -> Floats:
        total, scaled = -self.penalty_at(theta), self._scaled(theta)
        step = self.kernel.step if scaled.dtype == np.float64 else self.kernel.rough_step
        for rules, matrix, tile in self._tiles(len(theta), gains):
            total[rules] += np.vecdot(step(scaled[rules] @ matrix), tile)
        return total

    def gradient(self, theta: Floats, gains: Floats) -> Floats:
        """Return the gradient of the smooth part."""
        total, scaled = np.zeros(theta.shape), self._scaled(theta)
        # Asking the system for a new tile each time would take as long as filling it.
        room = np.empty(
            min(
                len(theta) * gains.shape[1],
                max(_TILE // scaled.itemsize, self.design.stretches[0][1].shape[1]),
            ),
            scaled.dtype,
        )
        for rules, matrix, tile in self._tiles(len(theta), gains):
            block = scaled[rules]
            index = room[: len(block) * matrix.shape[1]].reshape(len(block), -1)
            # Unlike @, np.dot lets other threads run even when the product is small.
            pull = self.kernel.bump(np.dot(block, matrix, out=index))
            pull *= tile
            total[rules] += np.dot(pull, matrix.T)
        return total * (self.kernel.height / self.bandwidth)

    def penalty_at(self, theta: Floats) -> Floats:
        return self.penalty * np.abs(theta[:, 1:]).sum(axis=1)

    def memberships(self, theta: Floats) -> Floats:
        """Return ``K(z / h)``, ``(rules, n)``: how far each rule treats each row."""
        return self.kernel.step(self._scaled(theta) @ self.design.matrix)

    def widened(self, factor: float) -> "Objective":
        return replace(self, bandwidth=factor * self.bandwidth)

    def _scaled(self, theta: Floats) -> Floats:
        return (theta / self.bandwidth).astype(self.design.matrix.dtype, copy=False)

    def _tiles(self, n_rules: int, gains: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield a few rules at a time, with a stretch of the design and their gains on it."""
        for rows, matrix in self.design.stretches:
            depth = max(_TILE // matrix[0].nbytes, 1)
            for first in range(0, n_rules, depth):
                rules = slice(first, first + depth)
                yield rules, matrix, gains[:, rows] if len(gains) == 1 else gains[rules, rows]
