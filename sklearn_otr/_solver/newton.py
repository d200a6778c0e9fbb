"""The last few steps to a peak, which Newton's method takes faster than gradient ascent."""

import numpy as np
from scipy.linalg.lapack import dposv

from .._numerics.arrays import Floats
from .objective import Objective
from .solver import Ascent, climb
from .surface import Surface

_MAX_STEPS = 6
_REACH = 0.75  # in bandwidths: a longer step could cross to another peak
# Beyond these, a Hessian costs more than the steps that it saves.
_MAX_TERMS, _MAX_ROWS = 21, 20_000


def finish(surface: Surface, start: Floats, gains: Floats, tol: float, max_iter: int) -> Ascent:
    """Take rules that are near their peaks to the top, without ever leaving those peaks."""
    is_small = len(start) == 1 and start.size <= _MAX_TERMS and gains.shape[-1] < _MAX_ROWS
    is_plain = not surface.penalty and surface.design.rotation is not None
    ascent = None
    if isinstance(surface, Objective) and is_small and is_plain:
        ascent = _newton(surface, start[0], gains, tol, min(max_iter, _MAX_STEPS))
    return ascent or climb(surface, start, gains[None], tol=tol, max_iter=max_iter, verify=True)


def _newton(
    objective: Objective, theta: Floats, gains: Floats, tol: float, max_iter: int
) -> Ascent | None:
    """Climb on the sphere of unit slopes; None unless it is concave and each step is short."""
    identity, before = np.eye(len(theta)), np.inf
    is_slope = 1 - identity[0]
    for iteration in range(max_iter + 1):
        gradient = objective.gradient(theta[None], gains[None])[0]
        normal = theta * is_slope
        multiplier = gradient @ normal
        gradient -= multiplier * normal
        steepness = (gradient @ gradient) ** 0.5
        if steepness <= tol / objective.bandwidth:
            return Ascent(theta[None], np.array([iteration]), np.array([True]))
        across = normal[:, None] * normal
        along = identity - across
        bending = multiplier * is_slope * identity - objective.hessian(theta, gains)
        curvature = along @ bending @ along + across
        # Cholesky's factor exists only where the objective is concave.
        _, step, is_not_concave = dposv(curvature, gradient)
        is_long = step @ step > (_REACH * objective.bandwidth) ** 2
        if is_not_concave or is_long or steepness >= before:
            break
        theta, before = theta + step, steepness
        theta[1:] /= (theta[1:] @ theta[1:]) ** 0.5
    return None
