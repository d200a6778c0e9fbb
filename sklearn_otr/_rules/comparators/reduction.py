"""The reduction of choosing arms to weighted classification."""

from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Floats, Indices
from ..._solver.linear_fit import in_order_of_means


class Examples(NamedTuple):
    """A classifier that gets the most weight right has the highest value."""

    rows: Indices  # whom each example is about
    labels: Indices  # positions in order
    weights: Floats
    order: Indices  # the arm of each label


def as_examples(benefit: Floats, weight: Floats) -> Examples:
    """Make an example of each arm that beats a row's worst, weighted by the difference."""
    if benefit.shape[1] == 2:
        contrast, rows = benefit[:, 1], np.arange(len(benefit))
        return Examples(rows, (contrast > 0).astype(np.intp), weight * abs(contrast), np.arange(2))
    order, payoffs = in_order_of_means(benefit, weight)
    leads = (payoffs - payoffs.min(axis=0)).T
    rows, labels = np.nonzero(leads)
    return Examples(rows, labels, weight[rows] * leads[rows, labels], order)
