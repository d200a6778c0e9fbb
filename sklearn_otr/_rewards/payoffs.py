"""Rewards net of cost, turned so that more is better, and the value of a policy under them.

A *policy* is ``(n, arms)``: each row's chance of getting each arm.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._numerics.arrays import Floats, Indices
from .._numerics.estimate import Estimate
from .._numerics.sampling import Sampling
from .variance import Variance


@dataclass(frozen=True)
class Payoffs:
    """The value of a rule is the mean of ``under(arms)``."""

    baseline: Floats  # (n,), under the control, in outcome units
    benefit: Floats  # (n, arms), of each arm over the control: positive is always good
    sign: float  # -1 if a smaller outcome is better
    variance: Variance

    @classmethod
    def of(cls, by_arm: Floats, variance: Variance, sign: float, costs: Floats) -> Self:
        control = by_arm[:, 0]
        benefit = sign * (by_arm.T - control) - (costs - costs[0])[:, None]
        # Rounding error must not pass for an effect, as it would with a constant outcome.
        benefit[np.abs(benefit) <= 1e-13 * np.abs(control)] = 0.0
        return cls(control - sign * costs[0], np.ascontiguousarray(benefit).T, sign, variance)

    @classmethod
    def gather(cls, parts: Sequence[Self], order: Indices, sampling: Sampling) -> Self:
        """Join the folds of a study; ``order`` puts their rows back."""
        return cls(
            np.concatenate([part.baseline for part in parts])[order],
            np.concatenate([part.benefit for part in parts])[order],
            parts[0].sign,
            Variance.gather([part.variance for part in parts], order, sampling),
        )

    @property
    def n_arms(self) -> int:
        return self.benefit.shape[1]

    @property
    def sampling(self) -> Sampling:
        return self.variance.sampling

    @property
    def best_arm_varies(self) -> bool:
        """Whether no one arm is at least as good as the others in every row."""
        best = self.benefit.T.max(axis=0)
        return not any((column == best).all() for column in self.benefit.T)

    def charged(self, charges: Floats) -> Self:
        """Take a further cost from each arm."""
        baseline = self.baseline - self.sign * charges[0]
        return replace(self, baseline=baseline, benefit=self.benefit - (charges - charges[0]))

    def benefit_of(self, arms: Indices) -> Floats:
        """Return each row's benefit from its arm; ``arms`` is ``(..., n)``."""
        total = (arms == 1) * self.benefit[:, 1]
        for arm in range(2, self.n_arms):
            total += (arms == arm) * self.benefit[:, arm]
        return total

    def under(self, arms: Indices) -> Floats:
        return self.baseline + self.sign * self.benefit_of(arms)

    def following(self, policy: Floats) -> Floats:
        return self.baseline + self.sign * _row_sums(policy, self.benefit)

    def for_all(self, arm: int) -> Floats:
        """Return the policy that gives everybody one arm."""
        row = np.zeros(self.n_arms)
        row[arm] = 1.0
        return np.broadcast_to(row, self.benefit.shape)

    def value(self, policy: Floats, level: float, extra: float = 0.0) -> Estimate:
        return self.variance.mean(self.following(policy), policy, level, extra)

    def gain(self, policy: Floats, other: Floats, level: float, extra: float = 0.0) -> Estimate:
        """Estimate how much better ``policy`` is than ``other``."""
        change = policy - other
        return self.variance.mean(_row_sums(change, self.benefit), self.sign * change, level, extra)

    def gain_over_lottery(self, policy: Floats, level: float, extra: float = 0.0) -> Estimate:
        """Compare with handing out the same shares of the arms at random."""
        weight = self.sampling.weight
        # Subtracting a row first makes the change exactly zero for a constant policy.
        change = policy - policy[0]
        change -= weight @ change
        # Centring the benefits allows for the shares' being estimates too.
        values = _row_sums(change, self.benefit - weight @ self.benefit)
        return self.variance.mean(values, self.sign * change, level, extra)


def _row_sums(first: Floats, second: Floats) -> Floats:
    # The control's benefit is zero, and NumPy is slow along a short last axis.
    return sum(
        (first[:, arm] * second[:, arm] for arm in range(2, first.shape[1])),
        first[:, 1] * second[:, 1],
    )
