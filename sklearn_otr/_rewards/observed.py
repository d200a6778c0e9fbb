"""Outcomes, with the weights that let those seen stand in for those censored or missing."""

from typing import NamedTuple, Self

import numpy as np

from .._numerics.arrays import Bools, Floats


class Seen(NamedTuple):
    """Whose outcome was seen, and how many people each of them stands for."""

    weight: Floats  # (n,), zero where the outcome was not seen
    follow_up: tuple[Floats, Bools] | None = None  # times and events, if by Kaplan-Meier
    is_rescaled: bool = False  # whether the weights were given a mean of one in each arm
    added: Floats | None = None  # to the weighted outcome, which makes it doubly robust


class Observed(NamedTuple):
    """A measure's outcomes, with the fields of ``Seen``."""

    outcome: Floats  # (n,)
    weight: Floats
    follow_up: tuple[Floats, Bools] | None = None
    is_rescaled: bool = False
    added: Floats | None = None

    @classmethod
    def of(cls, outcome: Floats, seen: Seen) -> Self:
        if (gaps := np.isnan(outcome)).any():
            # A gap has no weight. Filling it with a value that occurs keeps 0 or 1 as 0 or 1.
            outcome = np.where(gaps, np.sort(outcome[~gaps])[(~gaps).sum() // 2], outcome)
        return cls(outcome, *seen)
