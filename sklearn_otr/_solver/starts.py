"""Starting rules that do not depend on the order of rows or on any units."""

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.design import Design
from .objective import Objective
from .solver import index_std

_CELLS_AT_ONCE = 2**18
_MAX_BINS = 200
_MAX_SCREENED_COLUMNS = 64


def least_squares_rules(design: Design, gains: Floats, size: float) -> Floats:
    """Regress the contrast on the covariates; the first rule sets the bandwidth.

    Columns that are not whitened may outnumber the rows, so they get one regression each
    on the 1, 2, 4, ... most correlated with the contrast, in order of BIC.
    """
    moments = design.matrix @ gains
    rules = moments[None] if design.rotation is not None else _screened(design, moments, size)
    rules = rules.copy()
    rules[~rules[:, 1:].any(axis=1), 1] = 1.0
    return rules / index_std(design, rules)


def _screened(design: Design, moments: Floats, size: float) -> Floats:
    strongest = 1 + np.argsort(-np.abs(moments[1:]), kind="stable")[:_MAX_SCREENED_COLUMNS]
    gram = (design.matrix[strongest] * design.weight) @ design.matrix[strongest].T
    counts = np.unique(np.minimum(2 ** np.arange(7), len(strongest)))
    rules = np.zeros((len(counts), len(moments)))
    rules[:, 0] = moments[0]
    for rule, count in zip(rules, counts, strict=True):
        used = strongest[:count]
        rule[used] = np.linalg.lstsq(gram[:count, :count], moments[used], rcond=1e-10)[0]
    # The contrast has variance one, so this is the share left unexplained.
    unexplained = np.maximum(1 - rules[:, 1:] @ moments[1:], 1e-12)
    return rules[np.argsort(size * np.log(unexplained) + counts * np.log(size * design.n_slopes))]


def spread_rules(design: Design, gains: Floats, count: int, stream: int) -> Floats:
    """Return rules that point every way, with standard normal intercepts."""
    rules = _scatter(design, gains, count, stream)
    rules[:, 1:] /= index_std(design, rules)
    return rules


def nearby_rules(
    objective: Objective, gains: Floats, peaks: Floats, count: int, stream: int
) -> Floats:
    """Return rules around the peaks, at distances from one bandwidth to the whole sphere.

    Skewed and discrete columns make ranges of narrow peaks, which spread rules miss.
    """
    design = objective.design
    distance = np.geomspace(min(objective.bandwidth, 1.0), 1.5, count)[:, None]
    steps = _scatter(design, gains, count, stream) / np.sqrt(design.n_slopes)
    rules = peaks[np.arange(count) % len(peaks)] + distance * steps
    return rules / index_std(design, rules)


def _scatter(design: Design, gains: Floats, count: int, stream: int) -> Floats:
    # Tying each axis's sign to the data makes the starts follow a column that is negated.
    orientation = np.where(design.matrix @ gains < 0, -1.0, 1.0)
    return np.random.default_rng(stream).standard_normal((count, len(orientation))) * orientation


def with_best_threshold(objective: Objective, rules: Floats, gains: Floats) -> Floats:
    """Give each direction the intercept and sign that do best on a histogram of its index."""
    block = max(_CELLS_AT_ONCE // len(gains), 1)
    parts = (rules[start : start + block] for start in range(0, len(rules), block))
    return np.vstack([_threshold_block(objective, part, gains) for part in parts])


def _threshold_block(objective: Objective, rules: Floats, gains: Floats) -> Floats:
    index = rules[:, 1:] @ objective.design.matrix[1:]
    reach = float(np.abs(index).max())
    width = max(objective.bandwidth / 2, 2 * reach / _MAX_BINS)
    # The odd offset keeps tied values of a discrete index off the edges of the bins.
    origin = -reach - 0.4871 * width
    bins = ((index - origin) / width).astype(np.intp)
    n_bins = int(bins.max()) + 1
    totals = np.array([np.bincount(row, gains, n_bins) for row in bins])
    centres = origin + (np.arange(n_bins) + 0.5) * width
    above = totals @ objective.kernel.step((centres[:, None] - centres) / objective.bandwidth)
    # A threshold beyond the data would start on the plateau of a constant rule.
    outside = (centres < index.min(axis=1)[:, None]) | (centres > index.max(axis=1)[:, None])
    values = np.where(np.tile(outside, 2), -np.inf, np.hstack([above, gains.sum() - above]))
    flipped, best = np.divmod(values.argmax(axis=1), n_bins)
    return np.column_stack([-centres[best], rules[:, 1:]]) * (1 - 2 * flipped[:, None])
