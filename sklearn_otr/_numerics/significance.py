"""The tests that several packages share: the score test, and Scheffé's bound for a search."""

from functools import cache

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc, ndtri, stdtrit

from .arrays import Floats

# Verdicts are about the data, so they do not follow confidence_level.
LEVEL = 0.95


def critical_value(level: float, freedom: Floats | float = np.inf) -> Floats:
    """Return the half-width of a two-sided interval in standard errors, by Student's t."""
    upper = (1 + level) / 2
    return ndtri(upper) if np.isinf(freedom).all() else stdtrit(freedom, upper)


def beyond_chance(gain: float, std_error: float, n_terms: int) -> float:
    """Return by how many standard errors a gain exceeds what a search finds by chance.

    The search is over rules of ``n_terms`` coefficients, and the bound is Scheffé's for all their
    linear combinations. Positive is evidence.
    """
    z = gain / std_error if std_error else np.inf if gain > 0 else 0.0
    return float(z - _scheffe_bound(n_terms))


@cache
def _scheffe_bound(n_terms: int) -> float:
    return float(np.sqrt(chdtri(n_terms, 1 - LEVEL)))


def score_test(score: Floats, covariance: Floats, n_units: float = np.inf) -> float:
    """Return the p-value for a vector of scores whose mean is zero under the null hypothesis.

    If the covariance is the uncentred sum of squares over ``n_units``, the statistic over that
    number is a beta variable, as in Hotelling's test. Otherwise it is chi-squared.
    """
    variances, axes = np.linalg.eigh(covariance)
    real = variances > 1e-12 * variances.max(initial=0)
    if not 0 < (rank := int(real.sum())) < n_units:
        return 1.0
    statistic = float(((score @ axes)[real] ** 2 / variances[real]).sum())
    if np.isinf(n_units):
        return float(chdtrc(rank, statistic))
    share = min(statistic / n_units, 1 - 1e-15)
    return float(fdtrc(rank, n_units - rank, share / (1 - share) * (n_units - rank) / rank))


def smallest_p_value(scores: Floats, variances: Floats, count: int) -> float:
    """Test each score alone, with Bonferroni's correction for ``count`` tests."""
    squares = scores**2 / np.where(variances > 0, variances, np.inf)
    return count * float(chdtrc(1, squares.max()))
