"""Cheaper stand-ins for the rows of a study, chosen whatever their order."""

from dataclasses import dataclass, replace

import numpy as np

from .._numerics.arrays import Floats, Indices
from .._numerics.design import Design

_SAME_ROW = 1e-10
# Merging pays only if it leaves at most this share of the rows.
_WORTH_MERGING = 0.9


@dataclass(frozen=True)
class DistinctRows:
    """The distinct rows of a design, in an order that the data alone decide."""

    examples: Indices  # (cells,), a row of each
    cell: Indices  # (n,)

    @classmethod
    def of(cls, design: Design, gains: Floats) -> "DistinctRows":
        key = (design.matrix @ gains) @ design.matrix
        order = np.argsort(key)
        key, is_new = key[order], np.ones(len(key), bool)
        is_new[1:] = key[1:] - key[:-1] > _SAME_ROW * max(-key[0], key[-1])
        if not is_new.all():
            tied = np.flatnonzero(~is_new)
            # Equal keys nearly always mean equal rows; a second projection makes sure.
            check = np.sqrt(np.arange(2, len(design.matrix) + 2)) @ design.matrix
            is_new[tied] = np.abs(check[order[tied]] - check[order[tied - 1]]) > _SAME_ROW
        cell = np.empty(len(key), np.intp)
        cell[order] = np.cumsum(is_new) - 1
        return cls(order[is_new], cell)

    @property
    def are_few(self) -> bool:
        return len(self.examples) <= _WORTH_MERGING * len(self.cell)

    def totals(self, values: Floats) -> Floats:
        """Sum the last axis within each cell."""
        if values.ndim == 1:
            return np.bincount(self.cell, values).astype(float, copy=False)
        rows = values.reshape(-1, values.shape[-1])
        return np.array([self.totals(row) for row in rows]).reshape(*values.shape[:-1], -1)

    def design(self, whole: Design, dtype: type[np.floating], step: int) -> tuple[Design, float]:
        """Return every ``step``-th distinct row, and the share of the weight that those hold."""
        examples = self.examples[step // 2 :: step]
        matrix = np.empty((len(whole.matrix), len(examples)), dtype)
        for row, source in zip(matrix, whole.matrix, strict=True):
            row[:] = source[examples]
        weight = self.totals(whole.weight)[step // 2 :: step]
        share = float(weight.sum())
        return replace(whole, matrix=matrix, weight=weight / share), share
