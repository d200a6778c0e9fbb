"""Proximal gradient ascent on a block of rules at once."""

from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Bools, Floats, Indices
from .._numerics.design import Design
from .objective import Objective

Surface = Objective

_GAMMA = 2.0
# Any step that gains is kept; the bound itself would refuse half of the good guesses.
_SLACK = 1.9
# Steps after which a rule may be going round in a circle, and so must prove each gain.
_PATIENCE = 100
_SAFE_STEP = 0.01  # in bandwidths: too short for the trapezoid rule to err
_ROUNDING = 1e-13
_TINY = 1e-300


@dataclass(frozen=True)
class Ascent:
    """Where each rule of a block stopped."""

    theta: Floats  # (rules, 1 + k)
    n_iter: Indices  # (rules,)
    converged: Bools  # (rules,)


def climb(
    objective: Objective,
    start: Floats,
    gains: Floats,
    *,
    tol: float,
    max_iter: int,
    alpha: float = 0.0,
    verify: bool = False,
) -> Ascent:
    """Climb from each row of ``start`` to a peak of the objective, keeping ``sd(z) = 1``.

    A step maximises the quadratic model ``M(b) + grad . d - alpha |d|^2`` less the
    penalty: ``d = grad / (2 alpha)``, then soft thresholding, then rescaling of the
    slopes. The model is a lower bound if ``M(b + d) - M(b) - grad . d >= -alpha |d|^2``.
    By the trapezoid rule the left side is ``(grad(b + d) - grad(b)) . d / 2``, so the test
    compares ``2 alpha`` with the curvature along the step and needs no value of ``M``,
    which costs several gradients. No step exceeds one bandwidth, the scale on which ``M``
    bends, so the trapezoid rule is accurate, except beside a narrow peak made by outlying
    rows. Where leaving such a peak would matter, ``verify`` also checks ``M`` itself;
    so does any climb that runs long.

    A step that fails is retried with a larger ``alpha``. After one that passes, the
    curvature just seen is the next guess (Barzilai and Borwein). A rule has converged
    when moving a whole bandwidth would gain less than ``tol``, to first order.
    """
    result = Ascent(start.copy(), np.full(len(start), max_iter), np.zeros(len(start), bool))
    active, theta = np.arange(len(start)), start
    gradient = _gradient_along_constraint(objective, theta, gains)
    twice_alpha = np.full(len(start), 2 * alpha)
    height: Floats = np.full(len(start), np.nan)  # until a step needs it
    verify_from, safe_length = 0 if verify else _PATIENCE, _SAFE_STEP * objective.bandwidth
    if gains.dtype != np.float64:
        verify_from = max_iter  # rough values cannot tell a small gain from a loss
    for iteration in range(max_iter + 1):
        steepness = _steepness(theta, gradient, objective.penalty)
        done = steepness <= tol / objective.bandwidth
        if done.any():
            finished, going = active[done], ~done
            result.theta[finished] = theta[done]
            result.n_iter[finished], result.converged[finished] = iteration, True
            active, theta, gradient = active[going], theta[going], gradient[going]
            twice_alpha, steepness, height = twice_alpha[going], steepness[going], height[going]
            gains = gains if len(gains) == 1 else gains[going]
        if iteration == max_iter or not len(active):
            break
        twice_alpha = np.maximum(twice_alpha, steepness / objective.bandwidth)
        trial = _proximal_step(objective, theta, gradient, twice_alpha[:, None])
        trial_gradient = _gradient_along_constraint(objective, trial, gains)
        step = trial - theta
        squared_length = np.vecdot(step, step) + _TINY
        curvature = np.vecdot(gradient - trial_gradient, step) / squared_length
        passed = curvature <= _SLACK * twice_alpha
        if iteration >= verify_from and (squared_length[passed] > safe_length**2).any():
            height = objective.value(theta, gains) if np.isnan(height).any() else height
            trial_height = objective.value(trial, gains)
            passed &= trial_height >= height - _ROUNDING
            height = np.where(passed, trial_height, height)
        theta = np.where(passed[:, None], trial, theta)
        gradient = np.where(passed[:, None], trial_gradient, gradient)
        twice_alpha = np.where(passed, curvature, np.maximum(_GAMMA * twice_alpha, curvature))
    result.theta[active] = theta
    return result


def index_std(design: Design, theta: Floats) -> Floats:
    """Return ``sd(z)`` of each rule, as a column."""
    slopes = theta[:, 1:]
    return np.sqrt(np.vecdot(slopes, design.covariance_times(slopes)) + _TINY)[:, None]


def _gradient_along_constraint(objective: Objective, theta: Floats, gains: Floats) -> Floats:
    """Subtract the Lagrange term of ``sd(z) = 1``, so that a peak is a fixed point."""
    gradient = objective.gradient(theta, gains)
    multiplier = np.vecdot(gradient[:, 1:], theta[:, 1:])
    if objective.penalty:
        multiplier -= objective.penalty_at(theta)
    gradient[:, 1:] -= multiplier[:, None] * objective.design.covariance_times(theta[:, 1:])
    return gradient


def _steepness(theta: Floats, gradient: Floats, penalty: float) -> Floats:
    """Return the length of the shortest subgradient, which is zero at a peak."""
    if penalty:
        slopes, pull = theta[:, 1:], gradient[:, 1:]
        net = np.where(
            slopes == 0, _soft_threshold(pull, penalty), pull - penalty * np.sign(slopes)
        )
        gradient = np.column_stack([gradient[:, 0], net])
    return np.sqrt(np.vecdot(gradient, gradient))


def _proximal_step(
    objective: Objective, theta: Floats, gradient: Floats, twice_alpha: Floats
) -> Floats:
    trial = theta + gradient / twice_alpha
    if objective.penalty:
        trial[:, 1:] = _soft_threshold(trial[:, 1:], objective.penalty / twice_alpha)
    trial[:, 1:] /= index_std(objective.design, trial)
    return trial


def _soft_threshold(values: Floats, threshold: float | Floats) -> Floats:
    return values - np.minimum(np.maximum(values, -threshold), threshold)
