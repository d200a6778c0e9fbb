"""The last steps to a peak, which Newton's method takes faster than gradient ascent."""

from typing import TypeGuard

import numpy as np
from scipy.linalg.lapack import dposv

from .._numerics.arrays import Floats
from .objective import Objective
from .solver import Ascent, climb
from .surface import Surface

_MAX_TERMS = 32  # with more, a Hessian costs more than the steps that it saves
_FEW_ROWS = 20_000  # with more it does too, unless the peak lies on a ridge
_SAFE_STEP = 0.25  # in bandwidths: a longer step must show its gain in the objective itself
_ROUNDING = 1e-15


def suits_newton(surface: Surface) -> TypeGuard[Objective]:
    is_plain, design = isinstance(surface, Objective) and not surface.penalty, surface.design
    return is_plain and design.rotation is not None and len(design.matrix) <= _MAX_TERMS


def finish(surface: Surface, start: Floats, gains: Floats, tol: float, max_iter: int) -> Ascent:
    """Take rules that are near their peaks to the top, without ever leaving those peaks."""
    if suits_newton(surface) and len(gains) < _FEW_ROWS:
        return newton(surface, start, gains[None], tol, max_iter)
    return climb(surface, start, gains[None], tol=tol, max_iter=max_iter, verify=True)


def newton(objective: Objective, start: Floats, gains: Floats, tol: float, max_iter: int) -> Ascent:
    ends = [_ascend(objective, theta, gains, tol, max_iter) for theta in start]
    return Ascent(*map(np.array, zip(*ends, strict=True)))


def _ascend(
    objective: Objective, theta: Floats, gains: Floats, tol: float, max_iter: int
) -> tuple[Floats, int, bool]:
    """Climb on the sphere of unit slopes, by steps that shorten when one fails to gain."""
    identity, width = np.eye(len(theta)), objective.bandwidth
    is_slope, reach, height, curvature = 1 - identity[0], width, None, None

    def pull_at(point: Floats) -> tuple[Floats, float]:
        gradient, normal = objective.gradient(point[None], gains)[0], point * is_slope
        multiplier = float(gradient @ normal)
        return gradient - multiplier * normal, multiplier

    gradient, multiplier = pull_at(theta)
    for iteration in range(max_iter + 1):
        if (converged := _length(gradient) <= tol / width) or iteration == max_iter:
            break
        if curvature is None:
            normal = theta * is_slope
            across = normal[:, None] * normal
            bending = multiplier * is_slope * identity - objective.hessian(theta, gains[0])
            curvature = (identity - across) @ bending @ (identity - across) + across
        step, is_modelled = _step(curvature, gradient, reach)
        trial = theta + step
        trial[1:] /= _length(trial[1:])
        pull, trial_height = pull_at(trial), None
        is_safe = is_modelled and _length(step) <= _SAFE_STEP * width
        if not (passed := is_safe and _length(pull[0]) < _length(gradient)):
            height = objective.value(theta[None], gains)[0] if height is None else height
            trial_height = objective.value(trial[None], gains)[0]
            passed = trial_height >= height
        if passed:
            theta, (gradient, multiplier), height, curvature = trial, pull, trial_height, None
        reach = min(2 * reach, width) if passed else _length(step) / 3 + _ROUNDING
    return theta, iteration, converged


def _step(curvature: Floats, gradient: Floats, reach: float) -> tuple[Floats, bool]:
    """Return a step within ``reach``, and whether it is the top of a concave quadratic model."""
    _, step, is_not_concave = dposv(curvature, gradient)
    if not is_not_concave and _length(step) <= reach:
        return step, True
    bends, axes = np.linalg.eigh(curvature)
    pulls = gradient @ axes
    # Along a flat or convex axis the step goes uphill as far as it may.
    step = pulls / (np.abs(bends) + np.abs(pulls) / reach + 1e-300)
    return axes @ step * min(reach / _length(step), 1.0), False


def _length(vector: Floats) -> float:
    return float(vector @ vector) ** 0.5
