"""A paragraph of methods that is true of one fit."""

import platform
import sys
from collections.abc import Iterator
from importlib.metadata import version
from numbers import Integral
from typing import Any

import numpy as np

from .._inference.bootstrap import BootstrapOTR
from .._inference.conclusions import Conclusions
from .._numerics.seeds import as_seed
from .._rewards.estimators import AIPW, rewards_object
from .._rules.comparators.nonsmooth import NonsmoothOTRClassifier
from .._rules.comparators.qlearning import QLearningOTRClassifier
from .._rules.comparators.surrogate import HingeOTRClassifier, LogisticOTRClassifier
from .._rules.comparators.weighted import WeightedOTRClassifier
from .._rules.core.base import BaseRule
from .._rules.core.wrapped import unwrap
from .._rules.linear.adaptive import AdaptiveOTRClassifier
from .._rules.linear.smooth import SmoothOTRClassifier
from .._rules.tree.classifier import TreeOTRClassifier
from .._study.arms import arm_names
from .._study.study import Study
from .._summary.numbers import listed, net_of_cost, number
from .._wrappers.layers import flattened, is_search, parts, peel

_RULES = {
    AdaptiveOTRClassifier: (
        "linear, and was chosen among one arm for everybody, a shrunken regression of the "
        "benefit, a threshold on one column and the smoothed estimator of Wu and Wang (2021)"
    ),
    SmoothOTRClassifier: "the linear one with the highest smoothed value (Wu and Wang 2021)",
    NonsmoothOTRClassifier: "the linear one with the highest estimated value (Zhang et al. 2012)",
    QLearningOTRClassifier: "linear, and was fitted by least squares",
    HingeOTRClassifier: "linear, and was fitted by weighted classification with a hinge loss",
    LogisticOTRClassifier: "linear, and was fitted by weighted logistic regression",
}


def methods_of(result: BootstrapOTR, study: Study) -> str:
    rule = unwrap(result).core
    sentences = [_design(study), *_rewards(rule, study), *_rule(result, rule), *_evaluation(result)]
    return " ".join(sentences)


def versions_of(result: BootstrapOTR) -> str:
    own = sys.modules[__name__.partition(".")[0]].__version__
    others = [f"{name} {version(name)}" for name in ("scikit-learn", "numpy", "scipy")]
    seeds = as_seed(result.random_state), as_seed(unwrap(result).core.random_state)
    return (
        f"Made with sklearn_otr {own}, {listed([*others, f'Python {platform.python_version()}'])}. "
        f"The seed was {seeds[0]} for the folds and replicates, and {seeds[1]} for the rule."
    )


def _model(model: Any) -> str:
    return type(peel(model).core).__name__


def _design(study: Study) -> str:
    text = f"The analysis has {len(study):,} people in {len(study.classes)} arms"
    if study.sampling.cluster is not None:
        text += (
            f", and {study.sampling.n_units:,} clusters, which standard errors and folds keep whole"
        )
    return text + "." + " Estimates use the sampling weights." * bool(np.ptp(study.sampling.weight))


def _rewards(rule: BaseRule[Any], study: Study) -> Iterator[str]:
    kind = rewards_object(rule.rewards)
    folds = f"cross-fitted in {kind.cv} folds"
    if kind.propensity_model is not None:
        yield (
            f"The chance of each arm was estimated by {_model(kind.propensity_model)}, {folds}, "
            "so the results assume no unmeasured confounding."
        )
    elif study.propensity is not None:
        yield "The chance of each arm was taken as known."
    else:
        yield "The arms were taken to be randomised, with chances equal to their observed shares."
    if isinstance(kind, AIPW):
        model = "ridge regression, leaving out each person's own " + (
            "row" if study.sampling.cluster is None else "cluster"
        )
        if kind.outcome_model is not None:
            model = f"{_model(kind.outcome_model)}, {folds}"
        yield (
            "Outcomes under each arm were estimated by augmented inverse probability weighting, "
            f"adjusted for {_columns(rule.record_.schema.n_features)} by {model}."
        )
    else:
        yield "Outcomes under each arm were estimated by inverse probability weighting."
    if kind.horizon is not None:
        model = "each arm's Kaplan-Meier curve, which assumes that it is unrelated to prognosis"
        if kind.censoring_model is not None:
            model = f"{_model(kind.censoring_model)}, {folds}"
        yield f"The outcome is the {rule.record_.measure}. Censoring was weighted for by {model}."
    elif np.isnan(study.outcome).any():
        model = (
            "penalised logistic regression"
            if isinstance(kind.missing_model, str)
            else _model(kind.missing_model)
        )
        yield (
            f"Missing outcomes were taken to be missing at random, and weighted for by {model} in "
            "each arm."
        )


def _columns(count: int) -> str:
    return f"{count:,} baseline column{'s' * (count > 1)}"


def _rule(result: BootstrapOTR, rule: BaseRule[Any]) -> Iterator[str]:
    record = rule.record_
    if isinstance(rule, TreeOTRClassifier):
        kind = f"the best tree of depth at most {rule.max_depth} over the binned columns"
        kind += f", with a penalty of {number(rule.penalty_, 2)} for each split" * bool(
            rule.penalty_
        )
    elif isinstance(rule, WeightedOTRClassifier):
        kind = f"fitted by weighted classification with {_model(rule.classifier)}"
    else:
        kind = next(
            (text for each, text in _RULES.items() if isinstance(rule, each)), type(rule).__name__
        )
        kind += ", with a lasso penalty" * bool(getattr(rule, "l1_penalty_", 0))
        kind += ", moved so as to treat fewer people" * bool(
            getattr(rule, "avoid_overtreatment", 0)
        )
    yield f"The rule is {kind}."
    own = [result.record_.names[at] for at in record.own_positions]
    yield f"It could use {listed(own) if len(own) <= 12 else _columns(len(own))}."
    if steps := flattened(unwrap(result).transformers):
        yield f"The columns first went through {listed([type(step).__name__ for step in steps])}."
    if any(map(is_search, parts(result.estimator_))):
        yield "Parameters were tuned by cross-validation."
    arms, budget = arm_names(record.classes), record.goal.budget(record.classes)
    if cost := net_of_cost(record.goal.costs(record.classes), arms):
        yield f"The rule's value is{cost.removeprefix(',')}; the arms' effects are not."
    if budget.is_set:
        prices = listed(
            [f"{number(price)} for {arm}" for arm, price in zip(arms, budget.prices, strict=True)]
        )
        yield f"It may spend {number(budget.limit)} a person, at prices of {prices}."


def _evaluation(result: BootstrapOTR) -> Iterator[str]:
    if result.held_out_ is None:
        yield "No rows were held out, so the verdict rests on the training rows."
    else:
        folds = f"{result.cv}-fold " * isinstance(result.cv, Integral) + "cross-validation"
        repeats = f", averaged over {result.n_repeats_} draws of the folds" * (
            result.n_repeats_ > 1
        )
        yield (
            f"The whole fit was repeated in {folds}{repeats}. The verdict is to personalise only "
            "if the held-out gain over each alternative that ignores the columns has a 95% "
            "interval above zero."
        )
    record = result.record_
    if isinstance(record, Conclusions) and result.identified_ and not record.is_smoothed_instead:
        yield (
            f"Intervals for coefficients are {record.interval.kind} ones, from "
            f"{len(record.terms.samples):,} replicates of the weighted bootstrap."
        )
    yield (
        "Other intervals use robust standard errors. Interactions are tested by score tests, "
        "with Holm's correction."
    )
