"""The anchor: the column whose coefficient is scaled to 1 or -1."""

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.choice import with_control
from .._study.study import Study

# A column with more distinct values than this counts as continuous.
_MAX_LEVELS = 10


def named_anchor(anchor: object, study: Study, own: Study) -> int | None:
    """Return where the named column is among the rule's ``own``; None for ``"auto"``."""
    if isinstance(anchor, str) and anchor == "auto":
        return None
    position = study.covariates.schema.position("anchor", anchor)
    if (origins := own.covariates.schema.origins) is not None and own is not study:
        if position not in origins:
            raise ValueError(
                f"anchor={anchor!r} is not among rule_features. Choose one of those, or 'auto'."
            )
        position = origins.index(position)
    if not np.ptp(own.covariates.numbers()[:, position]):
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
    size = np.zeros(coef.shape[:-2])
    if anchor is not None:
        size = np.ptp(with_control(coef)[..., anchor], axis=-1)
    return np.where(size > 0, size, 1.0)
