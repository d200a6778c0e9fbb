"""Turn any ``cv`` into rows, handing each splitter what it needs."""

from typing import Any

import numpy as np
from sklearn.model_selection import PredefinedSplit
from sklearn.utils.metadata_routing import get_routing_for_object

from .._numerics.arrays import Bools, Indices, Labels
from .._study.splitter import TreatmentKFold
from .._study.target import arm_strata, is_packed, optional_field

Splits = list[tuple[Indices, Indices]]


def split_rows(cv: Any, table: Any, y: Any, groups: Labels | None, kept: Bools | None) -> Splits:
    """Return the folds. ``kept`` says which of the user's rows the table holds, if not all."""
    if not hasattr(cv, "split") or isinstance(cv, PredefinedSplit):
        given = cv.split() if isinstance(cv, PredefinedSplit) else cv
        kept = np.ones(len(y), bool) if kept is None else kept
        position = np.cumsum(kept) - 1
        return [(position[train][kept[train]], position[test][kept[test]]) for train, test in given]
    if is_packed(y):
        groups = optional_field(y, "groups")
        y = y if isinstance(cv, TreatmentKFold) else arm_strata(y)
    # scikit-learn's splitters warn of groups that they ignore.
    ignores_groups = type(cv).__module__.startswith("sklearn.") and not get_routing_for_object(
        cv
    ).consumes("split", ["groups"])
    return list(cv.split(table, y, None if ignores_groups else groups))


def leaks(splits: Splits, unit: Indices) -> bool:
    """Tell whether some unit is in both the training and the test rows of a fold."""
    return any(
        np.bincount(unit[train], minlength=len(unit))[unit[test]].any() for train, test in splits
    )
