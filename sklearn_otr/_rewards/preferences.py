"""What counts as better, and what can be afforded."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._constraints.usage import Constraints
from .._numerics.arrays import Floats, Labels
from .._study.parameters import check_flag, check_number
from .._study.schema import preview

ByArm = Mapping[Hashable, float]


@dataclass(frozen=True)
class Goal:
    """The user's preferences."""

    sign: float  # -1 if a smaller outcome is better
    cost: float | ByArm
    limit: float | None = None
    prices: ByArm | None = None

    @classmethod
    def of(
        cls, greater_is_better: object, cost: object, budget: object = None, prices: object = None
    ) -> Self:
        if prices is not None and not isinstance(prices, Mapping):
            raise ValueError(f"prices={prices!r} is not allowed. Pass a dict from arm to price.")
        limit = None if budget is None else check_number("budget", budget, at_least=0)
        if prices is None and limit is not None and limit > 1:
            raise ValueError(
                f"budget={budget!r} is above 1. With the default prices it is the share of people "
                "who may be treated, not a count or a percentage: pass 0.2 for a fifth, or prices."
            )
        return cls(
            1.0 if check_flag("greater_is_better", greater_is_better) else -1.0,
            _numbers("treatment_cost", cost)
            if isinstance(cost, Mapping)
            else check_number("treatment_cost", cost),
            limit,
            None if prices is None else _numbers("prices", prices, at_least=0),
        )

    @property
    def names_arms(self) -> bool:
        return isinstance(self.cost, Mapping) or self.prices is not None

    def one_sided_option(self, labels: list[Hashable]) -> str | None:
        """Name a setting that treats the control differently from the other arms."""
        if self.cost and not isinstance(self.cost, Mapping):
            return "a treatment_cost"
        is_priced = self.prices is not None and all(label in self.prices for label in labels)
        return None if is_priced or (self.limit is None and self.prices is None) else "a budget"

    def costs(self, classes: Labels) -> Floats:
        if isinstance(self.cost, Mapping):
            return _by_arm("treatment_cost", self.cost, classes, others=0.0)
        return _by_arm("treatment_cost", {}, classes, others=self.cost)

    def constraints(self, classes: Labels) -> Constraints:
        prices = _by_arm("prices", self.prices or {}, classes, others=1.0)
        if self.limit is not None and self.limit < prices.min():
            raise ValueError(
                f"budget={self.limit:g} is below the price of the cheapest arm, {prices.min():g}, "
                "so no rule can meet it. The budget is per person, in the units of prices."
            )
        return Constraints.of_budget(np.inf if self.limit is None else self.limit, prices)


def _numbers(name: str, given: Mapping[Hashable, object], **limits: float) -> ByArm:
    return {arm: check_number(f"{name}[{arm!r}]", value, **limits) for arm, value in given.items()}


def _by_arm(name: str, given: ByArm, classes: Labels, others: float) -> Floats:
    """Return a number per arm. Unless ``given``, it is zero for the control."""
    labels = classes.tolist()
    if unknown := [arm for arm in given if arm not in labels]:
        raise ValueError(
            f"{name} names {preview(unknown)}, which are not arms in A. Use {preview(labels)}."
        )
    return np.array([given.get(label, others if at else 0.0) for at, label in enumerate(labels)])
