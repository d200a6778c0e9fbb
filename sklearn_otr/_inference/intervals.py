"""From bootstrap samples to confidence intervals."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from .._numerics.arrays import Floats
from .._solver.linear_fit import LinearFit
from .._solver.many_arms import SoftmaxFit
from .._solver.rationed import unrationed
from .._solver.smooth import SmoothFit

KINDS = ("expanded", "percentile", "basic", "normal")
# Distances in standard deviations of the index, and their factors, set by simulation. Beyond the
# last, a rule is identified only in lucky samples, whose intervals need all their length.
_WANDERING, _SHORTENING = (0.15, 0.3, 0.4, 0.5), (1.0, 0.85, 0.85, 1.0)


@dataclass(frozen=True)
class IntervalRule:
    """A kind of interval at a level."""

    kind: str
    level: float
    degrees_of_freedom: float  # this and the rest are used by "expanded" alone
    shortening: float = 1.0
    is_off_centre: bool = False  # whether the replicates are those of a fit that smooths less

    def __call__(self, estimate: Floats | float, samples: Floats) -> Floats:
        """Return ``(..., 2)`` limits for samples of shape ``(replicates, ...)``."""
        upper = (1 + self.level) / 2
        if self.kind == "normal":
            margin = ndtri(upper) * samples.std(axis=0, ddof=1)
            limits = np.array([estimate - margin, estimate + margin])
        elif self.kind == "expanded":
            # Weibull's quantiles enclose the stated share however few the replicates.
            quantiles = np.quantile(samples, [1 - upper, upper], axis=0, method="weibull")
            middle = np.median(samples, axis=0)
            widening = self.shortening * stdtrit(self.degrees_of_freedom, upper) / ndtri(upper)
            limits = middle + widening * (quantiles - middle)
            if self.is_off_centre:
                # That fit has the less bias and the estimate the less noise, so span both.
                moved = limits + (estimate - middle)
                limits = np.array([np.minimum(limits, moved)[0], np.maximum(limits, moved)[1]])
        else:
            quantiles = np.quantile(samples, [1 - upper, upper], axis=0)
            limits = quantiles if self.kind == "percentile" else 2 * estimate - quantiles[::-1]
        return np.moveaxis(limits, 0, -1)


def coefficient_rule(kind: str, level: float, fit: LinearFit, replicates: Floats) -> IntervalRule:
    """Return the rule for a fit's coefficients; each boundary adds its degrees of freedom."""
    shortening = 1.0
    if type(fit) is SmoothFit and fit.design.rotation is not None:
        # With a modest effect the smoothed value has many local maxima. Random weights add more,
        # so the replicates wander further than the estimate does.
        distance = np.median(np.linalg.norm((replicates - fit.theta)[:, 0], axis=1))
        shortening = float(np.interp(distance, _WANDERING, _SHORTENING))
    return IntervalRule(kind, level, np.inf, shortening, isinstance(unrationed(fit), SoftmaxFit))


def unbounded(*shape: int) -> Floats:
    return np.tile([-np.inf, np.inf], (*shape, 1))
