"""What counts as better, and what can be afforded."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np

from .._constraints.kinds import Capacity, Constraint, Eligible, EqualShares, OutcomeLimit
from .._constraints.usage import Constraints
from .._numerics.arrays import Floats, Labels
from .._study.parameters import check_flag, check_number
from .._study.schema import preview

ByArm = Mapping[Hashable, float | str]  # text names a column of X


Kind = TypeVar("Kind")


@dataclass(frozen=True)
class Goal:
    """The user's preferences."""

    sign: float  # -1 if a smaller outcome is better
    cost: float | str | ByArm
    limit: float | None = None
    prices: ByArm | None = None
    limits: tuple[Constraint, ...] = ()

    @classmethod
    def of(
        cls,
        greater_is_better: object,
        cost: object,
        budget: object = None,
        prices: object = None,
        constraints: object = None,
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
            else _number("treatment_cost", cost),
            limit,
            None if prices is None else _numbers("prices", prices, at_least=0),
            _checked(constraints),
        )

    @property
    def names_arms(self) -> bool:
        return isinstance(self.cost, Mapping) or self.prices is not None or bool(self.limits)

    @property
    def has_own_costs(self) -> bool:
        return _names_column(self.cost)

    @property
    def is_plain(self) -> bool:
        """Whether there is at most a budget, with the same arms and prices for everybody."""
        return not self.limits and not _names_column(self.prices)

    @property
    def needs_program(self) -> bool:
        """Whether it has limits that one shadow price, the same for everybody, cannot meet."""
        has_others = any(not isinstance(each, Eligible) for each in self.limits)
        return has_others or (self.limit is not None and not self.is_plain)

    def without(self, arms: Sequence[Hashable]) -> Self:
        """Return the goal for a study that lacks some arms."""

        def kept(given: Any) -> Any:
            if not isinstance(given, Mapping):
                return given
            return {arm: value for arm, value in given.items() if arm not in arms}

        limits = tuple(each for each in self.limits if getattr(each, "arm", None) not in arms)
        return replace(self, cost=kept(self.cost), prices=kept(self.prices), limits=limits)

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        return [each for each in self.limits if isinstance(each, kind)]

    def one_sided_option(self, labels: list[Hashable]) -> str | None:
        """Name a setting that treats the control differently from the other arms."""
        if self.cost and not isinstance(self.cost, Mapping):
            return "a treatment_cost"
        if any(isinstance(each, EqualShares | OutcomeLimit) for each in self.limits):
            return "a constraint"
        is_priced = self.prices is not None and all(label in self.prices for label in labels)
        return None if is_priced or (self.limit is None and self.prices is None) else "a budget"

    def stated_costs(self, classes: Labels) -> list[float | str]:
        if isinstance(self.cost, Mapping):
            return _by_arm("treatment_cost", self.cost, classes, others=0.0)
        return _by_arm("treatment_cost", {}, classes, others=self.cost)

    def stated_prices(self, classes: Labels) -> list[float | str]:
        return _by_arm("prices", self.prices or {}, classes, others=1.0)

    def costs(self, classes: Labels) -> Floats:
        """Return the costs that are the same for everybody, and zero for the others."""
        return _flat(self.stated_costs(classes))

    def budget(self, classes: Labels) -> Constraints:
        """Return the budget at the prices that are the same for everybody."""
        prices = _flat(self.stated_prices(classes))
        if self.limit is not None and self.limit < prices.min():
            raise ValueError(
                f"budget={self.limit:g} is below the price of the cheapest arm, {prices.min():g}, "
                "so no rule can meet it. The budget is per person, in the units of prices."
            )
        return Constraints.of_budget(np.inf if self.limit is None else self.limit, prices)


def arm_of(constraint: Eligible | Capacity, classes: Labels) -> int:
    if constraint.arm not in (labels := classes.tolist()):
        raise ValueError(f"{constraint} names an arm that is not in A. Use {preview(labels)}.")
    if isinstance(constraint, Eligible) and constraint.arm == labels[0]:
        raise ValueError(
            f"{constraint} names the control, which must be open to everybody. Pass as control "
            "an arm that is."
        )
    return int(labels.index(constraint.arm))


def _checked(constraints: Any) -> tuple[Constraint, ...]:
    if constraints is None:
        return ()
    if not isinstance(constraints, list | tuple) or not all(
        isinstance(each, Constraint) for each in constraints
    ):
        raise ValueError(
            f"constraints={constraints!r} is not allowed. Pass a list of Eligible, Capacity, "
            "EqualShares and OutcomeLimit, such as [Capacity('phone', 0.1)]."
        )
    for each in constraints:
        name = type(each).__name__
        if isinstance(each, Capacity | EqualShares):
            field = "share" if isinstance(each, Capacity) else "within"
            if check_number(f"{name}'s {field}", getattr(each, field), at_least=0) > 1:
                raise ValueError(f"{each} has a {field} above 1. Pass 0.2 for a fifth.")
        if isinstance(each, OutcomeLimit):
            check_number(f"{name}'s increase", each.increase)
            if each.confidence is not None:
                check_number(f"{name}'s confidence", each.confidence, at_least=0.5, below=1)
    return tuple(constraints)


def _names_column(given: object) -> bool:
    values = given.values() if isinstance(given, Mapping) else [given]
    return any(isinstance(each, str) for each in values)


def _flat(values: list[float | str]) -> Floats:
    return np.array([0.0 if isinstance(each, str) else each for each in values])


def _number(name: str, value: object, **limits: float) -> float | str:
    return value if isinstance(value, str) else check_number(name, value, **limits)


def _numbers(name: str, given: Mapping[Hashable, object], **limits: float) -> ByArm:
    return {arm: _number(f"{name}[{arm!r}]", value, **limits) for arm, value in given.items()}


def _by_arm(name: str, given: ByArm, classes: Labels, others: float | str) -> list[float | str]:
    """Return a value per arm. Unless ``given``, it is zero for the control."""
    labels = classes.tolist()
    if unknown := [arm for arm in given if arm not in labels]:
        raise ValueError(
            f"{name} names {preview(unknown)}, which are not arms in A. Use {preview(labels)}."
        )
    return [given.get(label, others if at else 0.0) for at, label in enumerate(labels)]
