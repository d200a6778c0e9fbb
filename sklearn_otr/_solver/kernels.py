"""Smooth stand-ins for the indicator of ``u > 0``."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from .._numerics.arrays import Floats


@dataclass(frozen=True)
class Kernel:
    """A smoothed step ``K`` whose derivative is ``height * bump``."""

    step: Callable[[Floats], Floats]
    rough_step: Callable[[Floats], Floats]  # good to three digits, and quick in single precision
    bump: Callable[[Floats], Floats]  # overwrites its argument: this is the inner loop
    bend: Callable[[Floats], Floats]  # the derivative of the bump
    height: float
    order: int  # the first non-zero moment of K'; the smoothing bias is O(h ** order)
    default_constant: float  # of the bandwidth rule; chosen by simulation, for coverage


def _gaussian_step(u: Floats) -> Floats:
    # A named function, because SciPy's ufunc does not always unpickle in a worker.
    return np.asarray(ndtr(u))


def _rough_gaussian_step(u: Floats) -> Floats:
    # Page's (1977) approximation.
    return 0.5 + 0.5 * np.tanh(u * (0.7978846 + 0.0356774 * u * u))


def _gaussian_bump(u: Floats) -> Floats:
    u *= u
    u *= -0.5
    return np.exp(u, out=u)


def _gaussian_bend(u: Floats) -> Floats:
    return -u * _gaussian_bump(u.copy())


def _horowitz_step(u: Floats) -> Floats:
    v = np.clip(u / 5, -1, 1)
    square = v * v
    return 0.5 + 105 / 64 * v * (1 - square * (5 / 3 - square * (7 / 5 - 3 / 7 * square)))


def _horowitz_bump(u: Floats) -> Floats:
    u *= u
    square = np.minimum(u / 25, 1, out=u)
    return (1 - square) ** 2 * (1 - 3 * square)


def _horowitz_bend(u: Floats) -> Floats:
    square = np.minimum(u * u / 25, 1)
    return 2 / 25 * u * (1 - square) * (9 * square - 5)


KERNELS = {
    "gaussian": Kernel(
        _gaussian_step,
        _rough_gaussian_step,
        _gaussian_bump,
        _gaussian_bend,
        height=(2 * np.pi) ** -0.5,
        order=2,
        default_constant=1.1,
    ),
    "horowitz": Kernel(
        _horowitz_step,
        _horowitz_step,
        _horowitz_bump,
        _horowitz_bend,
        height=21 / 64,
        order=4,
        default_constant=0.6,
    ),
}
