"""Starting rules that do not depend on the order of rows or on any units."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._numerics.arrays import Floats
from .._numerics.design import Design
from .objective import Objective
from .solver import index_std

_CELLS_AT_ONCE = 2**16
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


def column_rules(design: Design, count: int) -> Floats:
    """Return rules on one column each, as discrete and skewed columns make narrow peaks."""
    axes = np.eye(design.n_slopes) if design.rotation is None else np.linalg.inv(design.rotation)
    return np.column_stack([np.zeros(len(axes)), axes])[:count]


def with_best_threshold(
    objective: Objective, rules: Floats, gains: Floats
) -> tuple[Floats, Floats]:
    """Give each direction the intercept and sign that do best on a histogram of its index.

    Return the rules and their rough heights.
    """
    block = max(_CELLS_AT_ONCE // len(gains), 1)
    parts = [
        _threshold_block(objective, rules[at : at + block], gains)
        for at in range(0, len(rules), block)
    ]
    if not parts:
        return rules, np.empty(0)
    best, heights = map(np.concatenate, zip(*parts, strict=True))
    return best, heights - objective.penalty_at(best)


def _threshold_block(objective: Objective, rules: Floats, gains: Floats) -> tuple[Floats, Floats]:
    index = rules[:, 1:].astype(objective.design.matrix.dtype) @ objective.design.matrix[1:]
    low, high = index.min(axis=1), index.max(axis=1)
    reach = float(max(high.max(), -low.min()))
    width = max(objective.bandwidth / 2, 2 * reach / _MAX_BINS)
    # The odd offset keeps tied values of a discrete index off the edges of the bins.
    origin = -reach - 0.4871 * width
    index -= origin
    index /= width
    bins, weights = index.astype(np.intp), gains.astype(float, copy=False)
    n_bins = int(index.max()) + 1
    totals = np.array([np.bincount(row, weights, n_bins) for row in bins])
    centres = origin + (np.arange(n_bins) + 0.5) * width
    steps = objective.kernel.step(np.arange(1 - n_bins, n_bins) * (width / objective.bandwidth))
    above = totals @ sliding_window_view(steps, n_bins)[:, ::-1].copy()
    # A threshold beyond the data would start on the plateau of a constant rule.
    outside = (centres < low[:, None]) | (centres > high[:, None])
    values = np.where(np.tile(outside, 2), -np.inf, np.hstack([above, weights.sum() - above]))
    flipped, best = np.divmod(values.argmax(axis=1), n_bins)
    signs = 1 - 2 * flipped[:, None]
    return np.column_stack([-centres[best], rules[:, 1:]]) * signs, values.max(axis=1)
