"""The value of a way of learning rules, from rows held out of each fit."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._cautions import first_of_each_kind, issue
from .._numerics.arrays import Floats, Indices
from .._numerics.sampling import Sampling
from .._numerics.seeds import RandomState, as_seed
from .._rewards.payoffs import Payoffs
from .._rules.base import assess, recommend, study_for
from .._rules.finding import fit_copy, unwrap
from .._study.parameters import check_confidence_level, check_count
from .._study.splitter import TreatmentKFold
from .._study.study import Study, read_sample
from .._study.target import read_target
from .._workers import Workers
from .._wrappers.copies import check_refittable
from .._wrappers.splits import Splits, leaks, split_rows
from .policy_value import PolicyValue, policy_value


def cross_val_value(
    estimator: Any,
    X: Any,
    A: ArrayLike,
    Y: ArrayLike | None = None,
    *,
    propensity: ArrayLike | None = None,
    event: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    cv: Any = 5,
    confidence_level: float = 0.95,
    n_jobs: int | None = None,
    random_state: RandomState = None,
) -> PolicyValue:
    """Estimate what a learnt rule is worth for new people, and whether it beats one arm.

    Each person is given the recommendation of a rule fitted without them. The standard
    errors allow for the folds' sharing of training rows.

    Parameters
    ----------
    estimator : rule, Pipeline or GridSearchCV
        All of it is cloned and fitted in each fold: preprocessing, tuning and rewards.
    X, A, Y, propensity, event, sample_weight, groups
        The study, as for ``fit``.
    cv : int, splitter or iterable of splits, default=5
        A number means :class:`TreatmentKFold`. Every row must be held out exactly once.
    confidence_level : float, default=0.95
        The level of the intervals.
    n_jobs : int, optional
        The number of folds to fit at once.
    random_state : int or generator, optional
        Seeds the folds; ``None`` is seed 0.

    Examples
    --------
    >>> from sklearn_otr import SmoothOTRClassifier, cross_val_value, datasets
    >>> study = datasets.make_paper_setting(1, random_state=0)
    >>> result = cross_val_value(SmoothOTRClassifier(), study.X, study.A, study.Y)
    >>> result.gain_over_treat_all.low > 0 and result.gain_over_treat_none.low > 0
    True
    """
    level = check_confidence_level(confidence_level)
    target = read_target(X, A, Y, propensity, event, sample_weight, groups)
    study = study_for(unwrap(estimator).core, read_sample(X, target))
    held_out = hold_out(estimator, study, cv, as_seed(random_state), Workers(n_jobs))
    issue(held_out.cautions)
    return held_out.at_level(level)


@dataclass(frozen=True)
class HeldOut:
    """Each person's recommendation and payoffs, from models that never saw them."""

    payoffs: Payoffs
    arms: Indices  # (n,)
    sampling: Sampling
    shared_variance: float
    cautions: tuple[Warning, ...]

    def at_level(self, level: float) -> PolicyValue:
        return policy_value(self.payoffs, self.arms, self.sampling, level, self.shared_variance)


def hold_out(estimator: Any, study: Study, cv: Any, seed: int, workers: Workers) -> HeldOut:
    check_refittable(estimator, "A held-out value refits the whole estimator in each fold")
    splits = _splits(cv, study, seed)
    folds = workers.run(_fit_fold, [(estimator, study, *split, seed) for split in splits], id)
    baseline, benefit = np.zeros(len(study)), np.zeros(study.arms.T.shape)
    arms = np.zeros(len(study), np.intp)
    for (_, test), (payoffs, decisions, _) in zip(splits, folds, strict=True):
        baseline[test], benefit[test] = payoffs.baseline, payoffs.benefit
        arms[test] = decisions[test]
    by_fold = np.array([decisions for _, decisions, _ in folds])
    return HeldOut(
        Payoffs(baseline, benefit, folds[0][0].sign),
        arms,
        study.sampling,
        _shared_variance(by_fold, benefit[:, 1], study.sampling),
        first_of_each_kind(caution for *_, cautions in folds for caution in cautions),
    )


def _splits(cv: Any, study: Study, seed: int) -> Splits:
    """Return the folds, having checked that they are honest."""
    if cv is None or isinstance(cv, Integral | float | str):
        cv = TreatmentKFold(check_count("cv", cv, 2), random_state=seed)
    rows, groups = np.arange(len(study)), study.sampling.cluster
    splits = split_rows(cv, study.covariates.table, study.target, groups, study.kept)
    if not np.array_equal(np.sort(np.concatenate([test for _, test in splits])), rows):
        raise ValueError("cv must hold out every row exactly once. Use TreatmentKFold.")
    if leaks(splits, rows if groups is None else groups):
        raise ValueError(
            "cv puts a row or a cluster of groups in both the training and the test rows of a "
            "fold. Use TreatmentKFold, which keeps clusters whole."
        )
    return [(train, test) for train, test in splits if len(test)]


def _fit_fold(
    estimator: Any, study: Study, train: Indices, test: Indices, seed: int
) -> tuple[Payoffs, Indices, tuple[Warning, ...]]:
    """Return the test rows' payoffs, and the fold's decision for every row."""
    try:
        fitted = fit_copy(estimator, study.subset(train), seed)
    except ValueError as error:
        error.add_note(
            f"This arose in a cross-validation fold, on {len(train)} of the rows. If the whole "
            "study fits, use more folds, or skip them with BootstrapOTR(cv=None)."
        )
        raise
    found = fitted.layers
    seen = replace(study, covariates=found.transform(study.covariates))
    _, rewards, payoffs = assess(found.core, seen.subset(test))
    return payoffs, recommend(found.core, seen.covariates), fitted.cautions + rewards.cautions


def _shared_variance(decisions: Indices, contrast: Floats, sampling: Sampling) -> float:
    """Bound the covariance between folds, which the usual standard error leaves out.

    A fold's noise enters the other folds' rules. Two rules differ by one fold of training
    rows, so their disagreement measures how much (Efron and Stein). It is nil for a stable
    rule, and at most that of a coin toss.
    """
    gains = sampling.weight * contrast
    disagreement = sampling.unit_totals(decisions * gains).var(axis=0, ddof=1)
    coin_toss = sampling.unit_totals(np.abs(gains)) ** 2 / 4
    return float(np.minimum((len(decisions) - 1) * disagreement, coin_toss).sum())
