"""The default outcome model: ridge regression with exact leave-one-out predictions."""

from dataclasses import dataclass
from functools import cache, partial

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


def _centred(study: Study, outcome: Floats, weight: Floats) -> tuple[Floats, Floats, float]:
    """Return the terms and outcomes, centred and times the root weights, and their size."""
    rows, columns = np.flatnonzero(weight > 0), study.design.matrix[1:]
    weight = weight / weight.sum()
    root, scaled = np.sqrt(weight[rows]), columns.take(rows, axis=1)
    scaled -= (columns @ weight)[:, None]
    scaled *= root
    size = study.sampling.subset(rows).effective_size(outcome[rows])
    return scaled, root * (outcome[rows] - weight @ outcome), size


def _fit(
    study: Study, outcome: Floats, weight: Floats, unpenalised: tuple[int, ...]
) -> tuple[LinearOutcome, Floats]:
    design, rows = study.design, np.flatnonzero(weight > 0)
    weight = weight / weight.sum()
    own_weight, own_outcome = weight[rows], outcome[rows]
    centre, level = design.matrix[1:] @ weight, weight @ outcome
    scaled, deviation, size = _centred(study, outcome, weight)
    stretch = np.ones(design.n_slopes)
    stretch[list(unpenalised)] = _UNPENALISED
    variances, axes = _principal_axes(scaled * stretch[:, None])
    axes *= stretch
    moments = axes @ (scaled @ deviation)
    shrunk = variances + _best_penalty(variances, moments, float(deviation @ deviation), size)
    slopes = (moments / shrunk) @ axes
    theta = np.concatenate([[level - slopes @ centre], slopes])
    prediction = theta @ design.matrix

    # In these coordinates the penalised Gram matrix is the identity.
    basis = axes / np.sqrt(shrunk)[:, None]
    if not design.n_slopes:
        pass  # the arm's mean, with which the rewards average to the plain estimate
    elif study.sampling.cluster is None:
        scaled, fitted = basis @ scaled, prediction[rows]
        leverage = own_weight + np.einsum("ji,ji->i", scaled, scaled)
        prediction[rows] = fitted - (own_outcome - fitted) * leverage / (_ONE - leverage)
    else:
        residual = outcome - prediction
        points = np.vstack([design.matrix[0], basis @ (design.matrix[1:] - centre[:, None])]).T
        prediction -= _own_cluster_effect(points, weight, residual, study.sampling.cluster)
    coef, intercept = design.in_user_units(theta)
    return LinearOutcome(coef, float(intercept)), prediction


def _clear_predictors(study: Study, outcome: Floats, weight: Floats) -> tuple[int, ...]:
    """Pick columns greedily, while each explains more than the luckiest noise column would."""
    if not weight.any():
        return ()
    scaled, deviation, size = _centred(study, outcome, weight)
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
    shrunk = variances + _PENALTIES[:, None]
    residual = total - ((shrunk + _PENALTIES[:, None]) / shrunk**2) @ moments**2
    spent = (1 + (1 / shrunk) @ variances) / size
    if spent[-1] > 0.5:
        return float(_PENALTIES[-1])
    allowed = spent <= 0.5
    return float(_PENALTIES[allowed][np.argmin(residual[allowed] / (1 - spent[allowed]) ** 2)])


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
