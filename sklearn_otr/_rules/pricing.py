"""Meet a budget by charging a shadow price for each unit spent."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._numerics.choice import choose_arms, with_control
from .._numerics.design import Design
from .._solver.budget import Ladder
from .._solver.linear_fit import LinearFit, RepeatedFit, regress
from .._solver.rationed import RationedFit
from .base import Task

_REFITS = 3


def spend_of(fit: LinearFit, task: Task) -> float:
    return task.spend(choose_arms(fit.theta @ fit.design.matrix))


def at_price(task: Task, price: float) -> Task:
    return replace(task, payoffs=task.payoffs.charged(price * task.budget.prices))


def typical_price(task: Task) -> float:
    spread = task.study.sampling.std(task.payoffs.benefit.max(axis=1))
    return spread / float(np.ptp(task.budget.prices))


def least_squares(design: Design, task: Task) -> LinearFit:
    benefit = task.payoffs.benefit
    return RepeatedFit.of(partial(regress, design, benefit), design, benefit)


def regression_price(design: Design, task: Task) -> float:
    """Return the shadow price if the effects were linear."""
    scores = with_control(least_squares(design, task).theta @ design.matrix)
    ladder = Ladder.of(scores, task.budget.prices)
    return max(ladder.marginal_rate(task.budget.limit, design.weight), 0.0)


def fit_at_shadow_price(
    fit: Callable[[Task], LinearFit], design: Design, task: Task
) -> RationedFit:
    """Refit a few times, so that the boundary turns; then move it to meet the budget exactly."""
    free, budget = fit(task), task.budget
    if (wanted := spend_of(free, task)) <= budget.limit:
        return RationedFit.of(free, budget, 0.0)
    price = max(regression_price(design, task), typical_price(task) / 100)
    low, high, tried = 0.0, np.inf, []
    first_price = price
    for _ in range(_REFITS):
        priced = fit(at_price(task, price))
        excess = spend_of(priced, task) - budget.limit
        if np.ptp(choose_arms(priced.theta @ design.matrix)):
            tried.append((abs(excess), price, priced))
        low, high = (price, high) if excess > 0 else (low, price)
        price = (low + high) / 2 if np.isfinite(high) else 1.5 * price
    if not tried:
        # Every price gives everybody one arm, but least squares still ranks people.
        return RationedFit.of(least_squares(design, task), budget, first_price, wanted)
    _, price, best = min(tried, key=lambda each: each[0])
    return RationedFit.of(best, budget, price, wanted)
