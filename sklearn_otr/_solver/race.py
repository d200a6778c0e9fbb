"""Climb from many starts at once, dropping those that fall behind."""

from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Floats, Indices
from .solver import climb
from .surface import Surface

SAME_PEAK = 0.25  # in bandwidths
MAX_PEAKS = 8
# After each of these numbers of steps, only the highest third of the starts go on.
_HEATS, _FINAL_HEAT = (4, 8, 16), 24
# Among few rows, the highest peaks are narrow, and the way to them is long and slow at first.
_FEW_ROWS, _LONG_HEATS = 750, (12, 12, 16)
_FINALISTS, _HUGE = 6, 200_000  # beyond so many rows, two finalists are all that is cheap
# A large study has a narrow bandwidth and many ripples, which a wider first heat steps over.
_RIPPLED_ROWS = 5_000


class _Leg(NamedTuple):
    steps: int
    widening: float = 1.0
    # The share of the average effect to leave out, or wide starts slide off to one arm for all.
    levelling: float = 0.0


_QUICK_WARM_UP = [_Leg(4, 2.0)]
_GRADUAL_WARM_UP = [_Leg(4, 3.0, 0.5), _Leg(4, 1.7, 0.25), _Leg(2)]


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

    def best(self, radius: float, count: int = MAX_PEAKS) -> "Field":
        return self.take(distinct(self.theta, self.height, radius, count))

    def within(self, gap: float) -> "Field":
        return self.take(np.flatnonzero(self.height >= self.height.max() - gap))


def warms_up_gradually(gains: Floats) -> bool:
    """Tell whether a study is large enough to need it, and has two arms and can afford it."""
    return gains.ndim == 2 and _RIPPLED_ROWS < gains.shape[-1] < _HUGE


def has_narrow_peaks(surface: Surface, gains: Floats) -> bool:
    """Tell whether a two-arm study has few rows for its columns, and so starts are cheap too."""
    is_plain = gains.ndim == 2 and not surface.penalty
    return is_plain and gains.shape[-1] <= _FEW_ROWS and surface.design.n_slopes > 3


def race(
    surface: Surface, gains: Floats, starts: Floats, tol: float, max_iter: int, cull: bool
) -> Field:
    lengths = _LONG_HEATS if has_narrow_peaks(surface, gains) else _HEATS
    finalists, heats = _FINALISTS, [[_Leg(steps)] for steps in lengths]
    if warms_up_gradually(gains):
        finalists, heats[0] = _FINALISTS // 2, _GRADUAL_WARM_UP
    elif gains.shape[-1] >= _HUGE:
        finalists, heats[0] = 2, _QUICK_WARM_UP
    elif gains.shape[-1] > _RIPPLED_ROWS:
        heats[0] = _QUICK_WARM_UP

    def run(field: Field, legs: list[_Leg]) -> Field:
        theta, steps = field.theta, field.steps
        for leg in legs:
            course, level = surface.widened(leg.widening), gains
            if leg.levelling:
                level = gains - (leg.levelling * gains.sum() * surface.design.weight).astype(
                    gains.dtype
                )
            ascent = climb(course, theta, level, tol=tol, max_iter=min(leg.steps, max_iter))
            theta, steps = ascent.theta, steps + ascent.n_iter
        return Field(theta, surface.value(theta, gains), steps)

    field = Field(starts, np.zeros(len(starts)), np.zeros(len(starts), np.intp))
    for legs in heats:
        if cull and len(field.theta) > finalists:
            count = max(len(field.theta) // 3, finalists)
            field = run(field, legs).best(SAME_PEAK * surface.bandwidth, count)
    return run(field, [_Leg(_FINAL_HEAT if cull else max_iter)])


def distinct(theta: Floats, height: Floats, radius: float, count: int = MAX_PEAKS) -> Indices:
    """Return the positions of the highest rules that are not within ``radius`` of a higher one."""
    order = np.argsort(-height, kind="stable")[: 8 * count]
    points = theta[order]
    squares = np.vecdot(points, points)
    close = squares[:, None] + squares - 2 * points @ points.T <= radius**2
    close.flat[:: len(order) + 1] = True
    # Every rule is close to itself, so it is distinct if no earlier one is.
    return order[close.argmax(axis=1) == np.arange(len(order))][:count]
