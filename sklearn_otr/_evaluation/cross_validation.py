"""The value of a way of learning rules, from rows held out of each fit."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.model_selection import check_cv
from sklearn.utils.parallel import Parallel, delayed

from .._cautions import first_of_each_kind, issue, withheld
from .._numerics.arrays import Bools, Floats, Indices, Labels
from .._numerics.sampling import Sampling
from .._numerics.seeds import RandomState
from .._rewards.goal import Payoffs
from .._rules.wrappers import unwrap
from .._study.arms import order_arms
from .._study.covariates import as_table, take_rows
from .._study.parameters import check_confidence_level, check_count
from .._study.target import counted_rows, optional_field, read_target
from .policy_value import PolicyValue, policy_value
from .splitter import TreatmentKFold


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
    held_out = hold_out(estimator, X, target, cv, random_state, n_jobs)
    issue(held_out.cautions)
    return held_out.at_level(level)


@dataclass(frozen=True)
class HeldOut:
    """Each person's recommendation and payoffs, from models that never saw them."""

    payoffs: Payoffs
    treat: Bools  # (n,)
    sampling: Sampling
    shared_variance: float
    cautions: tuple[Warning, ...]

    def at_level(self, level: float) -> PolicyValue:
        return policy_value(self.payoffs, self.treat, self.sampling, level, self.shared_variance)


def hold_out(
    estimator: Any,
    X: Any,
    target: Labels,
    cv: Any,
    random_state: RandomState,
    n_jobs: int | None,
    prefer: str | None = None,
) -> HeldOut:
    # A third arm is a fault of the whole study, so it should not be blamed on a fold.
    order_arms(target, unwrap(estimator).rule.control)
    table = as_table(X)
    splits = _splits(cv, table, target, random_state)
    folds = Parallel(n_jobs, prefer=prefer)(
        delayed(_fit_fold)(estimator, table, target, *split) for split in splits
    )
    kept, sampling = counted_rows(target)
    untreated, contrast = np.zeros((2, len(target)))
    treat = np.zeros(len(target), dtype=bool)
    for (_, test), (payoffs, decisions, _) in zip(splits, folds, strict=True):
        untreated[test], contrast[test] = payoffs.untreated, payoffs.contrast
        treat[test] = decisions[test]
    by_fold = np.array([decisions[kept] for _, decisions, _ in folds])
    return HeldOut(
        Payoffs(untreated[kept], contrast[kept], folds[0][0].sign),
        treat[kept],
        sampling,
        _shared_variance(by_fold, contrast[kept], sampling),
        first_of_each_kind(caution for *_, cautions in folds for caution in cautions),
    )


def _splits(
    cv: Any, table: Any, target: Labels, random_state: RandomState
) -> list[tuple[Indices, Indices]]:
    """Return the folds without the rows of zero weight, having checked that they are honest."""
    groups, kept = optional_field(target, "groups"), counted_rows(target)[0]
    if cv is None or isinstance(cv, Integral | float | str):
        cv = TreatmentKFold(check_count("cv", cv, 2), random_state=random_state)
    y = target if isinstance(cv, TreatmentKFold) else target["A"]
    rows = np.arange(len(target))
    splits = [
        (rows[train][kept[train]], rows[test][kept[test]])
        for train, test in check_cv(cv).split(table, y, groups)
    ]
    if not np.array_equal(np.sort(np.concatenate([test for _, test in splits])), rows[kept]):
        raise ValueError("cv must hold out every row exactly once. Use TreatmentKFold.")
    unit = rows if groups is None else groups
    if any(np.isin(unit[test], unit[train]).any() for train, test in splits):
        raise ValueError(
            "cv puts a row or a cluster of groups in both the training and the test rows of a "
            "fold. Use TreatmentKFold, which keeps clusters whole."
        )
    return [(train, test) for train, test in splits if len(test)]


def _fit_fold(
    estimator: Any, table: Any, target: Labels, train: Indices, test: Indices
) -> tuple[Payoffs, Bools, tuple[Warning, ...]]:
    """Return the test rows' payoffs, and the fold's decision for every row."""
    try:
        with withheld():
            found = unwrap(clone(estimator).fit(take_rows(table, train), target[train]))
    except ValueError as error:
        error.add_note(
            f"This arose in a cross-validation fold, on {len(train)} of the rows. If the whole "
            "study fits, use more folds, or skip them with BootstrapOTR(cv=None)."
        )
        raise
    covariates = as_table(found.transform(table))
    decisions = found.rule.decision_function(covariates) > 0
    _, payoffs, cautions = found.rule._payoffs(take_rows(covariates, test), target[test])
    return payoffs, decisions, found.rule.warnings_ + cautions


def _shared_variance(decisions: Bools, contrast: Floats, sampling: Sampling) -> float:
    """Bound the covariance between folds, which the usual standard error leaves out.

    A fold's noise enters the other folds' rules. Two rules differ by one fold of training
    rows, so their disagreement measures how much (Efron and Stein). It is nil for a stable
    rule, and at most that of a coin toss.
    """
    gains = sampling.weight * contrast
    disagreement = sampling.unit_totals(decisions * gains).var(axis=0, ddof=1)
    coin_toss = sampling.unit_totals(np.abs(gains)) ** 2 / 4
    return float(np.minimum((len(decisions) - 1) * disagreement, coin_toss).sum())
