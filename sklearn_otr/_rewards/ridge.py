"""The default outcome model: ridge regression with exact leave-one-out predictions."""

from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, Self

import numpy as np

from .._numerics.arrays import Floats, Indices
from .._study.study import Study

_PENALTIES = np.geomspace(1e-6, 1e6, 49)
# Among many columns, one penalty for all would drown the few that matter. Stretching a
# column by this much nearly frees it from the penalty.
_UNPENALISED = 100.0
# Keeps the update finite where one unit alone determines a coefficient.
_ONE = 1 + 1e-10

_FOLDS = 5


@dataclass(frozen=True)
class LinearOutcome:
    """An outcome model in the user's units."""

    coef: Floats
    intercept: float

    def __call__(self, study: Study) -> Floats:
        return study.covariates.numbers() @ self.coef + self.intercept


def fit_ridge(study: Study, outcome: Floats, weight: Floats) -> tuple[LinearOutcome, Floats]:
    """Fit to the rows of positive weight; predict every row with its own unit left out.

    This is cross-fitting without folds, so nothing depends on a seed or on the order of
    rows. scikit-learn's ``RidgeCV`` does the like for rows, but not for clusters.
    """
    study.covariates.numbers()
    if study.design.rotation is not None:
        return _fit(study, outcome, weight, ())
    # Columns are picked by the outcome, so each fold gets those picked without it. The folds
    # mostly agree, and then one fit serves them all.
    fit = cache(partial(_fit, study, outcome, weight))
    count = min(_FOLDS, study.sampling.n_units)
    fold, prediction = study.folds(count, 0), np.empty(len(study))
    for number in range(count):
        rows = fold == number
        prediction[rows] = fit(_clear_predictors(study, outcome, weight * ~rows))[1][rows]
    return fit(_clear_predictors(study, outcome, weight))[0], prediction


class _Centred(NamedTuple):
    """The rows of positive weight, centred and times their root weights."""

    rows: Indices
    weight: Floats  # (rows,), sums to one
    centre: Floats  # (k,), of the terms
    level: float  # of the outcome
    terms: Floats  # (k, rows)
    outcome: Floats  # (rows,)
    size: float  # the effective number of rows

    @classmethod
    def of(cls, study: Study, outcome: Floats, weight: Floats) -> Self:
        rows = (weight > 0).nonzero()[0]
        weight, outcome = weight[rows], outcome[rows]
        weight /= weight.sum()
        root, terms = np.sqrt(weight), study.design.matrix[1:].take(rows, axis=1)
        centre, level = terms.dot(weight), float(weight.dot(outcome))
        terms -= centre[:, None]
        terms *= root
        size = study.sampling.subset(rows).effective_size(outcome)
        return cls(rows, weight, centre, level, terms, root * (outcome - level), size)


def _fit(
    study: Study, outcome: Floats, weight: Floats, unpenalised: tuple[int, ...]
) -> tuple[LinearOutcome, Floats]:
    design = study.design
    rows, own_weight, centre, level, scaled, deviation, size = _Centred.of(study, outcome, weight)
    variances, axes = _stretched_axes(scaled, unpenalised)
    moments = axes.dot(scaled.dot(deviation))
    shrunk = variances + _best_penalty(variances, moments, deviation.dot(deviation), size)
    slopes = (moments / shrunk).dot(axes)
    theta = np.concatenate([[level - slopes.dot(centre)], slopes])
    prediction = theta.dot(design.matrix)

    # In these coordinates the penalised Gram matrix is the identity.
    basis = axes / np.sqrt(shrunk)[:, None]
    if not design.n_slopes:
        pass  # the arm's mean, with which the rewards average to the plain estimate
    elif study.sampling.cluster is None:
        scaled, fitted = basis.dot(scaled), prediction[rows]
        leverage = own_weight + np.einsum("ji,ji->i", scaled, scaled)
        prediction[rows] = fitted - (outcome[rows] - fitted) * leverage / (_ONE - leverage)
    else:
        residual, weight = outcome - prediction, weight / weight.sum()
        points = np.vstack([design.matrix[0], basis @ (design.matrix[1:] - centre[:, None])]).T
        prediction -= _own_cluster_effect(points, weight, residual, study.sampling.cluster)
    coef, intercept = design.in_user_units(theta)
    return LinearOutcome(coef, float(intercept)), prediction


def _clear_predictors(study: Study, outcome: Floats, weight: Floats) -> tuple[int, ...]:
    """Pick columns greedily, while each explains more than the luckiest noise column would."""
    if not weight.any():
        return ()
    *_, scaled, deviation, size = _Centred.of(study, outcome, weight)
    chosen: list[int] = []
    residual = deviation
    lengths = np.maximum(np.einsum("ji,ji->j", scaled, scaled), 1e-10)
    while len(chosen) < min(size / 10, len(scaled)):
        explained = (scaled @ residual) ** 2 / lengths
        if size * explained.max() <= 2 * np.log(len(scaled) * 20) * (residual @ residual):
            break
        chosen.append(int(explained.argmax()))
        residual = deviation - np.linalg.lstsq(scaled[chosen].T, deviation)[0] @ scaled[chosen]
    return tuple(sorted(chosen))


def _stretched_axes(scaled: Floats, unpenalised: tuple[int, ...]) -> tuple[Floats, Floats]:
    if not unpenalised:
        return _principal_axes(scaled)
    stretch = np.ones(len(scaled))
    stretch[list(unpenalised)] = _UNPENALISED
    variances, axes = _principal_axes(scaled * stretch[:, None])
    return variances, axes * stretch


def _principal_axes(scaled: Floats) -> tuple[Floats, Floats]:
    if scaled.shape[0] > scaled.shape[1]:
        # The smaller Gram matrix gives the same axes several times faster than an SVD.
        variances, vectors = np.linalg.eigh(scaled.T @ scaled)
        is_real = variances > 1e-10 * variances[-1]
        return variances[is_real], (scaled @ (vectors[:, is_real] / np.sqrt(variances[is_real]))).T
    variances, vectors = np.linalg.eigh(scaled @ scaled.T)
    return np.maximum(variances, 0), vectors.T


def _best_penalty(variances: Floats, moments: Floats, total: float, size: float) -> float:
    """Minimise generalised cross-validation, spending at most half of the rows."""
    inverse, squares = 1 / (variances + _PENALTIES[:, None]), moments * moments
    residual = total - inverse.dot(squares) - _PENALTIES * (inverse * inverse).dot(squares)
    left = size - 1 - inverse.dot(variances)  # rises with the penalty
    first = int(left.searchsorted(size / 2))
    if first == len(_PENALTIES):
        return float(_PENALTIES[-1])
    return float(_PENALTIES[first + (residual[first:] / left[first:] ** 2).argmin()])


def _own_cluster_effect(
    points: Floats, weight: Floats, residual: Floats, cluster: Indices
) -> Floats:
    """Return how far each cluster moved its own rows' predictions (Woodbury's identity)."""
    effect = np.empty(len(points))
    by_cluster = np.argsort(cluster, kind="stable")
    sizes = np.bincount(cluster)[cluster[by_cluster]]
    for size in np.unique(sizes):
        rows = by_cluster[sizes == size].reshape(-1, size)
        own = points[rows]
        weighted = (own * weight[rows, None]).mT
        if size <= points.shape[1]:
            hat = own @ weighted
            moved = np.linalg.solve(_ONE * np.eye(size) - hat, hat @ residual[rows, None])
        else:
            rest = _ONE * np.eye(points.shape[1]) - weighted @ own
            moved = own @ np.linalg.solve(rest, weighted @ residual[rows, None])
        effect[rows] = moved[..., 0]
    return effect
