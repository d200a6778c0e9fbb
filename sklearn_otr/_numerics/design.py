"""Covariates freed of their units, and the way back to the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Floats, Indices

# A column with less of its variance left after the earlier ones is a copy of them.
_COLLINEAR = 1e-10
_CHUNK = 2**11  # rows that stay in the cache


@dataclass(frozen=True)
class Design:
    """Centred and scaled covariates. A rule is ``theta @ matrix``, intercept first."""

    matrix: Floats  # (1 + k, n); the first row is ones
    weight: Floats  # (n,), sums to one
    columns: Indices  # (k,), the columns of X that are used
    centre: Floats  # (p,)
    scale: Floats  # (p,), zero for a constant column
    rotation: Floats | None  # (k, k) if whitened, None if only standardised
    # By category: its terms, if the first of them marks the reference level here.
    categories: tuple[Indices, ...] = ()
    axes: Floats | None = None  # if whitened: each column and level as a rule

    @property
    def n_slopes(self) -> int:
        return len(self.columns)

    @property
    def free(self) -> Indices:
        """The terms whose coefficients can differ from zero in the user's layout."""
        levels = [terms[1:] for terms in self.categories]
        return np.setdiff1d(
            np.concatenate([self.columns, *levels]), [each[0] for each in self.categories]
        )

    @cached_property
    def longest_row(self) -> float:
        return float(np.einsum("ji,ji->i", self.matrix, self.matrix).max()) ** 0.5

    def covariance_times(self, slopes: Floats) -> Floats:
        """Multiply each row of ``slopes`` by the covariates' covariance matrix."""
        if self.rotation is not None:
            return slopes
        covariates = self.matrix[1:]
        if self.n_slopes < len(self.weight):
            return slopes @ self._covariance
        return ((slopes @ covariates) * self.weight) @ covariates.T

    @cached_property
    def _covariance(self) -> Floats:
        return (self.matrix[1:] * self.weight) @ self.matrix[1:].T

    def in_user_units(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients ``(..., p)`` and intercepts ``(...)`` of rules."""
        slopes = theta[..., 1:] if self.rotation is None else theta[..., 1:] @ self.rotation
        coef = np.zeros((*theta.shape[:-1], len(self.centre)))
        coef[..., self.columns] = slopes / self.scale[self.columns]
        intercept = theta[..., 0] - coef @ self.centre
        for terms in self.categories:
            # The user's layout gives the reference level a coefficient of zero.
            intercept = intercept + coef[..., terms[0]]
            coef[..., terms] -= coef[..., terms[:1]]
        return coef, intercept


def standardise(X: Floats, weight: Floats, among: Indices | None = None) -> Design:
    """Give each column mean 0 and variance 1, leaving out constants and duplicates."""
    matrix = np.ones((X.shape[1] + 1, len(X)))
    covariates = matrix[1:]
    # Subtracting a row first makes a constant column exactly zero.
    np.subtract(X.T, X[0][:, None], out=covariates)
    offset = covariates.dot(weight)
    covariates -= offset[:, None]
    centre = X[0] + offset
    scale = np.sqrt(np.einsum("ji,ji,i->j", covariates, covariates, weight))
    scale[scale <= 1e-14 * np.abs(centre)] = 0.0
    covariates /= np.where(scale > 0, scale, np.inf)[:, None]
    varying = scale.nonzero()[0]
    columns = _distinct_columns(
        covariates, varying if among is None else np.intersect1d(varying, among)
    )
    if len(columns) < X.shape[1]:
        matrix = matrix[np.append(0, columns + 1)]
    return Design(matrix, weight, columns, centre, scale, None)


def whiten(
    X: Floats,
    weight: Floats,
    among: Indices | None = None,
    categories: Sequence[Indices] = (),
) -> Design:
    """Make the columns uncorrelated, leaving out any that earlier ones determine."""
    standard = standardise(X, weight, among)
    covariates = standard.matrix[1:]
    weighted = covariates * weight
    correlation = weighted @ covariates.T
    kept, cholesky = _cholesky_skipping_collinear(correlation)
    rotation = np.linalg.inv(cholesky)
    references = [weighted @ X[:, terms[1:]].sum(axis=1) for terms in categories]
    axes = np.vstack([correlation, *references]).take(kept, 1).dot(rotation.T)
    lengths = np.sqrt(np.vecdot(axes, axes))
    axes = axes[lengths > 1e-8] / lengths[lengths > 1e-8, None]
    del weighted
    transform = np.zeros((len(kept) + 1, len(standard.matrix)))
    transform[0, 0] = 1.0
    transform[1:, kept + 1] = rotation
    matrix, columns = transform @ standard.matrix, standard.columns[kept]
    return Design(matrix, weight, columns, standard.centre, standard.scale, rotation, axes=axes)


def on_canonical_axes(design: Design, outcome: Floats) -> Design:
    """Rotate whitened columns to axes that depend on nothing but the space that they span.

    A search then has the same starts for any order of the columns and any reference level. The
    axes are those of the fourth moments (Cardoso 1989); the ``outcome`` only settles ties.
    """
    if design.n_slopes < 2 or design.rotation is None or design.axes is None:
        return design
    moments = np.zeros((len(design.matrix),) * 2)
    for at in range(0, len(outcome), _CHUNK):
        rows = slice(at, at + _CHUNK)
        part, own = design.matrix[:, rows], outcome[rows]
        size = np.einsum("ji,ji->i", part, part) + 1e-8 * own * (1 + own)
        moments += (part * (design.weight[rows] * size)) @ part.T
    turn = np.eye(len(moments))
    axes = np.linalg.eigh(moments[1:, 1:])[1].T
    turn[1:, 1:] = axes = axes * np.where(axes @ moments[0, 1:] < 0, -1.0, 1.0)[:, None]
    columns = design.axes @ axes.T
    return replace(
        design,
        matrix=turn @ design.matrix,
        rotation=axes @ design.rotation,
        axes=columns[np.argsort(-np.abs(columns[:, -1]), kind="stable")],
    )


def with_references(X: Floats, categories: Sequence[Indices]) -> Floats:
    """Give the first term of each category, which is zero, the indicator of its level."""
    full = X.copy(order="K") if len(categories) else X
    for terms in categories:
        full[:, terms[0]] = 1 - X[:, terms[1:]].sum(axis=1)
    return full


def canonical_standardised(
    X: Floats, weight: Floats, categories: tuple[Indices, ...], outcome: Floats
) -> Design:
    """Standardise with a column for every level, so that a penalty treats all levels alike.

    The columns are sorted by their correlation with the centred ``outcome``, so that a search does
    not depend on their order in X.
    """
    design = replace(standardise(with_references(X, categories), weight), categories=categories)
    order = np.argsort(-np.abs(design.matrix[1:] @ (weight * outcome)), kind="stable")
    design.matrix[1:] = design.matrix[1 + order]
    return replace(design, columns=design.columns[order])


def _distinct_columns(covariates: Floats, columns: Indices) -> Indices:
    """Keep the first of each set of columns that are equal up to sign."""
    # One projection finds the candidates without a p x p matrix.
    probe = np.arange(covariates.shape[1], dtype=float)
    probe *= np.sqrt(probe)
    probe -= np.floor(probe)
    fingerprint = np.abs(covariates @ probe)[columns] / len(probe) ** 0.5
    ordered = np.sort(fingerprint)
    if not (ordered[1:] - ordered[:-1] < 1e-6).any():
        return columns
    distinct = np.ones(len(columns), dtype=bool)
    for position, column in enumerate(columns):
        alike = np.abs(fingerprint[:position] - fingerprint[position]) < 1e-6
        earlier, own = covariates[columns[:position][alike]], covariates[column]
        cosine = (earlier @ own) / np.sqrt((earlier**2).sum(axis=1) * (own @ own))
        distinct[position] = not (1 - cosine**2 < _COLLINEAR).any()
    return columns[distinct]


def _cholesky_skipping_collinear(correlation: Floats) -> tuple[Indices, Floats]:
    """Factor in column order; LAPACK's pivoting would let rounding pick the columns."""
    factor = np.zeros(correlation.shape)
    for column in range(len(correlation)):
        remainder = correlation[column:, column] - factor[column:].dot(factor[column])
        if remainder[0] > _COLLINEAR:
            factor[column:, column] = remainder / remainder[0] ** 0.5
    kept = factor.diagonal().nonzero()[0]
    return kept, factor.take(kept, 0).take(kept, 1)
