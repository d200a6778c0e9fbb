"""The smoothed objective for any number of arms, and under a budget."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np
from scipy.linalg import helmert

from .._numerics.arrays import Floats
from .._numerics.design import Design
from .budget import Ladder
from .surface import Surface, slopes_of

# A logistic step this much narrower than the bandwidth is about as wide as the Gaussian.
TEMPERATURE = 0.6
# Bytes of rules x arms x rows in one tile.
_TILE = 2**18


@cache
def arm_basis(n_arms: int) -> Floats:
    """Return ``(arms, arms - 1)``, from a rule's scores to the arms'.

    It treats all arms alike, and gives the difference of two a mean variance of one.
    """
    return helmert(n_arms).T * np.sqrt((n_arms - 1) / 2)


@dataclass(frozen=True)
class Ceiling:
    """A budget, enforced by a price that rises with overspending (an augmented Lagrangian)."""

    prices: Floats  # (arms,), from 0 to 1
    limit: float
    multiplier: float

    @property
    def stiffness(self) -> float:
        return 1 / max(min(self.limit, 1 - self.limit), 1e-3)

    def price(self, spend: Floats) -> Floats:
        return np.maximum(self.multiplier + self.stiffness * (spend - self.limit), 0)

    def charge(self, spend: Floats) -> Floats:
        return (self.price(spend) ** 2 - self.multiplier**2) / (2 * self.stiffness)


@dataclass(frozen=True)
class Softmax(Surface):
    """``sum(gains * softmax(z / (0.6 h)))``, where ``z`` holds a score for each arm.

    ``gains`` is ``(rules, arms, n)``: weight times payoff. Under a ceiling the rows' weights
    follow as one more arm.
    """

    design: Design
    n_arms: int
    bandwidth: float
    penalty: float = 0.0
    ceiling: Ceiling | None = None
    has_ridges: ClassVar[bool] = True

    def value(self, theta: Floats, gains: Floats) -> Floats:
        total = -self.penalty_at(theta)
        for rules, _, chances, tile in self._tiles(theta, gains):
            total[rules] += np.vecdot(chances, tile[:, : self.n_arms]).sum(axis=1)
        return total - self.ceiling.charge(self.spend(theta, gains)) if self.ceiling else total

    def spend(self, theta: Floats, gains: Floats) -> Floats:
        assert self.ceiling is not None
        shares = np.zeros((len(theta), self.n_arms))
        for rules, _, chances, tile in self._tiles(theta, gains):
            shares[rules] += np.vecdot(chances, tile[:, -1:])
        return shares @ self.ceiling.prices

    def gradient(self, theta: Floats, gains: Floats) -> Floats:
        value, cost = np.zeros((2, len(theta), self.n_arms, len(self.design.matrix)))
        spend = np.zeros(len(theta))
        for rules, matrix, chances, tile in self._tiles(theta, gains):
            if self.ceiling is not None:
                prices = self.ceiling.prices.astype(chances.dtype)
                mean_price = (prices @ chances)[:, None]
                spend[rules] += np.vecdot(mean_price, tile[:, -1:])[:, 0]
                cost[rules] += _against(
                    chances * tile[:, -1:] * (prices[:, None] - mean_price), matrix
                )
            pull = chances * tile[:, : self.n_arms]
            chances *= pull.sum(axis=1, keepdims=True)
            pull -= chances
            value[rules] += _against(pull, matrix)
        if self.ceiling is not None:
            value -= self.ceiling.price(spend)[:, None, None] * cost
        by_score = arm_basis(self.n_arms).T @ value / (TEMPERATURE * self.bandwidth)
        return by_score.reshape(theta.shape)

    def contrasts(self, gains: Floats) -> Floats:
        return arm_basis(self.n_arms).T @ gains[: self.n_arms]

    def single_arms(self, gains: Floats) -> Floats:
        totals = gains[:, : self.n_arms].sum(axis=2, dtype=float)
        if self.ceiling is None:
            return totals
        return np.where(self.ceiling.prices <= self.ceiling.limit + 1e-12, totals, -np.inf)

    def blind_height(self, gains: Floats) -> float:
        if self.ceiling is None:
            return super().blind_height(gains)
        totals = gains[0, : self.n_arms].sum(axis=1, dtype=float)
        ladder = Ladder.of(totals[:, None], self.ceiling.prices)
        return float(ladder.chances(self.ceiling.limit, 0.0, np.ones(1))[0] @ totals)

    def scan(self, rules: Floats, gains: Floats) -> tuple[Floats, Floats]:
        """Try each direction with its own intercepts, and with the first rule's."""
        other = np.repeat(rules[:1], len(rules), axis=0)
        slopes_of(self.design, other)[...] = slopes_of(self.design, rules)
        own, borrowed = self.value(rules, gains[None]), self.value(other, gains[None])
        return np.where((own > borrowed)[:, None], rules, other), np.maximum(own, borrowed)

    def arm_rules(self, theta: Floats) -> Floats:
        """Return ``(rules, arms, 1 + k)``."""
        return arm_basis(self.n_arms) @ theta.reshape(len(theta), self.n_arms - 1, -1)

    def chances(self, theta: Floats) -> Floats:
        """Return ``(arms, n)`` for one rule."""
        return _softmax(
            self.arm_rules(theta[None]) / (TEMPERATURE * self.bandwidth), self.design.matrix
        )[0]

    def _tiles(
        self, theta: Floats, gains: Floats
    ) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
        scaled = self.arm_rules(theta) / (TEMPERATURE * self.bandwidth)
        scaled = scaled.astype(self.design.matrix.dtype, copy=False)
        for rows, matrix in self.design.stretches:
            depth = max(_TILE // (self.n_arms * matrix[0].nbytes), 1)
            for first in range(0, len(theta), depth):
                rules = slice(first, first + depth)
                tile = gains[:, :, rows] if len(gains) == 1 else gains[rules, :, rows]
                yield rules, matrix, _softmax(scaled[rules], matrix), tile


def _softmax(rules: Floats, matrix: Floats) -> Floats:
    scores = np.dot(rules.reshape(-1, len(matrix)), matrix).reshape(*rules.shape[:2], -1)
    scores -= scores.max(axis=1, keepdims=True)
    np.exp(scores, out=scores)
    scores *= 1 / scores.sum(axis=1, keepdims=True)
    return scores


def _against(pull: Floats, matrix: Floats) -> Floats:
    return np.dot(pull.reshape(-1, matrix.shape[1]), matrix.T).reshape(*pull.shape[:2], -1)
