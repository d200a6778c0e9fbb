"""The bandwidth rule of Wu and Wang (2021)."""

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.sampling import Sampling


def rule_of_thumb(index: Floats, sampling: Sampling, size: float, order: int) -> float:
    """Return ``size ** (-1 / (2 order + 1)) * min(sd, IQR / 1.34)`` of the index."""
    first, low, high, last = sampling.quantiles(index, np.array([0.05, 0.25, 0.75, 0.95]))
    std = sampling.std(index)
    # Where the middle half is nearly constant, the IQR says nothing about the spread.
    # It is judged against wider quantiles because an outlier can inflate the sd at will.
    tied = high - low <= 0.1 * (last - first) + 1e-9 * std
    spread = std if tied else min(std, float(high - low) / 1.34)
    return float(spread * size ** (-1 / (2 * order + 1)))
