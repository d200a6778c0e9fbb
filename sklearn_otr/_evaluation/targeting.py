"""Whom to treat first: the gain from following a ranking, for each share treated."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Floats, Indices, Labels
from .._numerics.choice import with_control
from .._numerics.process import same_warning_filters
from .._numerics.seeds import RandomState, as_seed
from .._rewards.estimators import IPW
from .._rewards.preferences import ByArm, Goal
from .._rules.base import priorities, study_for
from .._rules.wrapped import find_rule, fit_copy, unwrap
from .._study.arms import arm_codes, arm_names, order_arms
from .._study.parameters import check_confidence_level
from .._study.schema import preview
from .._study.study import Study, read_sample
from .._study.target import read_target
from .._study.vectors import as_array, as_numbers, check_same_index, check_same_length, read_labels
from .._summary.numbers import net_of_cost, outcome_name
from .._warnings import first_of_each_kind, issue
from .._workers import Workers
from .curve import TargetingCurve, trace_curve
from .folds import Plan, noting_fold
from .rewards import fit_evaluation_rewards, setting


def targeting_curve(
    priority: Any,
    X: Any,
    A: ArrayLike,
    Y: ArrayLike | None = None,
    *,
    propensity: Any = None,
    event: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    rewards: str | IPW = "aipw",
    control: Hashable = None,
    greater_is_better: bool | None = None,
    treatment_cost: float | ByArm | None = None,
    confidence_level: float = 0.95,
    random_state: RandomState = None,
) -> TargetingCurve:
    """Estimate the gain from treating people in order of priority, for each share treated.

    The rows must hold two arms, and must not be those that the priorities were learnt from. With
    one data set for both jobs, use :func:`cross_val_targeting`.

    Parameters
    ----------
    priority : fitted rule or array-like of shape (n,)
        A rule, or any model's scores; the highest is treated first. A linear rule that gives
        everybody one arm still ranks by its regression of the benefit. A rule with more arms
        ranks by the difference of its scores for the two in ``A``.
    X, A, Y, propensity, event, sample_weight, groups
        The study, as for ``fit``.
    rewards, control, greater_is_better, treatment_cost, confidence_level, random_state
        As for :func:`evaluate_policy`. Text labels need a ``control``.

    Examples
    --------
    >>> from sklearn_otr import datasets, targeting_curve
    >>> study = datasets.make_paper_setting(1, random_state=0)
    >>> curve = targeting_curve(study.effect(study.X), study.X, study.A, study.Y)
    >>> curve.autoc.low > 0 and curve.at(0.2).low > 0
    True
    """
    level, seed = check_confidence_level(confidence_level), as_seed(random_state)
    sample = read_sample(X, read_target(X, A, Y, propensity, event, sample_weight, groups))
    classes = _two_arms(sample.target, setting(priority, "control", control, None))
    scores = _read_priority(priority, X, classes, len(sample.kept))
    cost = setting(priority, "treatment_cost", treatment_cost, 0.0)
    if treatment_cost is None and (found := find_rule(priority)):
        # The rule may know more arms than these rows hold.
        record = found.core.record_
        costs = record.goal.costs(record.classes)[arm_codes("A", classes, record.classes)]
        cost = dict(zip(classes.tolist(), costs.tolist(), strict=True))
    evaluation = fit_evaluation_rewards(
        priority, sample, rewards, classes.tolist()[0], greater_is_better, cost, seed
    )
    issue(evaluation.warnings)
    measure = _measure(evaluation.goal, classes, getattr(rewards, "horizon", None))
    blocks = [(None, scores if sample.kept.all() else scores[sample.kept])]
    return trace_curve(evaluation.payoffs, blocks, arm_names(classes), measure, level)


def cross_val_targeting(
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
) -> TargetingCurve:
    """Estimate a rule's targeting curve from one data set with two arms.

    Each fold but the first is ranked by a copy fitted to the folds before it. Unlike ordinary
    cross-validation, that keeps the standard errors right where there is nothing to find. The
    copies see fewer rows than a final fit, so the curve tends to understate it.

    Parameters
    ----------
    estimator : rule, Pipeline or GridSearchCV
        It supplies the rewards, the control, the direction and the cost.
    X, A, Y, propensity, event, sample_weight, groups
        The study, as for ``fit``.
    cv, confidence_level, n_jobs, random_state
        As for :func:`cross_val_value`.

    Examples
    --------
    >>> from sklearn_otr import AdaptiveOTRClassifier, cross_val_targeting, datasets
    >>> study = datasets.make_paper_setting(1, random_state=0)
    >>> cross_val_targeting(AdaptiveOTRClassifier(), study.X, study.A, study.Y).qini.low > 0
    True
    """
    level, seed = check_confidence_level(confidence_level), as_seed(random_state)
    sample = read_sample(X, read_target(X, A, Y, propensity, event, sample_weight, groups))
    rule, plan = unwrap(estimator).core, Plan(cv, 1, seed, Workers(n_jobs))
    _two_arms(sample.target, rule.control)
    study = study_for(rule, sample)
    plan.check(estimator)
    tests = [test for _, test in plan.splits(study)]
    with same_warning_filters():
        # Its rewards are cross-fitted, and less noisy than those of the early folds' fits.
        whole = fit_copy(estimator, study, seed, keep_training=True)
    assert whole.training is not None
    jobs = [
        (estimator, study, np.sort(np.concatenate(tests[:at])), tests[at], seed)
        for at in range(1, len(tests))
    ]
    blocks = plan.workers.run(_rank_fold, jobs, lambda _: None)
    task, horizon = whole.training.task, whole.layers.core.record_.nuisances.censoring.horizon
    issue(first_of_each_kind([*whole.warnings, *task.payoffs.variance.warnings()]))
    measure = _measure(task.goal, study.classes, horizon)
    return trace_curve(task.payoffs, blocks, arm_names(study.classes), measure, level)


def _rank_fold(
    estimator: Any, study: Study, train: Indices, test: Indices, seed: int
) -> tuple[Indices, Floats]:
    with noting_fold(len(train)):
        fitted = fit_copy(estimator, study.subset(train), seed)
    return test, _read_priority(
        fitted.estimator, study.covariates.take(test), study.classes, len(test)
    )


def _two_arms(target: Labels, control: Hashable) -> Labels:
    classes = order_arms(target, control, lambda _: "a targeting curve")
    if len(classes) > 2:
        raise ValueError(
            f"A targeting curve compares two arms, but A has {preview(classes.tolist())}. Pass the "
            "rows of the control and one other arm."
        )
    return classes


def _read_priority(priority: Any, X: Any, classes: Labels, n_rows: int) -> Floats:
    if found := find_rule(priority):
        scores = with_control(priorities(found.core, found.transform(X)))
        control, treated = arm_codes("A", classes, found.core.classes_)
        return scores[treated] - scores[control]
    if hasattr(priority, "fit") or callable(priority):
        raise ValueError(
            f"priority is a {type(priority).__name__}, not a rule for one decision. Pass its "
            "scores for the rows of X, such as model.effect(X), the highest to be treated first."
        )
    array = as_array(priority)
    values = read_labels("priority", array[:, 0] if array.shape[1:] == (1,) else array)
    check_same_length({"X": n_rows, "priority": len(values)})
    check_same_index({"X": X, "priority": priority})
    return as_numbers("priority", values)


def _measure(goal: Goal, classes: Labels, horizon: float | None) -> str:
    change = "rise" if goal.sign > 0 else "fall"
    cost = net_of_cost(goal.costs(classes), arm_names(classes))
    return f"{change} in the {outcome_name(horizon)}{cost}"
