"""The best threshold along each of many directions, for two arms."""

import numpy as np

from .._numerics.arrays import Floats
from .kernels import Kernel

_CELLS_AT_ONCE = 2**16
_MAX_BINS = 200


def best_thresholds(
    matrix: Floats, kernel: Kernel, bandwidth: float, rules: Floats, gains: Floats
) -> tuple[Floats, Floats]:
    """Give each direction the intercept and sign that do best on a histogram of its index.

    Return the rules and their rough heights.
    """
    block, weights = max(_CELLS_AT_ONCE // len(gains), 1), gains.astype(float, copy=False)
    parts = [
        _block(matrix, kernel, bandwidth, rules[at : at + block], weights)
        for at in range(0, len(rules), block)
    ]
    if len(parts) == 1:
        return parts[0]
    best, heights = map(np.concatenate, zip(*parts, strict=True))
    return best, heights


def _block(
    matrix: Floats, kernel: Kernel, bandwidth: float, rules: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    index = rules[:, 1:].astype(matrix.dtype) @ matrix[1:]
    low, high = index.min(axis=1), index.max(axis=1)
    reach = float(max(high.max(), -low.min()))
    width = max(bandwidth / 2, 2 * reach / _MAX_BINS)
    # The odd offset keeps tied values of a discrete index off the edges of the bins.
    origin = -reach - 0.4871 * width
    index -= origin
    index /= width
    bins = index.astype(np.intp)
    n_bins = int(index.max()) + 1
    totals = np.array([np.bincount(row, weights, n_bins) for row in bins])
    places = np.arange(n_bins)
    centres = origin + (places + 0.5) * width
    steps = kernel.step(np.arange(1 - n_bins, n_bins) * (width / bandwidth))
    above = totals @ steps.take(places[:, None] + places[::-1])
    # A threshold beyond the data would start on the plateau of a constant rule.
    outside = (centres < low[:, None]) | (centres > high[:, None])
    values = np.where(outside, -np.inf, [above, weights.sum() - above])
    values = np.concatenate(values, axis=1)
    flipped, best = np.divmod(values.argmax(axis=1), n_bins)
    shifted = rules.copy()
    shifted[:, 0] = -centres[best]
    return shifted * (1 - 2 * flipped[:, None]), values.max(axis=1)
