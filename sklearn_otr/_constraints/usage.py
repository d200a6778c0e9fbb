"""What a rule may do: how much of each limit each person's arm would use."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._numerics.arrays import Bools, Floats, Indices
from .._numerics.choice import with_control
from .._numerics.policy import Policy
from .knapsack import ROUNDING, Knapsack, allocate_within


@dataclass(frozen=True)
class Constraints:
    """Limits on the mean usage per person. A budget is one row, whose usage is the arms' prices.

    Rules charge their scores, total their usage and allocate through this class.
    """

    usage: Floats  # (limits, people, arms); one person stands for all, if all are alike
    limits: Floats  # (limits,), infinite where usage is only counted
    # The weights of the rows on which the limits must hold, if those are not the study's own.
    weight: Floats | None = None

    @classmethod
    def of_budget(cls, limit: float, prices: Floats) -> Self:
        return cls(prices[None, None], np.array([limit]))

    @property
    def budget(self) -> tuple[float, Floats]:
        """The limit and the prices, for methods that can serve only one limit, the same for all."""
        ((prices,),) = self.usage
        return float(self.limits[0]), prices

    @property
    def is_set(self) -> bool:
        return bool(np.isfinite(self.limits).any())

    @property
    def affordable(self) -> Bools:
        """Which arms could be given to everybody."""
        return np.all(self.usage <= self.limits[:, None, None] * ROUNDING, axis=(0, 1))

    @property
    def has_room(self) -> bool:
        """Whether anybody could be given more than the cheapest arm."""
        return bool((self.limits > self.usage.min(axis=(1, 2))).all())

    @property
    def is_open(self) -> Bools:
        """``(people, arms)``: the arms that a person could ever be given."""
        return np.broadcast_to(self.has_room | self.affordable, self.usage.shape[1:])

    def lifted(self) -> Self:
        """Return the same usage with no limit."""
        return self.with_limits(np.inf)

    def with_limits(self, limits: float | Floats) -> Self:
        return replace(self, limits=np.zeros(len(self.usage)) + limits)

    def population(self, weight: Floats) -> Floats:
        return weight if self.weight is None else self.weight

    def among(self, rows: Bools) -> Self:
        """Return the constraints for a fit to some of the rows."""
        if self.weight is None or not (total := self.weight[rows].sum()):
            return replace(self, weight=None)
        return replace(self, weight=self.weight[rows] / total)

    def charges(self, shadow_prices: float | Floats) -> Floats:
        """Return ``(people, arms)``: the usage, turned into outcome units."""
        return np.tensordot(np.atleast_1d(shadow_prices), self.usage, 1)

    def charged(self, scores: Floats, shadow_prices: float | Floats) -> Floats:
        """Take the charges from scores ``(arms - 1, people)`` that are over the control's."""
        charges = self.charges(shadow_prices).T
        return scores - (charges[1:] - charges[0])

    def used(self, chances: Floats) -> Floats:
        """Return ``(limits, people)``: what each person uses, given their chance of each arm."""
        return np.vecdot(self.usage, chances)

    def spend(self, shares: Floats) -> float:
        """Return the budget's total, which rounding must not put above a limit that it meets."""
        limit, prices = self.budget
        spend = float(shares @ prices)
        return min(spend, limit) if self.covers(spend) else spend

    def covers(self, totals: float | Floats) -> bool:
        return bool((totals <= self.limits * ROUNDING).all())

    @property
    def corners(self) -> Floats:
        """Shares ``(corners, arms)``, among which is the best policy that ignores X.

        Each is one affordable arm, or a mix of two that spends the whole budget.
        """
        limit, prices = self.budget
        arms = np.eye(len(prices))
        mixes = [
            arms[low]
            + (arms[high] - arms[low]) * (limit - prices[low]) / (prices[high] - prices[low])
            for low in np.flatnonzero(prices * ROUNDING < limit)
            for high in np.flatnonzero(~self.affordable)
        ]
        return np.array([*arms[self.affordable], *mixes])

    def knapsack(self, scores: Floats) -> Knapsack:
        """Order the steps to dearer arms, for scores ``(arms - 1, n)`` over the control's."""
        return Knapsack.of(with_control(scores), self.budget[1])

    def shadow_price(self, scores: Floats, weight: Floats) -> float:
        """Return what one more unit of budget would add to the mean score."""
        return max(self.knapsack(scores).marginal_rate(self.budget[0], weight), 0.0)

    def policy(self, scores: Floats, floor: float, weight: Floats) -> Policy:
        """Return the best chances within the limits, by steps whose rate is above ``floor``."""
        return self.knapsack(scores).policy(self.budget[0], floor, weight)

    def allocate(self, scores: Floats, floor: float, lots: Indices) -> Indices:
        """Return whole arms within the limits; lower ``lots`` win ties."""
        limit, prices = self.budget
        return allocate_within(with_control(scores), prices, limit, floor, lots)
