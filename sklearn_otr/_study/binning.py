"""Cut a column into a few bins, at thresholds that are easy to read."""

from itertools import product

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.sampling import Sampling


def quantile_cuts(values: Floats, weight: Floats, count: int) -> Floats:
    """Return the upper ends of all but the last of at most ``count`` bins, none of them empty."""
    ordered = np.sort(values)
    distinct = ordered[np.append(ordered[1:] > ordered[:-1], True)]
    if len(distinct) <= count:
        return distinct[:-1]
    sampling = Sampling.of(weight)
    levels = np.arange(1, count) / count
    found = sampling.quantiles(values if np.ptp(weight) else ordered, levels)
    at, repeats = np.unique(np.searchsorted(distinct, found, "right") - 1, return_counts=True)
    # A value that many share gets a bin to itself.
    at = np.union1d(at, at[(repeats > 1) | (at == len(distinct) - 1)] - 1)
    return distinct[at[(at >= 0) & (at < len(distinct) - 1)]]


def round_threshold(below: float, above: float) -> float:
    """Return a number with few digits that ``below`` does not exceed, and ``above`` does.

    If it can, it also parts them once a database has stored them in single precision.
    """
    if below <= 0 < above:
        return 0.0
    with np.errstate(over="ignore"):
        rounded = float(np.float32(below)), float(np.float32(above))
    middle = below + (above - below) / 2
    for low, high in ((max(below, rounded[0]), min(above, rounded[1])), (below, above)):
        for digits, near in product(range(1, 17), (middle, below)):
            threshold = float(f"{near:.{digits}g}")
            is_safe = threshold != below or rounded[0] in (below, rounded[1])
            if low <= threshold < high and is_safe:
                return threshold
    return below


def shown_exactly(value: float) -> str:
    return repr(value + 0.0).removesuffix(".0")


def has_two_values(column: Floats) -> bool:
    # The first rows usually settle it.
    return len(set(column[:20].tolist())) < 3 and bool(
        ((column == column.min()) | (column == column.max())).all()
    )
