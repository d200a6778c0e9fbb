"""From bootstrap samples to confidence intervals."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from .._numerics.arrays import Floats
from .._solver.linear_fit import LinearFit
from .._solver.smooth import SmoothFit

KINDS = ("expanded", "percentile", "basic", "normal")
# In standard deviations of the index. These and the factor were set by simulation.
_WANDERING, _SHORTEST = (0.15, 0.35), 0.82


@dataclass(frozen=True)
class IntervalRule:
    """A kind of interval at a level."""

    kind: str
    level: float
    degrees_of_freedom: float  # this and the next are used by "expanded" alone
    shortening: float = 1.0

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
        else:
            quantiles = np.quantile(samples, [1 - upper, upper], axis=0)
            limits = quantiles if self.kind == "percentile" else 2 * estimate - quantiles[::-1]
        return np.moveaxis(limits, 0, -1)


def shortening_for(fit: LinearFit, replicates: Floats) -> float:
    """Allow for replicates that wander further than the estimate does.

    With a modest effect the smoothed value has many local maxima, and random weights add more.
    """
    if type(fit) is not SmoothFit or fit.design.rotation is None:
        return 1.0
    distance = np.median(np.linalg.norm((replicates - fit.theta)[:, 0], axis=1))
    return float(np.interp(distance, _WANDERING, (1.0, _SHORTEST)))


def unbounded(*shape: int) -> Floats:
    return np.tile([-np.inf, np.inf], (*shape, 1))
