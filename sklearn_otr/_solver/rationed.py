"""A linear rule whose intercepts are moved until it meets a budget."""

from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Bools, Floats
from .._numerics.choice import with_control
from .._numerics.design import Design
from .budget import Budget, Ladder
from .linear_fit import LinearFit, Refittable


@dataclass(frozen=True)
class RationedFit:
    """A rule and its replicates, each within the budget."""

    inner: LinearFit
    theta: Floats
    budget: Budget
    binds: bool
    price: float  # what one more unit of budget would gain
    floor: float  # a charge, of zero or less, below which nobody else would benefit
    fills: bool  # whether a rule that underspends is moved too

    @classmethod
    def of(
        cls, inner: LinearFit, budget: Budget, price: float | None = None, wanted: float = 0.0
    ) -> "RationedFit":
        """Ration a rule that was fitted at ``price``, and would spend ``wanted`` without a budget.

        Without a price, the scores are benefits in outcome units, and give both figures.
        """
        design, fills = inner.design, bool(price)
        ladder = Ladder.of(with_control(inner.theta @ design.matrix), budget.prices)
        charge = _charge(ladder, budget, design.weight, fills)
        floor = 0.0
        if fills:
            floor = min(ladder.charge_to_meet(max(wanted, budget.limit), design.weight), charge)
        paid = charge if price is None else price
        theta = _charged(inner.theta, budget, charge)
        return cls(inner, theta, budget, bool(paid or charge), paid, floor - charge, fills)

    @property
    def design(self) -> Design:
        return self.inner.design

    @property
    def converged(self) -> bool:
        return self.inner.converged

    @property
    def n_iter(self) -> int:
        return self.inner.n_iter

    def pull(self, first: int, second: int) -> Floats:
        assert isinstance(self.inner, Refittable)
        return self.inner.pull(first, second)

    def refit(self, multipliers: Floats, rough: bool = False) -> tuple[Floats, Bools]:
        assert isinstance(self.inner, Refittable)
        rules, converged = self.inner.refit(multipliers, rough)
        for rule, row in zip(rules, multipliers * self.design.weight, strict=True):
            ladder = Ladder.of(with_control(rule @ self.design.matrix), self.budget.prices)
            fills = self.fills and bool(rule[:, 1:].any())
            rule[...] = _charged(
                rule, self.budget, _charge(ladder, self.budget, row / row.sum(), fills)
            )
        return rules, converged


def _charge(ladder: Ladder, budget: Budget, weight: Floats, fills: bool) -> float:
    if not fills and ladder.marginal_rate(budget.limit, weight) <= 0:
        return 0.0
    charge = ladder.charge_to_meet(budget.limit, weight)
    return charge if np.isfinite(charge) else 0.0


def _charged(theta: Floats, budget: Budget, charge: float) -> Floats:
    moved = theta.copy()
    moved[:, 0] -= charge * (budget.prices[1:] - budget.prices[0])
    return moved


def unrationed(fit: LinearFit) -> LinearFit:
    return fit.inner if isinstance(fit, RationedFit) else fit
