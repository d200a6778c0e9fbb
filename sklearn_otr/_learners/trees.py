"""The learners that cut the rows into groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from .._numerics.arrays import Bools, Floats, Indices
from .._numerics.process import one_openmp_thread
from .._solver.tree_search import Shape, SplitSet, TreeSearch, whole_gains
from .bases import strengths
from .features import Rows
from .penalised import Target

_BINS, _MAX_TERMS, _LEAF = 48, 30, 20


def _binned(rows: Rows, count: int) -> Indices:
    return np.where(rows.is_curved, np.minimum(rows.ranks * count, count - 1), rows.ranks).astype(
        np.uint8
    )


@dataclass(frozen=True)
class _Boosted:
    model: Any
    means: Floats  # by arm
    scale: float

    def table(self, rows: Rows, arm: Indices | int) -> Floats:
        marks = np.broadcast_to(
            np.reshape(arm, (-1, 1)) == np.arange(len(self.means)), (len(rows), len(self.means))
        )
        return np.hstack([_binned(rows, _BINS), marks[:, len(self.means) < 3 :]], dtype=float)

    def __call__(self, rows: Rows) -> Floats:
        with one_openmp_thread():
            tables = (self.table(rows, arm) for arm in range(len(self.means)))
            if isinstance(self.model, HistGradientBoostingClassifier):
                return np.array([self.model.predict_proba(each)[:, 1] for each in tables])
            return self.means[:, None] + self.scale * np.array(
                [self.model.predict(each) for each in tables]
            )


def boosting(rows: Rows, target: Target, seed: int) -> Any:
    """Shallow trees, with the arm as one more column, until a fifth of the rows gains no more."""
    scale = float(np.sqrt(target.weight @ target.deviation**2))
    is_stopping = np.arange(len(rows)) % 5 == 0
    if target.sampling.cluster is not None:
        is_stopping = target.sampling.cluster % 5 == 0
    if min(is_stopping.sum(), (~is_stopping).sum()) < _LEAF:
        return Constant(target.means)
    is_binary = target.is_binary and all(
        np.ptp(target.y[each]) for each in (is_stopping, ~is_stopping)
    )
    model = (HistGradientBoostingClassifier if is_binary else HistGradientBoostingRegressor)(
        learning_rate=0.15,
        max_iter=200,
        max_leaf_nodes=6,
        min_samples_leaf=_LEAF,
        l2_regularization=5.0,
        early_stopping=True,
        n_iter_no_change=6,
        random_state=seed,
    )
    fitted = _Boosted(model, target.means, scale)
    # Rounded, so that the outcome's units cannot change which of two splits wins.
    table, y = (
        fitted.table(rows, target.arm),
        target.y if is_binary else (target.deviation / scale).round(6),
    )
    weight, options = (target.weight * len(rows)).round(6), {}
    if np.ptp(weight):
        options = {"sample_weight": weight[~is_stopping], "sample_weight_val": weight[is_stopping]}
    with one_openmp_thread():
        model.fit(
            table[~is_stopping],
            y[~is_stopping],
            X_val=table[is_stopping],
            y_val=y[is_stopping],
            **options,
        )
    return fitted


@dataclass(frozen=True)
class Constant:
    """Each arm's mean, for a learner that has too little to learn from."""

    means: Floats

    def __call__(self, rows: Rows) -> Floats:
        return np.repeat(self.means[:, None], len(rows), axis=1)


@dataclass(frozen=True)
class _Segments:
    terms: Indices
    count: int  # of bins
    sides: list[Bools]
    shape: Shape
    means: Floats  # by leaf

    def leaves(self, rows: Rows) -> list[Bools]:
        bins = _binned(rows, self.count)[:, self.terms].T
        return SplitSet(bins, self.sides).leaves(self.shape, np.ones(len(rows), bool))

    def __call__(self, rows: Rows) -> Floats:
        return (self.means @ np.array(self.leaves(rows)))[None]


def tree(rows: Rows, target: Target, seed: int) -> _Segments:
    """The exact tree of depth two that best parts those above the mean from those below it."""
    terms = np.sort(np.argsort(-strengths(rows, target), kind="stable")[:_MAX_TERMS])
    count = _BINS if rows.is_curved[terms].sum() <= _MAX_TERMS // 2 else _BINS // 2
    sizes = np.where(rows.is_curved[terms], count, 2).tolist()
    sides = [np.tri(size - 1, size, dtype=bool) for size in sizes]
    splits = SplitSet(_binned(rows, count)[:, terms].T.astype(np.intp, order="C"), sides)
    gains, unit = whole_gains((target.weight * target.deviation)[None])
    luck = np.sqrt(target.weight @ target.deviation**2 / target.size)
    shape = TreeSearch(splits, gains, min(max(_LEAF, int(len(rows) ** 0.5)), len(rows))).best(
        2, float(luck / 2 / unit)
    )[1]
    leaves = np.array(splits.leaves(shape, np.ones(len(rows), bool))) * target.weight
    return _Segments(terms, count, sides, shape, leaves @ target.y / leaves.sum(axis=1))
