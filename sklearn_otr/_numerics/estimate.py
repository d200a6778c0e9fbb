"""A number with its uncertainty."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from .arrays import Floats
from .sampling import Sampling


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


def estimate_mean(
    values: Floats, sampling: Sampling, level: float, extra_variance: float = 0.0
) -> Estimate:
    """Return the weighted mean with Student's interval."""
    mean = sampling.mean(values)
    std_error = float(np.sqrt(sampling.std_error(values) ** 2 + extra_variance))
    freedom = sampling.degrees_of_freedom(sampling.influence(values))
    margin = float(stdtrit(freedom, (1 + level) / 2)) * std_error
    return Estimate(mean, std_error, mean - margin, mean + margin)
