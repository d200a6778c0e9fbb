"""Tell a rule on a few discrete columns as the groups that get each arm."""

import numpy as np

from .._numerics.arrays import Floats, Indices
from .._summary.rule import Groups
from .anchor import is_continuous

_MAX_COLUMNS, _MAX_GROUPS = 6, 16


def find_groups(X: Floats, used: Indices, arms: Indices) -> Groups | None:
    """Leave out the columns that change nobody's arm; None if many groups remain."""
    if not 0 < len(used) <= _MAX_COLUMNS or any(is_continuous(X[:, column]) for column in used):
        return None
    if arms.min() == arms.max():
        return None
    code = np.zeros(len(X), np.intp)
    for column in used:
        levels = np.unique(X[:, column])
        code = code * len(levels) + np.searchsorted(levels, X[:, column])
    _, examples = np.unique(code, return_index=True)
    cells = np.column_stack([X[examples][:, used], arms[examples]])
    for column in used[::-1]:
        fewer = np.unique(np.delete(cells, np.flatnonzero(used == column), axis=1), axis=0)
        if len(used) > 1 and len(np.unique(fewer[:, :-1], axis=0)) == len(fewer):
            cells, used = fewer, used[used != column]
    if len(cells) > _MAX_GROUPS:
        return None
    return Groups(used, cells[:, :-1], cells[:, -1].astype(np.intp))
