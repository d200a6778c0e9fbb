"""Step sizes for a block of rules: a number each, or a matrix each."""

from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Bools, Floats, Indices
from .objective import TINY, Objective
from .two_arms import KernelObjective

# Any step that gains is kept; the quadratic bound itself would refuse half of the good guesses.
_SLACK = 1.9
_MAX_TERMS = 150
_SCALAR_STEPS = 12


@dataclass
class StepSize:
    """A step along the gradient, by the curvature last seen (Barzilai and Borwein)."""

    curvature: Floats  # (rules,), twice the alpha of the quadratic model

    def keep(self, rules: Indices) -> "StepSize":
        return StepSize(self.curvature[rules])

    def step(self, gradient: Floats, steepness: Floats, reach: float) -> Floats:
        """Propose steps that are no longer than ``reach``."""
        self.curvature = np.maximum(self.curvature, steepness / reach)
        return gradient / self.curvature[:, None]

    def update(self, step: Floats, gradient: Floats, change: Floats, loses: Bools | None) -> Bools:
        """Learn from the fall of the gradient along the steps, and return which of them gain.

        That is judged by the trapezoid rule, except for a step that is known to lose.
        """
        seen = np.vecdot(change, step) / (np.vecdot(step, step) + TINY)
        passed = seen <= _SLACK * self.curvature
        if loses is not None:
            passed &= ~loses
        self.curvature = np.where(passed, seen, np.maximum(2 * self.curvature, seen))
        return passed

    def with_metric(self, n_terms: int) -> "StepSize":
        count = len(self.curvature)
        identity = np.eye(n_terms)[None].repeat(count, axis=0)
        return BFGS(self.curvature, identity, np.ones(count, bool))


@dataclass
class BFGS(StepSize):
    """A variable metric, which follows long narrow ridges. ``curvature`` only damps."""

    inverse: Floats  # (rules, terms, terms)
    is_fresh: Bools | None  # which rules have seen no curvature yet; None if it was given

    def keep(self, rules: Indices) -> StepSize:
        is_fresh = None if self.is_fresh is None else self.is_fresh[rules]
        return BFGS(self.curvature[rules], self.inverse[rules], is_fresh)

    def with_metric(self, n_terms: int) -> StepSize:
        return self

    def step(self, gradient: Floats, steepness: Floats, reach: float) -> Floats:
        direction = _times(self.inverse, gradient)
        return super().step(direction, np.sqrt(np.vecdot(direction, direction)), reach)

    def update(self, step: Floats, gradient: Floats, change: Floats, loses: Bools | None) -> Bools:
        bend, squared = np.vecdot(step, change), np.vecdot(change, change) + TINY
        passed = bend <= _SLACK * np.vecdot(gradient, step)
        is_concave = bend > 1e-4 * np.sqrt(squared * np.vecdot(step, step))
        # A step that overshot has taught the metric why, so the next needs no damping as well.
        damping = np.where(is_concave, 1.0, self.curvature * np.where(passed, 0.25, 2.0))
        if loses is not None:
            passed &= ~loses
            damping = np.where(loses, 2 * self.curvature, damping)
        if self.is_fresh is not None and (is_first := self.is_fresh & is_concave).any():
            self.inverse *= np.where(is_first, bend / squared, 1.0)[:, None, None]
            self.is_fresh &= ~is_concave
        self.curvature = damping
        rate = is_concave / np.where(is_concave, bend, 1.0)
        moved = _times(self.inverse, change)
        along = (1 + rate * np.vecdot(moved, change)) / 2
        pair = np.array([step, rate[:, None] * (step * along[:, None] - moved)]).swapaxes(0, 1)
        self.inverse += pair.mT @ np.ascontiguousarray(pair[:, ::-1])
        return passed


def first_step_size(count: int, inverse: Floats | None) -> StepSize:
    """``inverse`` is the inverse curvature near the starts, if it is known."""
    if inverse is None:
        return StepSize(np.zeros(count))
    return BFGS(np.ones(count), inverse[None].repeat(count, axis=0), None)


def scalar_steps(objective: Objective, n_terms: int) -> float:
    """Return how many steps to take before a metric pays for itself."""
    if not has_metric(objective, n_terms):
        return np.inf
    # One score on whitened columns bends much alike in all directions, until it nears a maximum.
    return _SCALAR_STEPS if isinstance(objective, KernelObjective) else 0


def has_metric(objective: Objective, n_terms: int) -> bool:
    """Soft thresholding needs a scalar step, and a large matrix costs more than it saves."""
    return not objective.penalty and n_terms <= _MAX_TERMS


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]
