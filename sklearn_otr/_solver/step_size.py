"""Step sizes for a block of rules: a number each, or a matrix each."""

from dataclasses import dataclass, replace

import numpy as np

from .._numerics.arrays import Bools, Floats, Indices
from .objective import TINY, Objective
from .two_arms import KernelObjective

# Any step that gains is kept; the quadratic bound itself would refuse half of the good guesses.
_SLACK = 1.9
_MAX_TERMS = 150


@dataclass(frozen=True)
class StepSize:
    """A step along the gradient, by the curvature last seen (Barzilai and Borwein)."""

    curvature: Floats  # (rules,), twice the alpha of the quadratic model

    def keep(self, rules: Indices) -> "StepSize":
        return StepSize(self.curvature[rules])

    def limited(self, gradient: Floats, steepness: Floats, reach: float) -> "StepSize":
        return StepSize(np.maximum(self.curvature, steepness / reach))

    def step(self, gradient: Floats) -> Floats:
        return gradient / self.curvature[:, None]

    def gains(self, step: Floats, gradient: Floats, change: Floats) -> Bools:
        """Judge a step by the trapezoid rule, from the fall of the gradient along it."""
        return _along(step, change) <= _SLACK * self.curvature

    def updated(self, passed: Bools, step: Floats, change: Floats) -> "StepSize":
        seen = _along(step, change)
        return StepSize(np.where(passed, seen, np.maximum(2 * self.curvature, seen)))


@dataclass(frozen=True)
class BFGS(StepSize):
    """A variable metric, which follows long narrow ridges. ``curvature`` only damps."""

    inverse: Floats  # (rules, terms, terms)
    is_fresh: Bools  # whether no curvature has been seen yet

    def keep(self, rules: Indices) -> StepSize:
        return BFGS(self.curvature[rules], self.inverse[rules], self.is_fresh[rules])

    def limited(self, gradient: Floats, steepness: Floats, reach: float) -> StepSize:
        length = np.linalg.norm(_times(self.inverse, gradient), axis=1)
        return replace(self, curvature=np.maximum(self.curvature, length / reach))

    def step(self, gradient: Floats) -> Floats:
        return super().step(_times(self.inverse, gradient))

    def gains(self, step: Floats, gradient: Floats, change: Floats) -> Bools:
        return np.vecdot(change, step) <= _SLACK * np.vecdot(gradient, step)

    def updated(self, passed: Bools, step: Floats, change: Floats) -> StepSize:
        bend, squared = np.vecdot(step, change), np.vecdot(change, change) + TINY
        is_concave = bend > 1e-4 * np.sqrt(squared * np.vecdot(step, step))
        is_first = self.is_fresh & is_concave
        inverse = self.inverse
        if is_first.any():
            inverse = inverse * np.where(is_first, bend / squared, 1.0)[:, None, None]
        rate = (is_concave / np.where(is_concave, bend, 1.0))[:, None]
        moved = _times(inverse, change)
        half = rate * (step * (1 + rate * np.vecdot(moved, change)[:, None]) / 2 - moved)
        pair = np.array([step, half]).transpose(1, 0, 2)
        update = pair.mT @ np.ascontiguousarray(pair[:, ::-1])
        update += inverse
        damping = np.where(
            passed, np.where(is_concave, 1.0, self.curvature / 4), 2 * self.curvature
        )
        damping[is_first] = 1.0
        return BFGS(damping, update, self.is_fresh & ~is_concave)


def first_step_size(objective: Objective, start: Floats, inverse: Floats | None) -> StepSize:
    """``inverse`` is the inverse curvature near the starts, if it is known."""
    count, n_terms = start.shape
    is_known = inverse is not None
    # One score on whitened columns bends much alike in all directions, until it nears a maximum.
    if not has_metric(objective, n_terms) or (
        isinstance(objective, KernelObjective) and not is_known
    ):
        return StepSize(np.zeros(count))
    metric = np.tile(np.eye(n_terms) if inverse is None else inverse, (count, 1, 1))
    return BFGS(np.full(count, float(is_known)), metric, np.full(count, not is_known))


def has_metric(objective: Objective, n_terms: int) -> bool:
    """Soft thresholding needs a scalar step, and a large matrix costs more than it saves."""
    return not objective.penalty and n_terms <= _MAX_TERMS


def _along(step: Floats, change: Floats) -> Floats:
    return np.vecdot(change, step) / (np.vecdot(step, step) + TINY)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]
