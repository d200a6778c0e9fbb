"""What the solver needs of an objective, for two arms or more."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Self

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.design import Design

TINY = 1e-300
# Bytes of rules x rows that are worked on at once, which stay in a core's own cache.
TILE = 2**19
_MIN_WIDTH = 1008  # rows


class Objective(ABC):
    """A smoothed value less a lasso penalty, for a block of rules at once.

    A rule is a row of ``theta``: one or more scores laid end to end, each an intercept and ``k``
    slopes. ``gains`` has a first axis of length one if the rules share it, and a last over rows.
    With a design in single precision, the gradient is good to six digits and the value to three,
    at a fraction of the cost.
    """

    design: Design
    bandwidth: float  # the distance over which the objective bends
    penalty: float

    @abstractmethod
    def value(self, theta: Floats, gains: Floats) -> Floats: ...

    @abstractmethod
    def gradient(self, theta: Floats, gains: Floats) -> Floats:
        """Return the gradient of the smooth part."""

    @abstractmethod
    def contrasts(self, gains: Floats) -> Floats:
        """Return ``(scores, n)``: what each score should follow, from one rule's gains."""

    @abstractmethod
    def single_arms(self, gains: Floats) -> Floats:
        """Return ``(rules, arms)``: the value of giving everybody each arm."""

    @abstractmethod
    def scan(self, rules: Floats, gains: Floats) -> tuple[Floats, Floats]:
        """Return directions with good intercepts, and their rough values, on one rule's gains."""

    @abstractmethod
    def arm_rules(self, theta: Floats) -> Floats:
        """Return ``(rules, arms, 1 + k)``: a score for every arm."""

    @abstractmethod
    def score_terms(self, theta: Floats, gains: Floats, first: int, second: int) -> Floats:
        """Return each row's term in the gradient at two arms' boundary, up to a common factor."""

    @abstractmethod
    def values_under(self, theta: Floats, gains: Floats) -> Floats:
        """Return ``(len(gains), rules)``: every rule's value under every set of gains."""

    def untargeted_value(self, gains: Floats) -> float:
        """Return the most that can be had without looking at the columns."""
        return float(self.single_arms(gains).max())

    def widened(self, factor: float) -> Self:
        if factor == 1:
            return self
        return replace(self, bandwidth=factor * self.bandwidth)  # type: ignore[type-var]

    def on(self, design: Design) -> Self:
        """Return the same objective on other rows."""
        return replace(self, design=design)  # type: ignore[type-var]

    def penalty_at(self, theta: Floats) -> Floats:
        if not self.penalty:
            return np.zeros(len(theta))
        return self.penalty * column_sizes(slopes_of(self.design, theta)).sum(axis=(1, 2))


def tiles(
    matrix: Floats, n_rules: int, gains: Floats, n_scores: int = 1
) -> Iterator[tuple[slice, Floats, Floats]]:
    """Yield a few rules at a time, with a run of the design's rows and their gains on it."""
    cells, n_rows = TILE // matrix.itemsize, matrix.shape[1]
    # A width that is a power of two would put every rule's row in the same sets of the cache.
    width = max(cells // (n_rules * n_scores + len(matrix)) // 32 * 32 - 16, _MIN_WIDTH)
    depth = max(cells // (n_scores * min(width, n_rows)), 1)
    for start in range(0, n_rows, width):
        rows = slice(start, start + width)
        for first in range(0, n_rules, depth):
            rules = slice(first, first + depth)
            yield rules, matrix[:, rows], gains[slice(1) if len(gains) == 1 else rules, ..., rows]


def slopes_of(design: Design, theta: Floats) -> Floats:
    """Return a view ``(rules, scores, k)``."""
    return theta.reshape(len(theta), -1, len(design.matrix))[..., 1:]


def column_sizes(slopes: Floats) -> Floats:
    """Return ``(rules, 1, k)``. The penalty on a column is the same however arms are labelled."""
    return np.abs(slopes) if slopes.shape[1] == 1 else np.linalg.norm(slopes, axis=1, keepdims=True)


def index_normal(design: Design, theta: Floats) -> Floats:
    """Return the gradient of ``var(z) / 2``, which is at right angles to the constraint."""
    normal = theta * _is_slope(theta.shape[1], len(design.matrix))
    if design.rotation is None:
        slopes = slopes_of(design, normal)
        slopes[...] = design.covariance_times(slopes)
    return normal


def index_std(design: Design, theta: Floats) -> Floats:
    """Return ``sd(z)`` of each rule, over all its scores, as a column."""
    return np.sqrt(np.vecdot(theta, index_normal(design, theta)) + TINY)[:, None]


def with_unit_slopes(design: Design, theta: Floats) -> Floats:
    scaled, size = theta / index_std(design, theta), len(design.matrix)
    scaled[:, ::size] = theta[:, ::size]
    return scaled


@cache
def _is_slope(n_terms: int, per_score: int) -> Floats:
    return (np.arange(n_terms) % per_score > 0) * 1.0
