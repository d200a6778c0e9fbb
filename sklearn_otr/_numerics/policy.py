"""Each row's chance of each arm, with what an estimate of its value must allow for."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from .arrays import Floats, Indices
from .choice import indicators


@dataclass(frozen=True)
class Policy:
    """The arms that some rows get. ``margin`` is set if a budget's cut-off was set on them."""

    chances: Floats  # (n, arms)
    margin: Floats | None = None  # (n, arms): the change in the chances per unit of budget
    prices: Floats | None = None  # (arms,)
    fold_covariance: float = 0.0  # a further variance of its value, if the folds' rules disagree

    @classmethod
    def of(cls, arms: Indices, n_arms: int) -> Self:
        return cls(indicators(arms, n_arms))

    @classmethod
    def for_all(cls, shares: Floats, n_rows: int) -> Self:
        return cls(np.broadcast_to(shares, (n_rows, len(shares))))

    @classmethod
    def gather(cls, parts: Iterable[tuple[Indices, "Policy"]], shape: tuple[int, ...]) -> Self:
        """Join the policies of disjoint rows; any other row gets zeros."""
        chances, margin, prices = np.zeros(shape, order="F"), np.zeros(shape, order="F"), None
        for rows, part in parts:
            chances[rows] = part.chances
            if part.margin is not None:
                margin[rows], prices = part.margin, part.prices
        return cls(chances, None if prices is None else margin, prices)

    def charges(self, benefit: Floats, weight: Floats) -> Floats:
        """Return each arm's price times the shadow price: what those at the cut-off gain a unit."""
        if self.margin is None or self.prices is None:
            return np.zeros(self.chances.shape[1])
        return self.prices * float(np.einsum("i,ia,ia->", weight, self.margin, benefit))
