"""The bandwidth rule of Wu and Wang (2021)."""

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.sampling import Sampling


def rule_of_thumb(index: Floats, sampling: Sampling, size: float, order: int) -> float:
    """Return ``size ** (-1 / (2 order + 1)) * min(sd, IQR / 1.34)`` of the index."""
    low, high = sampling.quantiles(index, np.array([0.25, 0.75]))
    std, robust_std = sampling.std(index), float(high - low) / 1.34
    # Where most rows tie, the IQR says nothing about the spread.
    spread = min(std, robust_std) if robust_std > 1e-6 * std else std
    return float(spread * size ** (-1 / (2 * order + 1)))
