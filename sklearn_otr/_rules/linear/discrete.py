"""Tell a rule on a few discrete columns as the groups that get each arm."""

import numpy as np

from ..._numerics.arrays import Indices
from ..._study.encoding import Category, Encoded
from .anchor import is_continuous
from .model import MISSING, PRESENT, Groups

_MAX_COLUMNS, _MAX_GROUPS = 6, 16


def find_groups(encoded: Encoded, used_terms: Indices, arms: Indices) -> Groups | None:
    """Leave out the columns that change nobody's arm; None if many groups remain."""
    used = np.bincount(encoded.encoding.sources[used_terms]).nonzero()[0]
    if not 0 < len(used) <= _MAX_COLUMNS or arms.min() == arms.max():
        return None
    keys, code = [], np.zeros(len(arms), np.intp)
    for column in used:
        coding, values = encoded.encoding.codings[column], encoded.values[:, column]
        if isinstance(coding, Category):
            key = coding.term_of(values).astype(float)
        else:
            is_used = encoded.encoding.sources.searchsorted(column) in used_terms
            key = np.where(np.isnan(values), MISSING, values if is_used else PRESENT)
            if is_continuous(key):
                return None
        levels = np.unique(key)
        code = code * len(levels) + np.searchsorted(levels, key)
        keys.append(key)
    _, examples = np.unique(code, return_index=True)
    cells = np.column_stack([each[examples] for each in (*keys, arms)])
    for column in used[::-1]:
        fewer = np.unique(np.delete(cells, np.flatnonzero(used == column), axis=1), axis=0)
        if len(used) > 1 and len(np.unique(fewer[:, :-1], axis=0)) == len(fewer):
            cells, used = fewer, used[used != column]
    if len(cells) > _MAX_GROUPS * (1 + (len(used) == 1)):
        return None
    return Groups(used, cells[:, :-1], cells[:, -1].astype(np.intp))
