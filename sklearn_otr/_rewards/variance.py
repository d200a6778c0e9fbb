"""Intervals for averages of rewards, which hold for rare events, revenue and censored times.

Student's interval is kept for ordinary outcomes. Two things are added where most outcomes are
equal or a few are very large:

- An arm that expects only a few of the events may show none, and so no variance. It is given at
  least the variance that everybody's residuals imply for it.
- The variance of such a mean grows with the mean, so the side of the long tail is lengthened,
  as in Wilson's interval for a proportion.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._numerics.arrays import Bools, Floats
from .._numerics.estimate import Estimate
from .._numerics.sampling import Sampling, kish_size
from .._numerics.significance import critical_value
from ..exceptions import FewEventsWarning
from .kaplan_meier import curve_influence

# Each safeguard fades in between two limits, so that no interval jumps.
_KURTOSIS = (8.0, 16.0)
_EXPECTED_EVENTS = (15.0, 30.0)
_EXTREME_KURTOSIS = 20.0
# In fewer rows than this, a few values often hold most of the variance by chance.
_ENOUGH_ROWS = 200
# In the smallest arm: below these counts even the lengthened interval can miss.
_FEW_EVENTS, _FEW_LARGE_VALUES = 5.0, 15.0


@dataclass(frozen=True)
class Variance:
    """The part of the rewards that is chance: ``taken * residual / propensity``."""

    sampling: Sampling
    taken: Bools  # (n, arms)
    propensity: Floats  # (n, arms)
    residual: Floats  # (n,), times the censoring weight
    outcome: Floats  # (n,)
    # What was estimated from these same rows:
    has_own_shares: bool = False  # the propensities are their shares of the arms
    follow_up: tuple[Floats, Bools] | None = None  # times and events behind Kaplan-Meier weights
    scaled_weight: Floats | None = None  # (n,), for missing outcomes, with a mean of one by arm

    def influence(self, values: Floats, arm_weights: Floats) -> Floats:
        """Return each row's part in the error of the mean of ``values``.

        ``arm_weights`` is ``(n, arms)``: how much of each arm's reward a row's value holds.
        """
        return self.sampling.influence(values) + self.nuisance_influence(arm_weights)

    def nuisance_influence(self, arm_weights: Floats) -> Floats:
        """Return what each row does to that mean through the estimated shares and weights."""
        terms, weight = self._residual_by_arm, self.sampling.weight
        influence = np.vecdot(terms, arm_weights.T) @ self._rescaling
        if self.follow_up is not None:
            time, seen = self.follow_up
            for rows, own in zip(self.taken.T, terms * arm_weights.T, strict=True):
                influence[rows] += curve_influence(time[rows], seen[rows], weight[rows], own[rows])
        return influence

    @cached_property
    def _rescaling(self) -> Floats:
        """``(arms, n)``: each row's relative effect on the inverse weights of a whole arm."""
        weighted = self.taken.T * self.sampling.weight
        shares = weighted.sum(axis=1, keepdims=True)
        excess = (shares * self.sampling.weight - weighted) * self.has_own_shares
        if self.scaled_weight is not None:
            excess -= weighted * (self.scaled_weight - 1)
        return excess / np.where(shares > 0, shares, np.inf)

    @cached_property
    def nuisance_matters(self) -> bool:
        """If not, costly sums may leave it out, which lengthens an interval by very little."""
        means = self._residual_by_arm.sum(axis=1)
        is_centred = np.abs(means).max() <= self.sampling.std(self.residual) / 10
        return self.follow_up is not None or not is_centred

    @cached_property
    def _residual_by_arm(self) -> Floats:
        return self.taken.T * (self.sampling.weight * self.residual * self.inverse_propensity)

    @cached_property
    def inverse_propensity(self) -> Floats:
        """Of the arm that each row received."""
        return 1 / np.einsum("ia,ia->i", self.taken, self.propensity)

    def fewest_people(self, weight: Floats, arms: Sequence[int]) -> float:
        """Count the units, in the arm with fewest, behind a sum of ``weight`` times rewards."""
        squares = (weight / (np.abs(weight).max() or 1.0)) ** 2
        if not squares.any():
            return 0.0
        seen = True if self.scaled_weight is None else self.scaled_weight > 0
        shares = (squares @ (self.taken[:, arm] & seen) for arm in arms)
        return float(min(shares) / squares.sum() * kish_size(self.sampling.unit_totals(squares)))

    def interval(
        self,
        estimate: float,
        influence: Floats,
        arm_weights: Floats | None,
        level: float,
        extra: float = 0.0,
    ) -> Estimate:
        """Add ``extra`` variance; without ``arm_weights`` the safeguards are left out."""
        totals, units = self.sampling.unit_totals(influence), self.sampling.n_units
        own = float(totals @ totals) * units / (units - 1)
        freedom, tilt = self.sampling.degrees_of_freedom(influence), 0.0
        if arm_weights is not None and self.irregularity:
            floor = sum(
                float(self.missing_covariance(arm_weight[None], arm)[0, 0])
                for arm, arm_weight in enumerate(arm_weights.T)
            )
            if own:
                scaled = totals / np.sqrt(own)
                tilt = self.irregularity * float(scaled**2 @ scaled) * np.sqrt(own)
                # Satterthwaite, with the pooled part as well known as the outcome's variance.
                share = own / (own + floor)
                freedom = 1 / (share**2 / freedom + (1 - share) ** 2 / self._large_values)
            extra += floor
        std_error = float(np.sqrt(own + extra))
        margin = float(critical_value(level, min(freedom, units - 1))) * std_error
        longer = margin
        if tilt:
            z = float(critical_value(level))
            shift = z**2 * abs(tilt) / 2
            longer = max(shift + float(np.hypot(shift, z * std_error)), margin)
        below, above = (margin, longer) if tilt > 0 else (longer, margin)
        return Estimate(estimate, std_error, estimate - below, estimate + above)

    def missing_covariance(self, arm_weights: Floats, arm: int) -> Floats:
        """Return what ``q`` averages of an arm's rewards lack of the pooled covariance."""
        nothing = np.zeros((len(arm_weights),) * 2)
        if not (self.irregularity and arm_weights.any()):
            return nothing
        chance = self.propensity[:, arm]
        terms = arm_weights * (self.sampling.weight * self._centred)
        pooled = self.sampling.unit_totals(terms / np.sqrt(chance))
        squares = np.einsum("ji,ji->i", pooled, pooled)
        if not squares.any():
            return nothing
        share = self.sampling.unit_totals(chance) / self.sampling.unit_totals(np.ones(len(chance)))
        squares /= squares.sum()
        expected = 1 / float(squares**2 @ (1 / share)) / len(arm_weights)
        if not (blend := self.irregularity * np.interp(expected, _EXPECTED_EVENTS, (1, 0))):
            return nothing
        own = self.sampling.unit_totals(terms * self.taken[:, arm] / chance)
        values, vectors = np.linalg.eigh(pooled @ pooled.T - own @ own.T)
        return blend * (vectors * np.maximum(values, 0)) @ vectors.T

    @cached_property
    def irregularity(self) -> float:
        """From 0 for an ordinary outcome to 1 for one that is mostly equal or heavy-tailed."""
        if not self._centred.any():
            return 0.0
        return (
            1.0
            if self._is_sparse
            else float(np.interp(self._kurtosis(self._centred), _KURTOSIS, (0, 1)))
        )

    @cached_property
    def smallest_count(self) -> float:
        """How many of the events or large values the smallest arm can expect."""
        return self._large_values * float((self.sampling.weight @ self.taken).min())

    def warnings(self) -> tuple[Warning, ...]:
        if not self.irregularity or not (self._is_sparse or self._has_extreme_values):
            return ()
        others = self.outcome[self.outcome != self._commonest]
        remedy = "The intervals are lengthened for that, but may still miss."
        if not np.ptp(others):
            if self.smallest_count >= _FEW_EVENTS:
                return ()
            fewest = (self.taken & (self.outcome != self._commonest)[:, None]).sum(axis=0).min()
            cause = f"Y has few events: {len(others)} in all, and {fewest} in the arm with fewest"
            return (FewEventsWarning(f"{cause}. {remedy} Use a commoner outcome, or more data."),)
        if self.smallest_count >= _FEW_LARGE_VALUES:
            return ()
        order = np.argsort(-np.abs(self._centred))
        count = int(np.searchsorted(np.cumsum(self._centred[order] ** 2), self._sum_of_squares / 2))
        shown = ", ".join(f"{value:.4g}" for value in self.outcome[order[: min(count + 1, 3)]])
        cause = f"Half of the variance of Y comes from {count + 1} of its values, such as {shown}"
        advice = "Check those few large values, and consider capping Y at a limit set in advance."
        return (FewEventsWarning(f"{cause}. {remedy} {advice}"),)

    @cached_property
    def _centred(self) -> Floats:
        centred = self.residual - self.sampling.mean(self.residual)
        is_rounding = np.abs(centred).max() <= 1e-13 * np.abs(self.outcome).max()
        return centred * (not is_rounding and bool(np.ptp(self.outcome)))

    @property
    def _sum_of_squares(self) -> float:
        return float(self._centred @ self._centred)

    @cached_property
    def _commonest(self) -> float:
        return float(np.partition(self.outcome, len(self.outcome) // 2)[len(self.outcome) // 2])

    @cached_property
    def _is_sparse(self) -> bool:
        return bool(2 * np.count_nonzero(self.outcome == self._commonest) >= len(self.outcome))

    @property
    def _has_extreme_values(self) -> bool:
        centred = self.outcome - self.sampling.mean(self.outcome)
        return len(centred) >= _ENOUGH_ROWS and self._kurtosis(centred) > _EXTREME_KURTOSIS

    def _kurtosis(self, centred: Floats) -> float:
        squares = (centred / np.abs(centred).max()) ** 2
        return self.sampling.mean(squares**2) / self.sampling.mean(squares) ** 2

    @cached_property
    def _large_values(self) -> float:
        """The effective number of units that make up the outcome's variance."""
        terms = self.sampling.weight * self._centred
        squares = self.sampling.unit_totals((terms / np.abs(terms).max()) ** 2)
        return kish_size(squares)
