"""The anchor: the column whose coefficient is scaled to 1 or -1."""

import numpy as np

from .._numerics.arrays import Floats
from .._study.covariates import column_position
from .._study.study import Study

# A column with more distinct values than this counts as continuous.
_MAX_LEVELS = 10


def named_anchor(anchor: object, study: Study) -> int | None:
    """Return the position of the column that the user named; None for ``"auto"``."""
    if isinstance(anchor, str) and anchor == "auto":
        return None
    position = column_position("anchor", anchor, study.schema)
    if not np.ptp(study.X[:, position]):
        raise ValueError(
            f"anchor={anchor!r} is a constant column, so it cannot set the scale of the rule. "
            "Choose a continuous column, or 'auto'."
        )
    return position


def strongest_column(X: Floats, effects: Floats) -> int:
    """Return the continuous column with the largest effect, or else the largest of all."""
    in_use = np.argsort(-np.abs(effects), kind="stable")[: np.count_nonzero(effects)]
    return int(next((column for column in in_use if is_continuous(X[:, column])), in_use[0]))


def is_continuous(column: Floats) -> bool:
    # The first rows usually settle it, which spares a sort of the whole column.
    return any(len(np.unique(part)) > _MAX_LEVELS for part in (column[:200], column))


def anchor_scale(coef: Floats, anchor: int | None) -> Floats:
    """Return what to divide each rule by; 1 for a rule that does not use the anchor."""
    size = np.zeros(coef.shape[:-1]) if anchor is None else np.abs(coef[..., anchor])
    return np.where(size > 0, size, 1.0)
