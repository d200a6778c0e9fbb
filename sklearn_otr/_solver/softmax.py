"""The smoothed objective for any number of arms, and under a budget."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import helmert

from .._constraints.knapsack import Knapsack
from .._numerics.arrays import Floats
from .._numerics.design import Design
from .kernels import at_least
from .objective import TILE, Objective, slopes_of

# A logistic step this much narrower than the bandwidth is about as wide as the Gaussian.
TEMPERATURE = 0.6


@cache
def arm_basis(n_arms: int) -> Floats:
    """Return ``(arms, arms - 1)``, from a rule's scores to the arms'.

    It treats all arms alike, and gives the difference of two a mean variance of one.
    """
    return helmert(n_arms).T * np.sqrt((n_arms - 1) / 2)


@dataclass(frozen=True)
class SoftBudget:
    """A budget, enforced by a price that rises with overspending (an augmented Lagrangian)."""

    prices: Floats  # (arms,), from 0 to 1
    limit: float
    multiplier: float

    @property
    def steepness(self) -> float:
        return 1 / max(min(self.limit, 1 - self.limit), 1e-3)

    def price(self, spend: Floats) -> Floats:
        return np.maximum(self.multiplier + self.steepness * (spend - self.limit), 0)

    def charge(self, spend: Floats) -> Floats:
        return (self.price(spend) ** 2 - self.multiplier**2) / (2 * self.steepness)


@dataclass(frozen=True)
class SoftmaxObjective(Objective):
    """``sum(gains * softmax(z / (0.6 h)))``, where ``z`` holds a score for each arm.

    ``gains`` is ``(rules, arms, n)``: weight times payoff. Under a constraint the rows' weights
    follow as one more arm.
    """

    design: Design
    n_arms: int
    bandwidth: float
    penalty: float = 0.0
    constraint: SoftBudget | None = None

    def value(self, theta: Floats, gains: Floats) -> Floats:
        total = -self.penalty_at(theta)
        for rules, _, chances, tile in self._tiles(theta, gains):
            total[rules] += np.vecdot(chances, tile[:, : self.n_arms]).sum(axis=1)
        return (
            total - self.constraint.charge(self.spend(theta, gains)) if self.constraint else total
        )

    def values_under(self, theta: Floats, gains: Floats) -> Floats:
        values, spend = np.zeros((2, len(gains), len(theta)))
        for rules, _, chances, tile in self._tiles(theta, gains[None].swapaxes(1, 2)):
            by_arm = tile[0]  # (arms, sets, rows)
            values[:, rules] += (by_arm[: self.n_arms] @ chances.transpose(1, 2, 0)).sum(axis=0)
            if self.constraint is not None:
                spend[:, rules] += by_arm[-1] @ (self.constraint.prices @ chances).T
        charge = self.constraint.charge(spend) if self.constraint else 0.0
        return values - charge - self.penalty_at(theta)

    def spend(self, theta: Floats, gains: Floats) -> Floats:
        assert self.constraint is not None
        shares = np.zeros((len(theta), self.n_arms))
        for rules, _, chances, tile in self._tiles(theta, gains):
            shares[rules] += np.vecdot(chances, tile[:, -1:])
        return shares @ self.constraint.prices

    def gradient(self, theta: Floats, gains: Floats) -> Floats:
        # The arms' terms add up to zero, so the first arm's are not worked out.
        value, cost = np.zeros((2, len(theta), self.n_arms - 1, len(self.design.matrix)))
        spend, basis = np.zeros(len(theta)), arm_basis(self.n_arms)
        for rules, matrix, chances, tile in self._tiles(theta, gains):
            if self.constraint is not None:
                prices = self.constraint.prices.astype(chances.dtype)
                mean_price = (prices @ chances)[:, None]
                spend[rules] += np.vecdot(mean_price, tile[:, -1:])[:, 0]
                terms = prices[1:, None] - mean_price
                terms *= chances[:, 1:]
                terms *= tile[:, -1:]
                cost[rules] += _against(terms, matrix)
            mean = np.einsum("rai,rai->ri", chances, tile[:, : self.n_arms])
            terms = tile[:, 1 : self.n_arms] - mean[:, None]
            terms *= chances[:, 1:]
            value[rules] += _against(terms, matrix)
        if self.constraint is not None:
            value -= self.constraint.price(spend)[:, None, None] * cost
        by_score = (basis[1:] - basis[0]).T @ value / (TEMPERATURE * self.bandwidth)
        return by_score.reshape(theta.shape)

    def contrasts(self, gains: Floats) -> Floats:
        return arm_basis(self.n_arms).T @ gains[: self.n_arms]

    def single_arms(self, gains: Floats) -> Floats:
        totals = gains[:, : self.n_arms].sum(axis=2, dtype=float)
        if self.constraint is None:
            return totals
        return np.where(self.constraint.prices <= self.constraint.limit + 1e-12, totals, -np.inf)

    def untargeted_value(self, gains: Floats) -> float:
        if self.constraint is None:
            return super().untargeted_value(gains)
        totals = gains[0, : self.n_arms].sum(axis=1, dtype=float)
        knapsack = Knapsack.of(totals[:, None], self.constraint.prices)
        return float(knapsack.chances(self.constraint.limit, 0.0, np.ones(1))[0] @ totals)

    def scan(self, rules: Floats, gains: Floats) -> tuple[Floats, Floats]:
        """Try each direction with its own intercepts, and with the first rule's."""
        other = np.repeat(rules[:1], len(rules), axis=0)
        slopes_of(self.design, other)[...] = slopes_of(self.design, rules)
        own, borrowed = self.value(rules, gains[None]), self.value(other, gains[None])
        return np.where((own > borrowed)[:, None], rules, other), np.maximum(own, borrowed)

    def arm_rules(self, theta: Floats) -> Floats:
        return arm_basis(self.n_arms) @ theta.reshape(len(theta), self.n_arms - 1, -1)

    def score_terms(self, theta: Floats, gains: Floats, first: int, second: int) -> Floats:
        scaled = self.arm_rules(theta[None]) / (TEMPERATURE * self.bandwidth)
        chances, contrast = _softmax(scaled, self.design.matrix)[0], gains[second] - gains[first]
        if (budget := self.constraint) is not None:
            contrast -= (
                budget.multiplier * (budget.prices[second] - budget.prices[first]) * gains[-1]
            )
        return contrast * chances[first] * chances[second]

    def _tiles(
        self, theta: Floats, gains: Floats
    ) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
        scaled = self.arm_rules(theta) / (TEMPERATURE * self.bandwidth)
        scaled = scaled.astype(self.design.matrix.dtype, copy=False)
        for rows, matrix in self.design.chunks:
            depth = max(TILE // (self.n_arms * matrix[0].nbytes), 1)
            for first in range(0, len(theta), depth):
                rules = slice(first, first + depth)
                tile = gains[..., rows] if len(gains) == 1 else gains[rules, :, rows]
                yield rules, matrix, _softmax(scaled[rules], matrix), tile


def _softmax(rules: Floats, matrix: Floats) -> Floats:
    scores = np.dot(rules.reshape(-1, len(matrix)), matrix).reshape(*rules.shape[:2], -1)
    scores -= scores.max(axis=1, keepdims=True)
    # Subnormal numbers would slow everything that follows.
    np.exp(at_least(scores, -25), out=scores)
    scores *= 1 / scores.sum(axis=1, keepdims=True)
    return scores


def _against(terms: Floats, matrix: Floats) -> Floats:
    return np.dot(terms.reshape(-1, matrix.shape[1]), matrix.T).reshape(*terms.shape[:2], -1)
