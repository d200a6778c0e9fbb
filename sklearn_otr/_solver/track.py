"""An objective made cheap, on which many starts can be raced."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from .._numerics.arrays import Floats
from .newton import newton, suits_newton
from .race import Field, race
from .rows import Cells
from .solver import climb
from .surface import Surface

_RACE_TOL = 0.01  # in standard errors: enough to tell which peak a start is on
_STEEP = 3.0  # a higher peak is steeper, and may be raced up to this many times more loosely
_LEGS, _LEG_STEPS = 4, 60
# From this many rows it pays to leave out those far from the boundary.
_WORTH_NARROWING = 50_000


class Limits(NamedTuple):
    """How long a search may go on."""

    n_starts: int
    tol: float  # in standard errors
    max_iter: int

    def loosened(self) -> "Limits":
        """For a climb that needs only to be exact beside the sampling error."""
        return self._replace(tol=30 * self.tol)


@cache
def chance_bound(n_slopes: int) -> float:
    """Return the z-score that a search over linear rules seldom reaches by chance.

    This is Scheffe's 95% bound for all linear combinations of the intercept and slopes.
    """
    return float(np.sqrt(chdtri(n_slopes + 1, 0.05)))


@dataclass(frozen=True)
class Track:
    """The objective on the distinct rows, in single precision."""

    surface: Surface
    gains: Floats  # (1, ..., cells)
    n_rows: int
    std_error: float
    limits: Limits

    @classmethod
    def of(cls, surface: Surface, gains: Floats, std_error: float, limits: Limits) -> "Track":
        cells = Cells.of(surface.design, surface.contrasts(gains)[0])
        rough = surface.on(cells.design(surface.design, np.float32))
        return cls(
            rough, cells.totals(gains).astype(np.float32)[None], gains.shape[-1], std_error, limits
        )

    @cached_property
    def moments(self) -> Floats:
        return (self.surface.contrasts(self.gains[0]) @ self.surface.design.matrix.T).astype(float)

    def race(self, starts: Floats, cull: bool, lead: float = 0.0) -> Field:
        """``lead`` is that of the highest start, if it is known."""
        tol = max(self.limits.tol, _RACE_TOL * min(max(lead, 1), _STEEP)) * self.std_error
        return race(self.surface, self.gains, starts, tol, self.limits.max_iter, cull)

    def lead(self, height: float) -> float:
        """Return how many standard errors a height is above the best single arm."""
        return (height - self._blind_height) / self.std_error

    def is_clear(self, height: float) -> bool:
        """Noise lifts a rule above the best single arm by about half of the bound."""
        return bool(self.lead(height) > chance_bound(self.moments.size - 1) / 2)

    @cached_property
    def _blind_height(self) -> float:
        return self.surface.blind_height(self.gains)

    def approach(self, start: Floats, widening: float = 1.0) -> Field:
        """Take one rule most of the way to the top, leaving little for double precision."""
        whole, steps = self.surface.widened(widening), np.zeros(1, np.intp)
        tol, max_iter = self.limits.tol * self.std_error / 2, min(self.limits.max_iter, _LEG_STEPS)
        if suits_newton(whole) and self.gains.shape[-1] < _WORTH_NARROWING:
            ascent = newton(whole, start, self.gains, tol, max_iter)
            return Field(ascent.theta, whole.value(ascent.theta, self.gains), ascent.n_iter)
        for _ in range(_LEGS):
            surface, gains, design = whole, self.gains, whole.design
            rows = whole.near_boundary(start[0]) if gains.shape[-1] >= _WORTH_NARROWING else None
            if rows is not None and len(rows) and design.rotation is not None:
                near = replace(
                    design, matrix=design.matrix.take(rows, axis=1), weight=design.weight[rows]
                )
                surface, gains = whole.on(near), gains.take(rows, axis=-1)
            ascent = climb(surface, start, gains, tol=tol, max_iter=max_iter)
            start, steps = ascent.theta, steps + ascent.n_iter
            if ascent.converged[0] and (surface is whole or ascent.n_iter[0] < _LEG_STEPS / 4):
                break
        return Field(start, whole.value(start, self.gains), steps)
