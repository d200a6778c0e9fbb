"""What counts as better: the direction of the outcome and the cost of treating."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._numerics.arrays import Bools, Floats
from .._study.parameters import check_flag, check_number


@dataclass(frozen=True)
class Payoffs:
    """Rewards net of cost. The value of a rule is the mean of ``under(treat)``."""

    untreated: Floats  # (n,), in outcome units
    contrast: Floats  # (n,), the benefit of treating: positive is always good
    sign: float  # -1 if a smaller outcome is better

    def under(self, treat: Bools) -> Floats:
        return self.untreated + self.sign * self.contrast * treat


@dataclass(frozen=True)
class Goal:
    """The user's preferences."""

    sign: float
    cost: float

    @classmethod
    def of(cls, greater_is_better: object, treatment_cost: object) -> Self:
        sign = 1.0 if check_flag("greater_is_better", greater_is_better) else -1.0
        return cls(sign, check_number("treatment_cost", treatment_cost))

    @property
    def one_sided_option(self) -> str | None:
        return "a treatment_cost" if self.cost else None

    def benefit(self, difference: Floats) -> Floats:
        """Turn treated minus untreated outcomes into the net benefit of treating."""
        return self.sign * difference - self.cost

    def payoffs(self, by_arm: Floats) -> Payoffs:
        untreated, treated = by_arm.T
        contrast = self.benefit(treated - untreated)
        # Rounding error must not pass for an effect, as it would with a constant outcome.
        contrast[np.abs(contrast) <= 1e-13 * np.abs(untreated)] = 0.0
        return Payoffs(untreated.copy(), contrast, self.sign)
