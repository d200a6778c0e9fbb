"""Cancel the leading smoothing bias by Richardson extrapolation from a wider bandwidth."""

import numpy as np

from .._numerics.arrays import Bools, Floats
from .._numerics.design import Design
from .objective import Objective, index_std, slopes_of, with_unit_slopes

WIDENING = 1.5
# A wider fit that turns further than this, in units of sd(z), is at another maximum. Its
# intercept may move three times as far.
_MAX_TURN = 0.5


def is_same_maximum(design: Design, drift: Floats) -> Bools:
    shift = np.abs(drift[:, :: len(design.matrix)]).max(axis=1)
    return (index_std(design, drift)[:, 0] < _MAX_TURN) & (shift < 3 * _MAX_TURN)


def extrapolate(objective: Objective, narrow: Floats, wide: Floats, order: int) -> Floats:
    """Correct each rule whose two fits are at one maximum; the bias is ``O(h ** order)``."""
    design, drift = objective.design, wide - narrow
    theta = narrow - is_same_maximum(design, drift)[:, None] * drift / (WIDENING**order - 1)
    if objective.penalty:
        # The correction must neither revive a column nor push one through zero.
        slopes, before = slopes_of(design, theta), slopes_of(design, narrow)
        slopes *= (slopes * before).sum(axis=1, keepdims=True) > 0
    return with_unit_slopes(design, theta)
