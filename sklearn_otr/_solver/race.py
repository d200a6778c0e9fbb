"""Climb from many starts at once, dropping those that fall behind."""

from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Floats, Indices
from .solver import climb
from .surface import Surface

SAME_PEAK = 0.25  # in bandwidths
_MAX_PEAKS = 8
# After each of these numbers of steps, only the highest third of the starts go on.
_HEATS, _FINAL_HEAT = (4, 8, 16), 24
_FINALISTS, _HUGE = 6, 200_000  # beyond so many rows, two finalists are all that is cheap
# A large study has a narrow bandwidth and many ripples, which a wider first heat steps over.
_RIPPLED_ROWS, _WARM_UP = 5_000, 2.0


class Field(NamedTuple):
    """Where some starts have got to."""

    theta: Floats  # (rules, terms)
    height: Floats
    steps: Indices

    def take(self, rows: Indices) -> "Field":
        return Field(self.theta[rows], self.height[rows], self.steps[rows])

    def joined(self, other: "Field") -> "Field":
        theta, height = np.vstack([self.theta, other.theta]), np.append(self.height, other.height)
        return Field(theta, height, np.append(self.steps, other.steps))

    def best(self, radius: float, count: int = _MAX_PEAKS) -> "Field":
        return self.take(distinct(self.theta, self.height, radius, count))

    def within(self, gap: float) -> "Field":
        return self.take(np.flatnonzero(self.height >= self.height.max() - gap))


def race(
    surface: Surface, gains: Floats, starts: Floats, tol: float, max_iter: int, cull: bool
) -> Field:
    finalists = _FINALISTS if gains.shape[-1] < _HUGE else 2
    field = Field(starts, np.zeros(len(starts)), np.zeros(len(starts), np.intp))
    for steps in (*_HEATS, _FINAL_HEAT):
        is_final = not cull or steps == _FINAL_HEAT or len(field.theta) <= finalists
        if is_final:
            steps = _FINAL_HEAT if cull else max_iter
        warms_up = steps == _HEATS[0] and gains.shape[-1] > _RIPPLED_ROWS
        course = surface.widened(_WARM_UP) if warms_up else surface
        ascent = climb(course, field.theta, gains, tol=tol, max_iter=min(steps, max_iter))
        field = Field(ascent.theta, surface.value(ascent.theta, gains), field.steps + ascent.n_iter)
        if is_final:
            break
        field = field.best(SAME_PEAK * surface.bandwidth, max(len(field.theta) // 3, finalists))
    return field


def distinct(theta: Floats, height: Floats, radius: float, count: int = _MAX_PEAKS) -> Indices:
    """Return the positions of the highest rules that are not within ``radius`` of a higher one."""
    order = np.argsort(-height, kind="stable")[: 8 * count]
    points = theta[order]
    squares = np.vecdot(points, points)
    close = squares[:, None] + squares - 2 * points @ points.T <= radius**2
    close.flat[:: len(order) + 1] = True
    # Every rule is close to itself, so it is distinct if no earlier one is.
    return order[close.argmax(axis=1) == np.arange(len(order))][:count]
