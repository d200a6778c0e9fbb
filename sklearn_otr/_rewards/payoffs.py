"""Rewards net of cost, turned so that more is better."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._numerics.arrays import Floats, Indices


@dataclass(frozen=True)
class Payoffs:
    """The value of a rule is the mean of ``under(arms)``."""

    baseline: Floats  # (n,), under the control, in outcome units
    benefit: Floats  # (n, arms), of each arm over the control: positive is always good
    sign: float  # -1 if a smaller outcome is better

    @classmethod
    def of(cls, by_arm: Floats, sign: float, costs: Floats) -> Self:
        control = by_arm[:, 0]
        benefit = sign * (by_arm.T - control) - (costs - costs[0])[:, None]
        # Rounding error must not pass for an effect, as it would with a constant outcome.
        benefit[np.abs(benefit) <= 1e-13 * np.abs(control)] = 0.0
        return cls(control - sign * costs[0], benefit.T, sign)

    @property
    def n_arms(self) -> int:
        return self.benefit.shape[1]

    @property
    def best_arm_varies(self) -> bool:
        """Whether no one arm is at least as good as the others in every row."""
        best = self.benefit.T.max(axis=0)
        return not any((column == best).all() for column in self.benefit.T)

    def benefit_of(self, arms: Indices) -> Floats:
        """Return each row's benefit from its arm; ``arms`` is ``(..., n)``."""
        total = (arms == 1) * self.benefit[:, 1]
        for arm in range(2, self.n_arms):
            total += (arms == arm) * self.benefit[:, arm]
        return total

    def under(self, arms: Indices) -> Floats:
        return self.baseline + self.sign * self.benefit_of(arms)
