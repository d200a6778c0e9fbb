"""How the people of one study differ from those of another."""

import numpy as np

from .._numerics.arrays import Floats
from .covariates import Covariates
from .encoding import Category, Coding

Moments = tuple[Floats, Floats]  # the mean and the variance of each term


def moments_of(covariates: Covariates, weight: Floats) -> Moments:
    terms = covariates.encoded.terms
    means = weight @ terms
    # In parts, so as not to copy a large table.
    parts = [slice(at, at + 8192) for at in range(0, len(terms), 8192)]
    return means, sum((weight[rows] @ (terms[rows] - means) ** 2 for rows in parts), 0 * means)


def standardised_difference(old: Moments, new: Moments, coding: Coding) -> float:
    """Return it for one column's terms: that of a number, or of the level that differs most."""
    if isinstance(coding, Category):
        shares = [np.append(means, max(1 - means.sum(), 0.0)) for means, _ in (old, new)]
        old, new = ((each, each * (1 - each)) for each in shares)
    change, spread = new[0] - old[0], np.sqrt(np.maximum(old[1] + new[1], 0.0) / 2)
    is_same = np.abs(change) <= 1e-12 * (np.abs(old[0]) + isinstance(coding, Category))
    with np.errstate(divide="ignore", invalid="ignore"):
        found = np.where(is_same, 0.0, change / spread)
    return float(np.abs(found).max() if isinstance(coding, Category) else found[0])
