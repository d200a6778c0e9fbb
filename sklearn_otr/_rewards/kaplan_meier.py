"""The Kaplan-Meier curve of staying uncensored, and what estimating it does to a mean."""

from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Bools, Floats, Indices, Labels


class Hazard(NamedTuple):
    """Censoring at each distinct time."""

    times: Floats
    position: Indices  # (n,), of each row's time
    rate: Floats
    later: Floats  # the weight of those followed for longer


def censoring_hazard(time: Floats, seen: Bools, weight: Floats) -> Hazard:
    times, position = np.unique(time, return_inverse=True)
    censored, later = np.bincount(position, weight * ~seen), _after(np.bincount(position, weight))
    # At a tie the events come first, so they are not at risk of being censored. This makes
    # the weighted mean equal the area under the Kaplan-Meier curve of survival.
    return Hazard(times, position, censored / np.where(censored > 0, later + censored, 1.0), later)


def curve_influence(time: Floats, seen: Bools, weight: Floats, terms: Floats) -> Floats:
    """Return each row's effect on ``sum(terms)`` through the censoring weights in them.

    A row that is censored raises the weights of all later times, and one that stays lowers them.
    """
    if not len(time):
        return np.zeros(0)
    _, position, rate, later = censoring_hazard(time, seen, weight)
    mean_later = _after(np.bincount(position, terms)) / np.where(later > 0, later, 1.0)
    expected = rate * mean_later
    before = np.cumsum(expected) - expected
    return weight * (~seen * (mean_later - expected)[position] - before[position])


def _after(totals: Labels) -> Floats:
    return np.append(np.cumsum(totals[::-1])[::-1][1:], 0.0)
