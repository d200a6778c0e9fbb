"""The smoothed estimator: the highest peak, less its smoothing bias."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._numerics.arrays import Bools, Floats
from .._numerics.design import Design
from .._numerics.sampling import Sampling
from .bandwidth import rule_of_thumb
from .kernels import Kernel
from .linear_fit import one_arm_rules
from .objective import Objective
from .peaks import Limits, Peaks, chance_bound, find_peaks
from .rows import Cells
from .solver import Ascent, climb, index_std
from .starts import least_squares_rules

_WIDENING = 1.5
# A wider fit that moves further than this, in units of sd(z), has left the peak.
_MAX_TURN = 0.5
_MAX_SHIFT = 1.5
# In standard errors of the mean contrast:
_NEGLIGIBLE = 0.01  # a rule must beat the better single arm by this much
_SLIGHT = 0.25  # a smaller gain over that arm must be beyond chance
# A replicate needs only to be exact beside its own sampling error.
_REPLICATE_TOL_FACTOR = 30
# From this many rows, replicates run in single precision, unless tol asks for more.
_LARGE, _SINGLE_PRECISION_TOL = 5_000, 1e-5
# A large study's replicates of a rule without evidence give no interval, and climb no further.
_ROUGH_STEPS, _ROUGH_TOL = 8, 0.05


@dataclass(frozen=True)
class Settings:
    """The choices that define a smoothed estimator."""

    kernel: Kernel
    bandwidth_constant: float
    bias_correction: bool
    penalty: float
    n_starts: int
    max_iter: int
    tol: float


@dataclass(frozen=True)
class SmoothFit:
    """A fitted rule, with all that a bootstrap replicate holds fixed."""

    theta: Floats  # (1, 1 + k), with sd(z) = 1 or with no slopes
    converged: bool
    objective: Objective
    gains: Floats  # (n,), weight times contrast over the contrast's standard deviation
    std_error: float  # of the sum of the gains
    peaks: Peaks
    drift: Floats | None  # (1 + k,), how the peak moves when smoothed more; None: uncorrected
    settings: Settings

    @property
    def design(self) -> Design:
        return self.objective.design

    @property
    def n_iter(self) -> int:
        return self.peaks.n_iter

    def pull(self, first: int, second: int) -> Floats:
        index = self.peaks.theta[0] @ self.design.matrix
        return self.gains * self.objective.kernel.bump(index / self.objective.bandwidth)

    def refit(self, multipliers: Floats, rough: bool = False) -> tuple[Floats, Bools]:
        """Return the rule under each row of random weights, and whether it converged."""
        objective, cells = self._course
        gains = multipliers * self.gains
        totals = gains.sum(axis=1)
        gains = (gains if cells is None else cells.totals(gains)).astype(
            objective.design.matrix.dtype, copy=False
        )
        tol, max_iter = _REPLICATE_TOL_FACTOR * self.settings.tol, self.settings.max_iter
        if rough := rough and len(self.gains) >= _LARGE:
            tol, max_iter = _ROUGH_TOL, _ROUGH_STEPS
        tol *= self.std_error
        rivals, memberships = self.peaks.theta, self._memberships
        heights = np.dot(gains, memberships.T) - objective.penalty_at(rivals)
        start = rivals[heights.argmax(axis=1)]
        ascent = climb(objective, start, gains, tol=tol, max_iter=max_iter, alpha=self._alpha)
        theta, converged = ascent.theta, ascent.converged | rough

        to_beat = _height_to_beat(totals, self.std_error)
        # Climbing only gains, so a start that beats both arms needs no second look.
        constant = heights.max(axis=1) <= to_beat
        if constant.any():
            reached = objective.value(theta[constant], gains[constant])
            constant[constant] = reached <= to_beat[constant]
        if self.drift is not None:
            wide = _with_unit_slopes(self.design, theta + self.drift)
            if not rough:
                ascent = climb(
                    _widened(objective), wide, gains, tol=tol, max_iter=max_iter, alpha=self._alpha
                )
                wide = ascent.theta
            theta, corrected = _extrapolate(self.objective, theta, wide)
            converged = converged & (ascent.converged | ~corrected | rough)
        theta[constant] = one_arm_rules(totals[constant] > 0, self.theta.shape)[:, 0]
        return theta[:, None], converged | constant

    @cached_property
    def _course(self) -> tuple[Objective, Cells | None]:
        """The objective that replicates climb, and the rows that it merges, if any."""
        if len(self.gains) < _LARGE or self.settings.tol < _SINGLE_PRECISION_TOL:
            return self.objective, None
        cells = Cells.of(self.design, self.gains)
        if cells.are_few:
            return replace(self.objective, design=cells.design(self.design, np.float32)), cells
        design = replace(self.design, matrix=self.design.matrix.astype(np.float32))
        return replace(self.objective, design=design), None

    @cached_property
    def _memberships(self) -> Floats:
        return self._course[0].memberships(self.peaks.theta)

    @cached_property
    def _alpha(self) -> float:
        """Half of the curvature along the intercept: a first guess for every replicate."""
        nudged = np.repeat(self.peaks.theta[:1], 2, axis=0)
        nudge = 0.1 * self.objective.bandwidth
        nudged[:, 0] += (-nudge, nudge)
        before, after = self.objective.gradient(nudged, self.gains[None])[:, 0]
        return float(before - after) / (4 * nudge)


def fit_smooth(
    design: Design, contrast: Floats, sampling: Sampling, settings: Settings
) -> SmoothFit:
    """Maximise ``mean(contrast * K(z / h))``; the design needs at least one slope."""
    size = sampling.effective_size(contrast)
    std_error = size**-0.5
    gains = sampling.weight * contrast / (sampling.std(contrast) or 1.0)
    guesses = least_squares_rules(design, gains, size)
    spread = rule_of_thumb(guesses[0] @ design.matrix, sampling, size, settings.kernel.order)
    objective = Objective(
        design, settings.kernel, settings.bandwidth_constant * spread, settings.penalty
    )
    limits = Limits(settings.n_starts, settings.tol, settings.max_iter)
    peaks = find_peaks(objective, gains, guesses, std_error, limits)
    theta, converged, drift = peaks.theta[:1], peaks.converged, None
    total = gains.sum(keepdims=True)
    if peaks.height[0] <= _height_to_beat(total, std_error)[0] or (
        settings.bias_correction
        and _is_stray(theta[0] @ design.matrix > 0, gains, std_error, design)
    ):
        theta = one_arm_rules(total > 0, theta.shape)[0]
    elif settings.bias_correction:
        wide = _wider_peak(objective, gains, peaks, settings.tol * std_error, settings.max_iter)
        theta, corrected = _extrapolate(objective, theta, wide.theta)
        if corrected[0]:
            drift, converged = wide.theta[0] - peaks.theta[0], converged and wide.converged[0]
    return SmoothFit(
        theta,
        bool(converged),
        objective,
        gains,
        std_error,
        replace(peaks, track=None),
        drift,
        settings,
    )


def _wider_peak(
    objective: Objective, gains: Floats, peaks: Peaks, tol: float, max_iter: int
) -> Ascent:
    """Climb from the highest peak with a wider bandwidth."""
    start = peaks.theta[:1]
    if (track := peaks.track) is not None:
        rough = climb(
            _widened(track.objective), start, track.gains, tol=tol / 2, max_iter=min(max_iter, 150)
        )
        if not _extrapolate(objective, start, rough.theta)[1][0]:
            return rough  # it has left the peak, and will not be used
        start = rough.theta
    return climb(_widened(objective), start, gains[None], tol=tol, max_iter=max_iter, verify=True)


def _height_to_beat(totals: Floats, std_error: float) -> Floats:
    return np.maximum(totals, 0) + _NEGLIGIBLE * std_error


def _is_stray(treat: Bools, gains: Floats, std_error: float, design: Design) -> bool:
    """Tell whether a rule only cuts a few unlucky rows off the edge of the data.

    Noise nearly always offers such a peak, even where one arm is far better for everybody.
    """
    over_better_arm = gains * (treat - float(gains.sum() > 0))
    by_chance = chance_bound(design.n_slopes) * float(np.linalg.norm(over_better_arm))
    return bool(over_better_arm.sum() < min(_SLIGHT * std_error, by_chance))


def _widened(objective: Objective) -> Objective:
    return replace(objective, bandwidth=_WIDENING * objective.bandwidth)


def _with_unit_slopes(design: Design, theta: Floats) -> Floats:
    return np.column_stack([theta[:, 0], theta[:, 1:] / index_std(design, theta)])


def _extrapolate(objective: Objective, narrow: Floats, wide: Floats) -> tuple[Floats, Bools]:
    """Cancel the leading bias term (Richardson) where both fits are on one peak."""
    drift = wide - narrow
    turn, shift = index_std(objective.design, drift)[:, 0], np.abs(drift[:, 0])
    same_peak = (turn < _MAX_TURN) & (shift < _MAX_SHIFT)
    theta = narrow - same_peak[:, None] * drift / (_WIDENING**objective.kernel.order - 1)
    if objective.penalty:
        # The correction must neither revive a column nor push one through zero.
        theta[:, 1:] *= theta[:, 1:] * narrow[:, 1:] > 0
    return _with_unit_slopes(objective.design, theta), same_peak
