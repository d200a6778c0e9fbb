"""What counts as better: the direction of the outcome and the cost of treating."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._numerics.arrays import Floats, Labels
from .._study.parameters import check_flag, check_number


@dataclass(frozen=True)
class Goal:
    """The user's preferences."""

    sign: float  # -1 if a smaller outcome is better
    cost: float

    @classmethod
    def of(cls, greater_is_better: object, treatment_cost: object) -> Self:
        sign = 1.0 if check_flag("greater_is_better", greater_is_better) else -1.0
        return cls(sign, check_number("treatment_cost", treatment_cost))

    @property
    def one_sided_option(self) -> str | None:
        return "a treatment_cost" if self.cost else None

    def costs(self, classes: Labels) -> Floats:
        return np.where(np.arange(len(classes)) > 0, self.cost, 0.0)
