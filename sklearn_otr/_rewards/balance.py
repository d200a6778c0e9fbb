"""Test whether the arms were assigned with the probabilities that the analysis assumes."""

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.significance import score_test, smallest_p_value
from .._study.study import Study
from ..exceptions import ConfoundingWarning

# For each of two tests, so that a true trial is flagged at most once in 2,000.
_FALSE_ALARMS = 2.5e-4
_OTHER_ALLOCATION = 0.01
_REMEDY = "rewards=AIPW(propensity_model=LogisticRegression())"


def check_stated(study: Study, propensity: Floats) -> list[Warning]:
    """Check the propensities that the user gave, or the shares of what is taken for a trial."""
    if _p_value(study, propensity) >= _FALSE_ALARMS:
        return []
    if study.propensity is None:
        message = (
            "X predicts the arm, so this does not look like the randomised trial that was "
            f"assumed and the results may be biased. For observational data pass {_REMEDY}; for a "
            "trial whose allocation varied, pass propensity; if clusters were randomised, groups."
        )
        return [ConfoundingWarning(message)]
    label, means = _worst_arm(study, propensity)
    message = (
        f"The arms received do not fit the propensity given ({means}), so the results may be "
        f"biased. It must be P(A = {label!r} | x) in every row. If it is not known, leave it out "
        f"and pass {_REMEDY}."
    )
    return [ConfoundingWarning(message)]


def check_model_fit(study: Study, propensity: Floats, fitted_to: int | None) -> list[Warning]:
    """Check a model's propensities, for its own rows or after a fit to ``fitted_to`` others."""
    # On new rows the model's own error adds to the imbalance.
    inflation = 1.0 if fitted_to is None else 1 + study.sampling.n_units / fitted_to
    if _p_value(study, propensity, inflation) >= _FALSE_ALARMS:
        return []
    remedy = (
        "Give it every confounder and no class_weight, weaken its penalty, or wrap it in "
        "CalibratedClassifierCV."
    )
    if fitted_to is not None:
        remedy = (
            "For rows from another population, use evaluate_policy, which fits it afresh. For "
            "permutation_importance, pass scoring=make_value_scorer(rewards, covariates=X)."
        )
    message = (
        f"The arms received do not fit the propensity_model ({_worst_arm(study, propensity)[1]}): "
        f"it leaves them unbalanced in X, so the results may be biased. {remedy}"
    )
    return [ConfoundingWarning(message)]


def allocation_differs(study: Study, shares: Floats) -> bool:
    terms = study.sampling.unit_totals((study.arms - shares[:, None]) * study.sampling.weight)
    variances = np.einsum("ji,ji->j", terms, terms)
    return smallest_p_value(terms.sum(axis=1), variances, len(shares) - 1) < _OTHER_ALLOCATION


def _worst_arm(study: Study, propensity: Floats) -> tuple[object, str]:
    means, shares = study.sampling.weight @ propensity, study.shares
    arm = 1 if len(means) == 2 else int(np.abs(means - shares).argmax())
    label = study.classes.tolist()[arm]
    given = "treated" if len(means) == 2 else f"given {label!r}"
    return label, f"its mean is {means[arm]:.2g}; the share {given} is {shares[arm]:.2g}"


def _p_value(study: Study, propensity: Floats, inflation: float = 1.0) -> float:
    """Test whether ``A - propensity`` is unrelated to X, in each arm."""
    matrix = study.design.matrix
    arms = [1] if len(study.classes) == 2 else range(len(study.classes))
    return len(arms) * min(_test_arm(study, matrix, propensity, arm, inflation) for arm in arms)


def _test_arm(
    study: Study, matrix: Floats, propensity: Floats, arm: int, inflation: float
) -> float:
    """Test all columns jointly, and each alone."""
    sampling, chance = study.sampling, propensity[:, arm]
    terms = sampling.unit_totals(matrix * (sampling.weight * (study.arms[arm] - chance)))
    score, variance = terms.sum(axis=1), np.vecdot(terms, terms)
    covariance = terms @ terms.T if len(score) < sampling.n_units / 2 else None
    # Where an arm is rare, a column's few members of it may be absent, and the variance with them.
    spread = sampling.weight * np.sqrt(chance * (1 - chance))
    # With a million rows, allocating a second array can cost more than the test itself.
    scaled = np.multiply(matrix, spread, out=terms if sampling.cluster is None else None)
    expected = np.vecdot(scaled, scaled)
    p_value = smallest_p_value(score, inflation * np.maximum(variance, expected), len(score))
    if covariance is not None:
        values, vectors = np.linalg.eigh(scaled @ scaled.T - covariance)
        covariance += (vectors * np.maximum(values, 0)) @ vectors.T
        p_value = min(p_value, score_test(score, inflation * covariance))
    return p_value
