"""Proximal gradient ascent on a block of rules at once."""

from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Bools, Floats, Indices
from .objective import TINY, Objective, column_sizes, index_normal, slopes_of, with_unit_slopes
from .step_size import StepSize, first_step_size, has_metric, scalar_steps

# Steps after which a rule may be going round in a circle, on gains that the trapezoid rule
# misjudged. Its steps are then shortened, and must prove each gain where values are exact.
_PATIENCE = 100
_SAFE_STEP = 0.01  # in bandwidths: too short for the trapezoid rule to err


@dataclass(frozen=True)
class Ascent:
    """Where each rule of a block stopped."""

    theta: Floats  # (rules, terms)
    n_iter: Indices  # (rules,)
    converged: Bools  # (rules,)


def maximise(
    objective: Objective,
    start: Floats,
    gains: Floats,
    *,
    tol: float,
    max_iter: int,
    inverse: Floats | None = None,
    verify: bool = False,
    first_step: float = 1.0,
    n_unfinished: int = 0,
    test_last: bool = True,
) -> Ascent:
    """Ascend from each row of ``start`` to a local maximum of the objective, keeping ``sd(z) = 1``.

    A step maximises the quadratic model ``M(b) + grad . d - alpha |d|^2`` less the
    penalty: ``d = grad / (2 alpha)``, then soft thresholding, then rescaling of the
    slopes. The model is a lower bound if ``M(b + d) - M(b) - grad . d >= -alpha |d|^2``.
    By the trapezoid rule the left side is ``(grad(b + d) - grad(b)) . d / 2``, so the test
    compares ``2 alpha`` with the curvature along the step and needs no value of ``M``,
    which costs several gradients. No step exceeds one bandwidth, the scale on which ``M``
    bends, so the trapezoid rule is accurate, except beside a narrow maximum made by outlying
    rows. Where leaving such a maximum would matter, ``verify`` also checks ``M`` itself;
    so does any ascent that runs long.

    The ``first_step``, in bandwidths, is taken before any curvature is seen. A step that fails is
    retried with the curvature that it showed; see ``StepSize``. A rule has converged when moving
    a whole bandwidth would gain less than ``tol``, to first order. The ascent ends once all but
    ``n_unfinished`` of the rules have. If another ascent is to follow, ``test_last=False`` spares
    a gradient by keeping step ``max_iter`` on trust.
    """
    count, n_terms = start.shape
    result = Ascent(np.empty_like(start), np.empty(count, np.intp), np.zeros(count, bool))
    active, theta, bandwidth = np.arange(count), start, objective.bandwidth
    gradient = _gradient_along_constraint(objective, theta, gains)
    step_size, metric_from = first_step_size(count, inverse), scalar_steps(objective, n_terms)
    value: Floats | None = None  # until a step needs it
    safe_length = _safe_length(objective) if verify else np.inf
    for iteration in range(max_iter + 1):
        steepness = _steepness(objective, theta, gradient)
        done = steepness <= tol / bandwidth
        n_done = np.count_nonzero(done)
        is_over = len(done) - n_done <= n_unfinished or iteration == max_iter
        if n_done or is_over:
            result.theta[active], result.n_iter[active] = theta, iteration
            result.converged[active] = done
            if is_over:
                break
            if len(gains) > 1:
                gains, going = _drop_rows(gains, done, in_place=len(active) < count)
            else:
                going = (~done).nonzero()[0]
            active, theta, gradient = active[going], theta.take(going, 0), gradient.take(going, 0)
            step_size, steepness = step_size.keep(going), steepness[going]
            value = None if value is None else value[going]
        if iteration == metric_from:
            step_size = step_size.with_metric(n_terms)
        reach = bandwidth / (1 + iteration // _PATIENCE) if iteration else bandwidth * first_step
        proposed = theta + step_size.step(gradient, steepness, reach)
        trial = _made_feasible(objective, proposed, step_size)
        if iteration == max_iter - 1 and not test_last:
            result.theta[active], result.n_iter[active] = trial, max_iter
            break
        trial_gradient = _gradient_along_constraint(objective, trial, gains)
        step, loses = trial - theta, None
        # Rough values cannot tell a small gain from a loss.
        if iteration == _PATIENCE and gains.dtype == np.float64:
            safe_length = _SAFE_STEP
        if safe_length < 2 and _longest(step) > safe_length * bandwidth:
            value = objective.value(theta, gains) if value is None else value
            trial_value = objective.value(trial, gains)
            loses = trial_value < value - 1e-13
        passed = step_size.update(step, gradient, gradient - trial_gradient, loses)
        value = None if value is None or loses is None else np.where(passed, trial_value, value)
        if np.count_nonzero(passed) < len(passed):
            failed = ~passed[:, None]
            np.copyto(trial, theta, where=failed)
            np.copyto(trial_gradient, gradient, where=failed)
        theta, gradient = trial, trial_gradient
    return result


def has_fallen(objective: Objective, start: Floats, end: Floats, gains: Floats) -> bool:
    """Whether an ascent has stepped off a narrow maximum, and ended lower than it began."""
    if _longest(end - start) <= _safe_length(objective) * objective.bandwidth:
        return False
    return bool((objective.value(end, gains) < objective.value(start, gains) - 1e-13).any())


def inverse_curvature(objective: Objective, theta: Floats, gains: Floats) -> Floats | None:
    """Return the metric of a Newton step at one rule, from differences of the gradient."""
    if not has_metric(objective, len(theta)):
        return None
    nudge, moves = _SAFE_STEP * objective.bandwidth, np.eye(len(theta) + 1, len(theta), -1)
    gradients = _gradient_along_constraint(objective, theta + nudge * moves, gains)
    normal = index_normal(objective.design, theta[None])
    tangent = moves[1:] - normal.T.dot(normal / np.vdot(normal, normal))
    hessian = tangent.dot((gradients[0] - gradients[1:]) / (2 * nudge)).dot(tangent)
    curvatures, axes = np.linalg.eigh(hessian + hessian.T)
    sizes, axes = np.abs(curvatures), tangent.dot(axes)
    # A flat direction would take the whole of every step.
    least = max(sizes[0], sizes[-1]) / 100 + 1e-12
    return np.asarray((axes / np.maximum(sizes, least)).dot(axes.T))


def _safe_length(objective: Objective) -> float:
    """In bandwidths. A shorter step takes no row across the whole of its kernel."""
    return 2 / objective.design.longest_row


def _longest(steps: Floats) -> float:
    return float(np.vecdot(steps, steps).max(initial=0)) ** 0.5


def _drop_rows(gains: Floats, done: Bools, in_place: bool) -> tuple[Floats, Indices]:
    """Return the rows that are not done, and where they were. Filling gaps spares a copy."""
    going = np.flatnonzero(~done)
    if not in_place:
        return gains[going], going
    gaps, order = np.flatnonzero(done[: len(going)]), np.arange(len(going))
    order[gaps] = going[len(going) - len(gaps) :]
    gains[gaps] = gains[order[gaps]]
    return gains[: len(going)], order


def _gradient_along_constraint(objective: Objective, theta: Floats, gains: Floats) -> Floats:
    """Subtract the Lagrange term of ``sd(z) = 1``, so that a maximum is a fixed point."""
    gradient = objective.gradient(theta, gains)
    design, normal = objective.design, index_normal(objective.design, theta)
    if design.rotation is None:
        multiplier = (slopes_of(design, gradient) * slopes_of(design, theta)).sum(axis=(1, 2))
    else:
        multiplier = np.vecdot(gradient, normal)
    if objective.penalty:
        multiplier -= objective.penalty_at(theta)
    gradient -= multiplier[:, None] * normal
    return gradient


def _steepness(objective: Objective, theta: Floats, gradient: Floats) -> Floats:
    """Return the length of the shortest subgradient, which is zero at a maximum."""
    if objective.penalty:
        gradient = gradient.copy()
        terms, slopes = slopes_of(objective.design, gradient), slopes_of(objective.design, theta)
        sizes = column_sizes(slopes)
        along = terms - objective.penalty * slopes / (sizes + TINY)
        terms[...] = np.where(sizes == 0, _soft_threshold(terms, objective.penalty), along)
    return np.sqrt(np.vecdot(gradient, gradient))


def _made_feasible(objective: Objective, trial: Floats, step_size: StepSize) -> Floats:
    """Finish a proximal step: apply the penalty, and return to ``sd(z) = 1``."""
    if objective.penalty:
        slopes = slopes_of(objective.design, trial)
        slopes[...] = _soft_threshold(
            slopes, objective.penalty / step_size.curvature[:, None, None]
        )
    return with_unit_slopes(objective.design, trial)


def _soft_threshold(slopes: Floats, threshold: float | Floats) -> Floats:
    sizes = column_sizes(slopes)
    return slopes * (np.maximum(sizes - threshold, 0) / (sizes + TINY))
