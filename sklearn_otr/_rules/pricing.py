"""Meet a budget by charging a shadow price for each unit spent."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtri

from .._numerics.arrays import Indices
from .._numerics.choice import choose_arms, with_control
from .._numerics.design import Design
from .._solver.budget import Ladder
from .._solver.linear_fit import LinearFit, RepeatedFit, regress
from .._solver.rationed import RationedFit
from .base import Task

Fit = TypeVar("Fit")

# So that a budget costs less than five fits without one.
USUAL_FITS = 4
# If least squares would spend this many times the budget, the fit without one is put off.
_CLEARLY_BINDS = 1.5


class Try(NamedTuple, Generic[Fit]):
    """A rule fitted at one price."""

    price: float
    fit: Fit
    arms: Indices
    spend: float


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


def clearly_binding_spend(design: Design, task: Task) -> float | None:
    """Return what least squares would spend, if that is far beyond the budget."""
    wanted = spend_of(least_squares(design, task), task) if task.study.has_few_columns else 0.0
    return wanted if wanted > _CLEARLY_BINDS * task.budget.limit else None


def try_prices(
    fit: Callable[[Task], tuple[Fit, Indices]],
    design: Design,
    task: Task,
    aim: float,
    wanted: float | None = None,
) -> Iterator[Try[Fit]]:
    """Fit at one price after another, closing in on a spend of ``aim``; stop if none is needed.

    ``wanted`` stands in for the spend at a price of zero, until no higher price overspends. If the
    effects are normal, the probit of the spend is linear in the price, so that is interpolated.
    """
    least, span = task.budget.prices.min(), np.ptp(task.budget.prices)

    def excess(spend: float) -> float:
        shares = np.array([spend - least, aim - least]) / span
        return float(-np.diff(ndtri(np.clip(shares, shares[1] / 10, 1 - (1 - shares[1]) / 10)))[0])

    over: list[tuple[float, float]] = [] if wanted is None else [(0.0, excess(wanted))]
    under: list[tuple[float, float]] = []
    while True:
        if not over or (wanted is not None and len(over) == 1 and len(under) == USUAL_FITS - 1):
            price = 0.0
        else:
            price = _between(over[-1], under[-1]) if under else _beyond(over, design, task)
        fitted, arms = fit(at_price(task, price) if price else task)
        yield Try(price, fitted, arms, spend := task.spend(arms))
        if (is_within := task.budget.covers(spend)) and not price:
            return
        (under if is_within else over).append((price, excess(spend)))


def _between(over: tuple[float, float], under: tuple[float, float]) -> float:
    (low, excess), (high, lack) = over, under
    return low + (high - low) * float(np.clip(excess / max(excess - lack, 1e-9), 0.2, 0.8))


def _beyond(over: list[tuple[float, float]], design: Design, task: Task) -> float:
    """Return a price above all of those that overspent."""
    if len(over) == 1:
        return max(regression_price(design, task), typical_price(task) / 10)
    (before, earlier), (price, excess) = over[-2:]
    step = excess * (price - before) / max(earlier - excess, 1e-9)
    # A tree's spend moves in jumps, so the least step grows with each failure.
    least, most = price / 10 * 2 ** (len(over) - 2), max(price, typical_price(task) / 2)
    return price + max(min(step, most), least)


def fit_at_shadow_price(
    fit: Callable[[Task], LinearFit], design: Design, task: Task
) -> RationedFit:
    """Refit a few times, so that the boundary turns; then move it to meet the budget exactly."""

    def with_arms(priced: Task) -> tuple[LinearFit, Indices]:
        return (rule := fit(priced)), choose_arms(rule.theta @ design.matrix)

    budget = task.budget
    free, *priced = islice(try_prices(with_arms, design, task, budget.limit), USUAL_FITS)
    if not priced:
        return RationedFit.of(free.fit, budget, 0.0)
    if not (varied := [each for each in priced if np.ptp(each.arms)]):
        # Every price gives everybody one arm, but least squares still ranks people.
        return RationedFit.of(least_squares(design, task), budget, priced[0].price, free.spend)
    best = min(varied, key=lambda each: abs(each.spend - budget.limit))
    return RationedFit.of(best.fit, budget, best.price, free.spend)
