"""Spend a budget on those who gain most for their price."""

from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Bools, Floats

# A share that equals the budget must not be refused for its last bit.
_ROUNDING = 1 + 1e-12


@dataclass(frozen=True)
class Budget:
    """The most that may be spent per person, on average."""

    limit: float  # infinite if there is none
    prices: Floats  # (arms,)

    @property
    def is_set(self) -> bool:
        return bool(np.isfinite(self.limit))

    @property
    def affordable(self) -> Bools:
        """Which arms could be given to everybody."""
        return self.prices <= self.limit * _ROUNDING
