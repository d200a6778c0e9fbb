"""How far, and which way, each rule of a block steps next."""

from dataclasses import dataclass, replace

import numpy as np

from .._numerics.arrays import Bools, Floats, Indices
from .surface import Surface

_GROWTH = 2.0
# Any step that gains is kept; the quadratic bound itself would refuse half of the good guesses.
_SLACK = 1.9
# With more terms, a matrix per rule costs more than it saves.
_MAX_TERMS = 150
_TINY = 1e-300


@dataclass(frozen=True)
class Stride:
    """A step along the gradient, by the curvature last seen (Barzilai and Borwein)."""

    curvature: Floats  # (rules,), twice the alpha of the quadratic model

    def keep(self, rules: Indices) -> "Stride":
        return Stride(self.curvature[rules])

    def limited(self, gradient: Floats, steepness: Floats, reach: float) -> "Stride":
        return Stride(np.maximum(self.curvature, steepness / reach))

    def step(self, gradient: Floats) -> Floats:
        return gradient / self.curvature[:, None]

    def gains(self, step: Floats, gradient: Floats, change: Floats) -> Bools:
        """Judge a step by the trapezoid rule, from the fall of the gradient along it."""
        return _along(step, change) <= _SLACK * self.curvature

    def updated(self, passed: Bools, step: Floats, change: Floats) -> "Stride":
        seen = _along(step, change)
        return Stride(np.where(passed, seen, np.maximum(_GROWTH * self.curvature, seen)))


@dataclass(frozen=True)
class QuasiNewton(Stride):
    """BFGS, for the long narrow ridges of several arms or a budget. ``curvature`` only damps."""

    inverse: Floats  # (rules, terms, terms)
    is_fresh: Bools  # whether no curvature has been seen yet

    def keep(self, rules: Indices) -> Stride:
        return QuasiNewton(self.curvature[rules], self.inverse[rules], self.is_fresh[rules])

    def limited(self, gradient: Floats, steepness: Floats, reach: float) -> Stride:
        length = np.linalg.norm(_times(self.inverse, gradient), axis=1)
        return replace(self, curvature=np.maximum(self.curvature, length / reach))

    def step(self, gradient: Floats) -> Floats:
        return super().step(_times(self.inverse, gradient))

    def gains(self, step: Floats, gradient: Floats, change: Floats) -> Bools:
        return np.vecdot(change, step) <= _SLACK * np.vecdot(gradient, step)

    def updated(self, passed: Bools, step: Floats, change: Floats) -> Stride:
        bend, squared = np.vecdot(step, change), np.vecdot(change, change) + _TINY
        is_concave = bend > 1e-4 * np.sqrt(squared * np.vecdot(step, step))
        is_first = self.is_fresh & is_concave
        inverse = self.inverse * np.where(is_first, bend / squared, 1.0)[:, None, None]
        rate = (is_concave / np.where(is_concave, bend, 1.0))[:, None]
        moved = _times(inverse, change)
        half = rate * (step * (1 + rate * np.vecdot(moved, change)[:, None]) / 2 - moved)
        update = step[:, :, None] * half[:, None]
        damping = np.where(
            passed, np.where(is_concave, 1.0, self.curvature / 4), 2 * self.curvature
        )
        damping[is_first] = 1.0
        return QuasiNewton(damping, inverse + update + update.mT, self.is_fresh & ~is_concave)


def first_stride(surface: Surface, start: Floats, alpha: float) -> Stride:
    count, n_terms = start.shape
    curvature = np.full(count, 2 * alpha)
    if not surface.has_ridges or surface.penalty or n_terms > _MAX_TERMS:
        return Stride(curvature)
    return QuasiNewton(curvature, np.tile(np.eye(n_terms), (count, 1, 1)), np.ones(count, bool))


def _along(step: Floats, change: Floats) -> Floats:
    return np.vecdot(change, step) / (np.vecdot(step, step) + _TINY)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]
