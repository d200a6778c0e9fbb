"""The value of a way of learning rules, from rows held out of each fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Floats, Indices, Labels
from .._numerics.seeds import RandomState, as_seed
from .._rewards.payoffs import Payoffs
from .._rules.base import assess, policy_of, study_for
from .._rules.wrapped import fit_copy, unwrap
from .._solver.budget import Budget
from .._study.parameters import check_confidence_level
from .._study.study import Study, read_sample
from .._study.target import read_target
from .._warnings import issue
from .._workers import Workers
from .._wrappers.splits import Splits
from .folds import HeldOut, Instability, Plan, back_in_order
from .policy_value import PolicyValue, policy_value
from .regimes import find_regime, hold_out_regime


def cross_val_value(
    estimator: Any,
    X: Any,
    A: ArrayLike,
    Y: ArrayLike | None = None,
    *,
    propensity: Any = None,
    event: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    cv: Any = 5,
    confidence_level: float = 0.95,
    n_jobs: int | None = None,
    random_state: RandomState = None,
    n_repeats: int | str = "auto",
    verbose: int = 0,
) -> PolicyValue:
    """Estimate what a learnt rule is worth for new people, and whether it beats one arm.

    Each person is given the recommendation of a rule fitted without them. The standard
    errors allow for the folds' sharing of training rows.

    Parameters
    ----------
    estimator : rule, regime, Pipeline or GridSearchCV
        All of it is cloned and fitted in each fold: preprocessing, tuning and rewards. A regime
        is compared with every fixed sequence of arms.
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
    n_repeats : int or "auto", default="auto"
        How many times the folds are drawn; the results are averaged. ``"auto"`` repeats a
        number of folds up to 25 times, where they disagree and the study is small. It does
        not repeat a splitter, a search, an ensemble or ``l1_penalty="auto"``.
    verbose : int, default=0
        If positive, show progress and the time left.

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
    plan = Plan(cv, n_repeats, as_seed(random_state), Workers(n_jobs), bool(verbose))
    sample = read_sample(X, target)
    if (regime := find_regime(estimator)) is None:
        held_out = hold_out(estimator, study_for(unwrap(estimator).core, sample), plan)
    else:
        held_out = hold_out_regime(estimator, regime, sample, plan)
    issue(held_out.warnings)
    return held_out.at_level(level)


def hold_out(estimator: Any, study: Study, plan: Plan) -> HeldOut:
    return plan.run(estimator, study, _fit_fold, _join)


class _Fold(NamedTuple):
    payoffs: Payoffs  # of the test rows
    tested: Floats  # their policy
    policy: Floats  # for all rows, to show how far the folds disagree
    budget: Budget
    warnings: tuple[Warning, ...]


@dataclass(frozen=True)
class _Round:
    """Each person's policy and payoffs, from models that never saw them."""

    payoffs: Payoffs
    policy: Floats
    classes: Labels
    budget: Budget
    instability: Instability
    warnings: tuple[Warning, ...]

    def at_level(self, level: float) -> PolicyValue:
        extra = self.instability.shared
        return policy_value(self.payoffs, self.policy, self.classes, self.budget, level, extra)


def _fit_fold(estimator: Any, study: Study, train: Indices, test: Indices, seed: int) -> _Fold:
    fitted = fit_copy(estimator, study.subset(train), seed)
    rule = fitted.layers.core
    if not np.array_equal(rule.classes_, study.classes):
        raise ValueError(
            "A fold's rule has other arms, or another control, than the study. Do not search over "
            "control, and use cv=TreatmentKFold() so that every fold holds every arm."
        )
    seen = replace(study, covariates=fitted.layers.transform(study.covariates))
    tested, rewards, payoffs = assess(rule, seen.subset(test))
    policy, budget = policy_of(rule, seen), rule.record_.goal.budget(study.classes)
    # A budget must be met on the rows that are valued.
    own = policy_of(rule, tested) if budget.is_set else policy[test]
    return _Fold(payoffs, own, policy, budget, fitted.warnings + rewards.warnings)


def _join(study: Study, folds: Sequence[_Fold], splits: Splits) -> _Round:
    order = back_in_order(splits)
    payoffs = Payoffs.gather([fold.payoffs for fold in folds], order, study.sampling)
    by_fold = np.array([np.einsum("ia,ia->i", fold.policy, payoffs.benefit) for fold in folds])
    instability = Instability.of(by_fold, np.ptp(payoffs.benefit.T.copy(), axis=0), study.sampling)
    policy = np.concatenate([fold.tested for fold in folds])[order]
    warnings = (*(each for fold in folds for each in fold.warnings), *payoffs.variance.warnings())
    return _Round(payoffs, policy, study.classes, folds[0].budget, instability, warnings)
