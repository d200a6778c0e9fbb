"""Fit any rule: order the arms, estimate the rewards, learn, and keep a record."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from ..._numerics.arrays import Floats, Labels
from ..._numerics.sampling import Sampling
from ..._numerics.seeds import as_seed
from ..._rewards.decision import Valuation, rewards_for
from ..._rewards.preferences import Goal
from ..._study.arms import order_arms
from ..._study.interface import set_columns
from ..._study.study import Sample, Study, with_arms
from ..._wrappers.recoding import with_original_labels
from .record import RuleRecord
from .task import Task, Training

if TYPE_CHECKING:
    from .base import BaseRule

Fit = TypeVar("Fit")


def goal_of(rule: "BaseRule[Any]") -> Goal:
    return Goal.of(rule.greater_is_better, rule.treatment_cost, rule.budget, rule.prices)


def as_labelled(rule: "BaseRule[Any]", target: Labels) -> Labels:
    """Give the arms back their labels, if scikit-learn has replaced them."""
    return with_original_labels(target, rule.control, goal_of(rule).names_arms)


def arms_for(rule: "BaseRule[Any]", target: Labels) -> Labels:
    """Return the arms in the order that the rule's parameters ask for."""
    rule._check_parameters()
    goal_of(rule)
    return order_arms(target, rule.control, rule._one_sided_option)


def study_for(rule: "BaseRule[Any]", sample: Sample) -> Study:
    return with_arms(sample, arms_for(rule, sample.target))


def train(
    rule: "BaseRule[Fit]",
    sample: Sample,
    price: float | None = None,
    population: Floats | None = None,
) -> Training[Fit]:
    """Fit a rule in place, without issuing its warnings.

    A regime passes a ``price`` to be charged in place of the budget, or else the weights of the
    ``population`` on which the budget must hold.
    """
    study, goal, seed = study_for(rule, sample), goal_of(rule), as_seed(rule.random_state)
    schema = study.covariates.schema
    own = schema.positions("rule_features", rule.rule_features)
    encoding, narrow = study.covariates.encoded.encoding, study.narrowed(own)
    anchor = rule._check_study(study, narrow)
    goal.costs(study.classes)  # refuses unknown arms before any work is done
    constraints = replace(goal.constraints(study.classes), weight=population)
    decision = rewards_for(
        Valuation(goal, study.classes, rule.rewards, seed, effort=rule._effort()), study
    )
    nuisances, rewards, payoffs = decision.nuisances, decision.rewards, decision.payoffs
    adjusts = bool(nuisances.outcome) or not nuisances.is_simple_trial
    adjusts_for_more = adjusts and narrow.covariates.schema.n_features < schema.n_features
    task = Task(narrow, decision, payoffs, seed, constraints, anchor, adjusts_for_more)
    training = rule._learn(task if price is None else task.at_price(price))
    shares = Sampling(task.population, None).shares(training.policy.chances)
    record = RuleRecord(
        schema=schema,
        own=own,
        classes=study.classes,
        goal=goal,
        nuisances=nuisances,
        n_rows=len(study),
        value=study.sampling.mean(payoffs.following(training.policy)),
        shares=shares,
        warnings=rewards.warnings + training.warnings,
        model=training.model,
        spending=training.spending,
        fingerprints=narrow.fingerprints,
        encoding=encoding,
        measure=rewards.measure.name,
        notes=rewards.notes,
    )
    # Nothing below can fail, so a fit that does leaves the rule as it was.
    rule.record_, rule.classes_, rule.value_ = record, record.classes, record.value
    rule.share_treated_, rule.warnings_ = float(record.shares[1:].sum()), record.warnings
    rule.shares_ = dict(zip(record.classes.tolist(), record.shares.tolist(), strict=True))
    rule.spend_ = constraints.spend(record.shares)
    rule.shadow_price_ = record.spending.price if record.spending else 0.0
    set_columns(rule, schema)
    rule._publish(training)
    return training
