"""Smooth stand-ins for the indicator of ``u > 0``, and the bandwidth rule of Wu and Wang."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtr

from .._numerics.arrays import Floats
from .._numerics.sampling import Sampling


@dataclass(frozen=True)
class Kernel:
    """A smoothed step ``K``. Its derivative at ``u`` is ``height * weigh(stretch * u, 1)``."""

    step: Callable[[Floats], Floats]
    rough_step: Callable[[Floats], Floats]  # good to three digits, and quick in single precision
    weigh: Callable[[Floats, Floats], Floats]  # overwrites the first: this is the inner loop
    stretch: float
    height: float
    order: int  # the first non-zero moment of K'; the smoothing bias is O(h ** order)
    default_constant: float  # of the bandwidth rule; chosen by simulation, for coverage


def _gaussian_step(u: Floats) -> Floats:
    # A named function, because SciPy's ufunc does not always unpickle in a worker.
    return np.asarray(ndtr(u))


def _rough_gaussian_step(u: Floats) -> Floats:
    # Page's (1977) approximation.
    step = np.square(u)
    step *= 0.0356774
    step += 0.7978846
    step *= u
    np.tanh(step, out=step)
    step += 1
    step *= 0.5
    return step


def at_least(values: Floats, floor: float) -> Floats:
    """Raise values to a floor in place."""
    return np.maximum(values, _row(floor, values.shape[-1], values.dtype), out=values)


@lru_cache(maxsize=8)
def _row(value: float, length: int, dtype: Any) -> Floats:
    """NumPy compares faster with a row than with a number."""
    return np.full(length, value, dtype)


def _gaussian_weigh(v: Floats, gains: Floats) -> Floats:
    np.square(v, out=v)
    # Subnormal numbers would slow all that follows many times over.
    np.minimum(v, _row(35, v.shape[-1], v.dtype), out=v)
    return np.divide(gains, np.exp(v, out=v), out=v)


def _horowitz_step(u: Floats) -> Floats:
    v = np.clip(u / 5, -1, 1)
    square = v * v
    return 0.5 + 105 / 64 * v * (1 - square * (5 / 3 - square * (7 / 5 - 3 / 7 * square)))


def _horowitz_weigh(v: Floats, gains: Floats) -> Floats:
    square = np.minimum(v * v, 1, out=v)
    return (1 - square) ** 2 * (1 - 3 * square) * gains


KERNELS = {
    "gaussian": Kernel(
        _gaussian_step,
        _rough_gaussian_step,
        _gaussian_weigh,
        stretch=0.5**0.5,
        height=(2 * np.pi) ** -0.5,
        order=2,
        default_constant=1.1,
    ),
    "horowitz": Kernel(
        _horowitz_step,
        _horowitz_step,
        _horowitz_weigh,
        stretch=1 / 5,
        height=21 / 64,
        order=4,
        default_constant=0.6,
    ),
}


def rule_of_thumb(index: Floats, sampling: Sampling, size: float, order: int) -> float:
    """Return ``size ** (-1 / (2 order + 1)) * min(sd, IQR / 1.34)`` of the index."""
    first, low, high, last = sampling.quantiles(index, np.array([0.05, 0.25, 0.75, 0.95]))
    std = sampling.std(index)
    # Where the middle half is nearly constant, the IQR says nothing about the spread.
    # It is judged against wider quantiles because an outlier can inflate the sd at will.
    tied = high - low <= 0.1 * (last - first) + 1e-9 * std
    spread = std if tied else min(std, float(high - low) / 1.34)
    return float(spread * size ** (-1 / (2 * order + 1)))
