"""The smoothed objective for two arms."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.arrays import Floats, Indices
from .._numerics.design import Design
from .kernels import Kernel
from .surface import Surface
from .thresholds import best_thresholds

# Bytes of rules x rows in one tile, which stays in a core's own cache.
_TILE = 2**18
# Bandwidths from the boundary, beyond which a row does not pull on a rule.
_REACH = 6.0


@dataclass(frozen=True)
class Objective(Surface):
    """``sum(gains * K(theta @ matrix / h)) - penalty * sum(abs(slopes))``.

    ``theta`` is ``(rules, 1 + k)``, and ``gains`` is weight times contrast.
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
        scaled, factor = self._scaled(theta), self.kernel.height / self.bandwidth
        cells, whole = len(theta) * gains.shape[1], self.design.matrix
        if cells * scaled.itemsize <= _TILE:
            pull = self.kernel.bump(np.dot(scaled, whole))
            pull *= gains
            return np.multiply(np.dot(pull, whole.T), factor, dtype=float)
        if len(gains) > len(whole) and (theta == theta[0]).all():
            # Replicates set out from one rule, so they share its kernel weights.
            pulls = whole * self.kernel.bump(np.dot(scaled[0], whole))
            return np.multiply(np.dot(gains, pulls.T), factor, dtype=float)
        # Asking the system for a new tile each time would take as long as filling it.
        size = max(_TILE // scaled.itemsize, self.design.stretches[0][1].shape[1])
        total, room = np.zeros(theta.shape), np.empty(size, scaled.dtype)
        for rules, matrix, tile in self._tiles(len(theta), gains):
            block = scaled[rules]
            index = room[: len(block) * matrix.shape[1]].reshape(len(block), -1)
            # Unlike @, np.dot lets other threads run even when the product is small, but it
            # copies a stretch that is not contiguous.
            product: Any = np.dot if matrix.flags.c_contiguous else np.matmul
            pull = self.kernel.bump(product(block, matrix, out=index))
            pull *= tile
            total[rules] += product(pull, matrix.T)
        return total * factor

    def hessian(self, theta: Floats, gains: Floats) -> Floats:
        """Return the second derivatives of the smooth part, for one rule and its gains."""
        scaled, total = self._scaled(theta), np.zeros((len(theta),) * 2)
        for rows, matrix in self.design.stretches:
            total += (matrix * (gains[rows] * self.kernel.bend(scaled @ matrix))) @ matrix.T
        return total * (self.kernel.height / self.bandwidth**2)

    def contrasts(self, gains: Floats) -> Floats:
        return gains[None]

    def single_arms(self, gains: Floats) -> Floats:
        heights = np.zeros((len(gains), 2))
        heights[:, 1] = gains.sum(axis=1, dtype=float)
        return heights

    def scan(self, rules: Floats, gains: Floats) -> tuple[Floats, Floats]:
        best, heights = best_thresholds(
            self.design.matrix, self.kernel, self.bandwidth, rules, gains
        )
        return best, heights - self.penalty_at(best)

    def near_boundary(self, theta: Floats) -> Indices:
        return np.flatnonzero(np.abs(self._scaled(theta) @ self.design.matrix) < _REACH)

    def memberships(self, theta: Floats) -> Floats:
        """Return ``K(z / h)``, ``(rules, n)``: how far each rule treats each row."""
        return self.kernel.step(self._scaled(theta) @ self.design.matrix)

    def _scaled(self, theta: Floats) -> Floats:
        return (theta / self.bandwidth).astype(self.design.matrix.dtype, copy=False)

    def _tiles(self, n_rules: int, gains: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield a few rules at a time, with a stretch of the design and their gains on it."""
        for rows, matrix in self.design.stretches:
            depth = max(_TILE // matrix[0].nbytes, 1)
            for first in range(0, n_rules, depth):
                rules = slice(first, first + depth)
                yield rules, matrix, gains[:, rows] if len(gains) == 1 else gains[rules, rows]
