"""A number with its uncertainty."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Estimate:
    """An estimate, its standard error and a confidence interval.

    Attributes
    ----------
    estimate, std_error : float
        The estimate and its standard error.
    low, high : float
        The ends of the interval.
    """

    estimate: float
    std_error: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.estimate:.4g} [{self.low:.4g}, {self.high:.4g}]"


def without_interval(estimate: float) -> Estimate:
    """Mark an estimate that rests on too few people for its error to be known."""
    return Estimate(estimate, np.inf, -np.inf, np.inf)


def least(estimates: Sequence[Estimate]) -> Estimate:
    """Estimate the least of several numbers. It is clearly positive only if they all are."""
    lowest = min(estimates, key=lambda each: each.estimate)
    low, high = min(each.low for each in estimates), min(each.high for each in estimates)
    return replace(lowest, low=low, high=high)


def average(estimates: Sequence[Estimate]) -> Estimate:
    """Pool repeats on the same rows. They are far from independent, so nothing is shortened."""
    if len(estimates) == 1:
        return estimates[0]
    centre, std_error, low, high = np.array([astuple(each) for each in estimates]).T
    spreads = np.array([std_error, centre - low, high - centre])
    spread, below, above = np.sqrt((spreads**2).mean(axis=1)).tolist()
    mean = float(centre.mean())
    return Estimate(mean, spread, mean - below, mean + above)
