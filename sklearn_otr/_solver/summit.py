"""The highest peak of a surface, less its smoothing bias, and the same under random weights."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._numerics.arrays import Bools, Floats, Indices
from .newton import finish
from .objective import Objective
from .peaks import Peaks
from .rows import Cells
from .solver import Ascent, climb
from .surface import Surface, column_sizes, index_std, slopes_of, with_unit_slopes
from .track import Limits

_WIDENING = 1.5
# A wider fit that moves further than this, in units of sd(z), has left the peak.
_MAX_TURN = 0.5
_MAX_SHIFT = 1.5
# In standard errors of the mean contrast, a rule must beat the best single arm by this much.
_NEGLIGIBLE = 0.01
# From this many rows, replicates run in single precision, unless tol asks for more.
_LARGE, _SINGLE_PRECISION_TOL = 5_000, 1e-5
# A large study's replicates of a rule without evidence give no interval, and climb no further.
_ROUGH_STEPS, _ROUGH_TOL = 8, 0.05


@dataclass(frozen=True)
class Summit:
    """A finished search, with all that a bootstrap replicate holds fixed."""

    surface: Surface
    gains: Floats  # (..., n), weight times payoff over the contrast's standard deviation
    std_error: float  # of the sum of the gains
    limits: Limits
    order: int  # the smoothing bias is O(h ** order)
    peaks: Peaks
    drift: Floats | None = None  # how the peak moves when smoothed more; None: uncorrected
    converged: bool = True

    @property
    def theta(self) -> Floats:
        """``(1, terms)``."""
        peak = self.peaks.theta[:1]
        return peak if self.drift is None else self._extrapolate(peak, peak + self.drift)[0]

    @property
    def single_arm(self) -> int | None:
        """The best single arm, unless the peak beats it."""
        heights = self.surface.single_arms(self.gains[None])[0]
        beats = self.peaks.height[0] > heights.max() + _NEGLIGIBLE * self.std_error
        return None if beats else int(heights.argmax())

    def corrected(self, limits: Limits) -> "Summit":
        """Measure the smoothing bias by a second fit with a wider bandwidth."""
        peak = start = self.peaks.theta[:1]
        if self.peaks.track is not None:
            start = self.peaks.track.approach(peak, _WIDENING).theta
            if not self._is_same_peak(start - peak)[0]:
                return self
        tol, wider = limits.tol * self.std_error, self.surface.widened(_WIDENING)
        wide = finish(wider, start, self.gains, tol, limits.max_iter)
        if not self._is_same_peak(wide.theta - peak)[0]:
            return self
        return replace(self, drift=(wide.theta - peak)[0], converged=bool(wide.converged[0]))

    def finished(self) -> "Summit":
        """Drop what only the search needed."""
        converged = self.converged and self.peaks.converged
        return replace(self, peaks=replace(self.peaks, track=None), converged=converged)

    def refit(self, multipliers: Floats, rough: bool) -> tuple[Floats, Indices, Bools]:
        """Return each replicate's rule, its single arm (-1 if none), and whether it converged."""
        surface, cells = self._course
        gains: Floats = np.expand_dims(multipliers, tuple(range(1, self.gains.ndim))) * self.gains
        if self.gains.ndim > 1:
            # A budget is per person.
            gains /= (multipliers @ self.surface.design.weight)[:, None, None]
        single = self.surface.single_arms(gains)
        gains = gains if cells is None else cells.totals(gains)
        gains = gains.astype(surface.design.matrix.dtype, copy=False)
        _, tol, max_iter = self.limits.loosened()
        if rough := rough and self.gains.shape[-1] >= _LARGE:
            tol, max_iter = _ROUGH_TOL, _ROUGH_STEPS

        def ascend(course: Surface, start: Floats) -> Ascent:
            return climb(
                course, start, gains, tol=tol * self.std_error, max_iter=max_iter, alpha=self._alpha
            )

        heights = self._heights_of_rivals(gains)
        ascent = ascend(surface, self.peaks.theta[heights.argmax(axis=1)])
        theta, converged = ascent.theta, ascent.converged | rough
        to_beat = single.max(axis=1) + _NEGLIGIBLE * self.std_error
        # Climbing only gains, so a start that beats every arm needs no second look.
        constant = heights.max(axis=1) <= to_beat
        if constant.any():
            constant[constant] = (
                surface.value(theta[constant], gains[constant]) <= to_beat[constant]
            )
        if self.drift is not None:
            wide = with_unit_slopes(self.surface.design, theta + self.drift)
            if not rough:
                ascent = ascend(surface.widened(_WIDENING), wide)
                wide = ascent.theta
            theta, corrected = self._extrapolate(theta, wide)
            converged &= ascent.converged | ~corrected | rough
        return theta, np.where(constant, single.argmax(axis=1), -1), converged | constant

    def _heights_of_rivals(self, gains: Floats) -> Floats:
        surface, rivals = self._course[0], self.peaks.theta
        if isinstance(surface, Objective):
            return np.dot(gains, self._memberships.T) - surface.penalty_at(rivals)
        blocks = (np.repeat(rival[None], len(gains), axis=0) for rival in rivals)
        return np.column_stack([surface.value(block, gains) for block in blocks])

    @cached_property
    def _memberships(self) -> Floats:
        surface = self._course[0]
        assert isinstance(surface, Objective)
        return surface.memberships(self.peaks.theta)

    @cached_property
    def _course(self) -> tuple[Surface, Cells | None]:
        """The surface that replicates climb, and the rows that it merges, if any."""
        design = self.surface.design
        if len(design.weight) < _LARGE or self.limits.tol < _SINGLE_PRECISION_TOL:
            return self.surface, None
        cells = Cells.of(design, self.surface.contrasts(self.gains)[0])
        if cells.are_few:
            return self.surface.on(cells.design(design, np.float32)), cells
        return self.surface.on(replace(design, matrix=design.matrix.astype(np.float32))), None

    @cached_property
    def _alpha(self) -> float:
        """Half of the curvature along the first intercept: a first guess for every replicate."""
        nudged = np.repeat(self.peaks.theta[:1], 2, axis=0)
        nudge = 0.1 * self.surface.bandwidth
        nudged[:, 0] += (-nudge, nudge)
        before, after = self.surface.gradient(nudged, self.gains[None])[:, 0]
        return float(before - after) / (4 * nudge)

    def _is_same_peak(self, drift: Floats) -> Bools:
        design = self.surface.design
        shift = np.abs(drift[:, :: len(design.matrix)]).max(axis=1)
        return (index_std(design, drift)[:, 0] < _MAX_TURN) & (shift < _MAX_SHIFT)

    def _extrapolate(self, narrow: Floats, wide: Floats) -> tuple[Floats, Bools]:
        """Cancel the leading bias term (Richardson) where both fits are on one peak."""
        design, drift = self.surface.design, wide - narrow
        same_peak = self._is_same_peak(drift)
        theta = narrow - same_peak[:, None] * drift / (_WIDENING**self.order - 1)
        if self.surface.penalty:
            # The correction must neither revive a column nor push one through zero.
            slopes, before = slopes_of(design, theta), slopes_of(design, narrow)
            slopes *= ((slopes * before).sum(axis=1, keepdims=True) > 0) & (
                column_sizes(before) > 0
            )
        return with_unit_slopes(design, theta), same_peak
