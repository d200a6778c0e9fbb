"""The best linear approximation to each arm's effect, with a sandwich covariance."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from .._numerics.arrays import Floats, Indices
from .._numerics.design import Design, whiten
from .._numerics.estimate import Estimate
from .._numerics.sampling import Sampling
from .._numerics.significance import score_test
from .._rewards.payoffs import Payoffs
from .._rewards.variance import Variance
from .._study.study import Study

_MAX_LEVERAGE = 0.9


@dataclass(frozen=True)
class Projection:
    """A regression per arm, on whitened columns."""

    columns: Indices  # (k,), those that are used
    centre: Floats  # (p,)
    scale: Floats  # (p,)
    whitening: Floats  # (1 + k, p), from centred columns to the regression's terms
    theta: Floats  # (arms - 1, 1 + k)
    covariance: Floats  # (arms - 1, 1 + k, arms - 1, 1 + k)
    freedom: float

    def at(self, X: Floats) -> Floats:
        return self._terms(X) @ self.theta.T

    def limits(self, X: Floats, contrast: Floats, level: float) -> Floats:
        """Return ``(n, 2)`` for a combination of the arms' effects."""
        terms = self._terms(X)
        covariance = np.einsum("a,aibj,b->ij", contrast, self.covariance, contrast)
        std_error = np.sqrt(np.maximum(np.vecdot(terms @ covariance, terms), 0))
        margin = stdtrit(self.freedom, (1 + level) / 2) * std_error
        return (terms @ (contrast @ self.theta))[:, None] + margin[:, None] * [-1, 1]

    def _terms(self, X: Floats) -> Floats:
        terms = (X - self.centre) @ self.whitening.T
        terms[:, 0] = 1.0
        return terms


def can_project(study: Study) -> bool:
    return 2 * study.covariates.schema.n_features <= study.sampling.n_units


def project(
    study: Study, plain: Payoffs, level: float
) -> tuple[Projection, list[list[Estimate]], float]:
    """Return the regression, each arm's slopes in the user's units, and their joint p-value."""
    sampling, variance, effects = study.sampling, plain.variance, plain.benefit.T[1:]
    design = study.whitened if can_project(study) else _intercept_alone(study)
    weighted = design.matrix * sampling.weight
    theta = effects @ weighted.T
    residuals = (effects - theta @ design.matrix) / np.sqrt(1 - _leverage(design, sampling))
    whitening, _ = design.in_user_units(np.eye(len(design.matrix)))
    per_slope = whitening.T[design.columns] @ design.matrix
    slopes = []
    for arm, residual in enumerate(residuals, start=1):
        versus_control = np.eye(plain.n_arms)[arm] - np.eye(plain.n_arms)[0]
        slopes.append(
            [
                _slope(variance, row, effects[arm - 1], residual, versus_control, level)
                for row in per_slope
            ]
        )
    covariance, freedom = _sandwich(variance, design.matrix, residuals)
    projection = Projection(
        design.columns,
        design.centre,
        design.scale,
        whitening,
        theta,
        covariance.reshape(*theta.shape, *theta.shape),
        freedom,
    )
    return projection, slopes, _joint_p_value(variance, design, effects, theta)


def _intercept_alone(study: Study) -> Design:
    return whiten(np.zeros((len(study), study.covariates.schema.n_features)), study.sampling.weight)


def _leverage(design: Design, sampling: Sampling) -> Floats:
    """Return the share of its own mean residual that each unit's fit absorbs."""
    totals = sampling.unit_totals(design.matrix * sampling.weight)
    leverage = np.einsum("ji,ji->i", totals, totals) / sampling.unit_totals(sampling.weight)
    leverage = np.minimum(leverage, _MAX_LEVERAGE)
    return leverage if sampling.cluster is None else leverage[sampling.cluster]


def _slope(
    variance: Variance, row: Floats, effect: Floats, residual: Floats, arms: Floats, level: float
) -> Estimate:
    weighted, arm_weights = variance.sampling.weight * row, (arms[:, None] * row).T
    influence = weighted * residual + variance.censoring_influence(arm_weights)
    return variance.interval(float(weighted @ effect), influence, arm_weights, level)


def _sandwich(variance: Variance, matrix: Floats, residuals: Floats) -> tuple[Floats, float]:
    """Return the covariance of all arms' coefficients, and its degrees of freedom."""
    sampling, n_arms = variance.sampling, len(residuals) + 1
    contrasts = np.eye(n_arms)[1:] - np.eye(n_arms)[0]
    terms = (residuals[:, None] * (matrix * sampling.weight)).reshape(-1, matrix.shape[1])
    if variance.seen is not None:
        terms += [
            variance.censoring_influence(np.outer(row, c)) for c in contrasts for row in matrix
        ]
    totals = sampling.unit_totals(terms)
    covariance = totals @ totals.T
    for arm, arm_weight in enumerate(contrasts.T if variance.irregularity else ()):
        covariance += np.kron(
            np.outer(arm_weight, arm_weight), variance.missing_covariance(matrix, arm)
        )
    return covariance, sampling.degrees_of_freedom(terms)


def _joint_p_value(variance: Variance, design: Design, effects: Floats, theta: Floats) -> float:
    """Use the score test, as the Wald test rejects too often with many columns."""
    slopes, units = theta[:, 1:].ravel(), variance.sampling.n_units
    if not 0 < len(slopes) < units - 1:
        return float("nan")
    covariance, _ = _sandwich(variance, design.matrix[1:], effects - theta[:, :1])
    return score_test(slopes, covariance, units)
