"""What every treatment rule does: read the study, estimate rewards, predict and score."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from ..._constraints.knapsack import Budget, Knapsack, allocate_within
from ..._numerics.arrays import Floats, Indices, Labels
from ..._numerics.choice import choose_arms, indicators, linear_scores, with_control
from ..._numerics.policy import Policy
from ..._numerics.process import same_warning_filters
from ..._numerics.sampling import Sampling
from ..._numerics.seeds import RandomState, as_seed
from ..._rewards.estimators import IPW, Rewards, estimate_rewards
from ..._rewards.payoffs import Payoffs
from ..._rewards.preferences import ByArm, Goal
from ..._study.arms import check_every_arm, order_arms
from ..._study.covariates import Covariates, read_covariates
from ..._study.interface import StudyEstimator, set_columns
from ..._study.study import Sample, Study, read_sample, with_arms
from ..._study.target import read_target
from ..._summary.layout import Summary
from ..._summary.rule import summarise_rule
from ..._warnings import issue, withheld
from ..._wrappers.recoding import with_original_labels
from .description import describe
from .record import RuleRecord, Spending
from .task import Task, Training

Fit = TypeVar("Fit")


@dataclass(frozen=True)
class Scores:
    """A rule's scores for some rows, with all else that decides their arms."""

    over_control: Floats  # (arms - 1, n)
    classes: Labels
    budget: Budget
    spending: Spending | None

    def row_by_row(self) -> Policy:
        """Return the arms of ``predict``, with the fit's lottery for those who tie at a budget."""
        scores, prices = self.over_control, self.budget.prices
        chances = indicators(choose_arms(scores), len(prices))
        if self.spending and self.spending.chance:
            drawn = choose_arms(scores - self.spending.shift * (prices[1:] - prices[0])[:, None])
            chances += self.spending.chance * (indicators(drawn, len(prices)) - chances)
        return Policy(chances)

    def allocated(self, rows: Indices | slice, weight: Floats) -> Policy:
        """Return the chances of ``allocate`` among some rows; ``weight`` covers all."""
        scores, weight = self.over_control[:, rows], weight[rows]
        if self.spending is None or not weight.any():
            return Policy.of(choose_arms(scores), len(self.budget.prices))
        knapsack = Knapsack.of(with_control(scores), self.budget.prices)
        return knapsack.policy(self.budget.limit, self.spending.floor, weight / weight.sum())


class BaseRule(StudyEstimator, ABC, Generic[Fit]):
    """A subclass supplies ``_learn``, ``_publish`` and ``_scores``."""

    record_: RuleRecord
    classes_: Labels
    value_: float
    share_treated_: float
    shares_: dict[Hashable, float]
    spend_: float
    shadow_price_: float
    warnings_: tuple[Warning, ...]

    def __init__(
        self,
        *,
        rule_features: Sequence[str | int] | None = None,
        rewards: str | IPW = "aipw",
        control: Hashable = None,
        greater_is_better: bool = True,
        treatment_cost: float | ByArm = 0.0,
        budget: float | None = None,
        prices: ByArm | None = None,
        random_state: RandomState = None,
    ) -> None:
        self.rule_features = rule_features
        self.rewards = rewards
        self.control = control
        self.greater_is_better = greater_is_better
        self.treatment_cost = treatment_cost
        self.budget = budget
        self.prices = prices
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        A: ArrayLike,
        Y: ArrayLike | None = None,
        *,
        propensity: Any = None,
        event: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Learn who should get which arm.

        Parameters
        ----------
        X : array-like or data frame of shape (n, n_features)
            Covariates measured before treatment: numbers, text or categories, with any gaps.
        A : array-like of shape (n,)
            The arm received, or a whole target from :func:`make_target`.
        Y, propensity, event, sample_weight, groups
            As for :func:`make_target`.
        """
        target = read_target(X, A, Y, propensity, event, sample_weight, groups)
        with same_warning_filters():
            train(self, read_sample(X, as_labelled(self, target), Y))
        issue(self.warnings_)
        return self

    def decision_function(self, X: Any) -> Floats:
        """Return a score per row of ``X``; positive means the treated arm.

        With more than two arms it is ``(n, arms)``, zero for the control, and the largest wins.
        """
        scores = rule_scores(self, X)
        return scores[0] if len(scores) == 1 else with_control(scores).T

    def predict(self, X: Any) -> Labels:
        """Return the recommended arm for each row of ``X``, in the labels of ``A``."""
        arms = recommend(self, X)
        return self.classes_[arms]

    def allocate(self, X: Any, random_state: RandomState = None) -> Labels:
        """Return arms for the rows of ``X`` whose mean price never exceeds ``budget``.

        ``predict`` decides row by row, so it meets a budget only on average. Here those who gain
        most for the price come first, ties are settled by a lottery seeded by ``random_state``,
        and what is left goes to cheaper arms that help. Nobody is treated just to use it up.
        """
        scores, record = rule_scores(self, X), self.record_
        if record.spending is None:
            return self.classes_[choose_arms(scores)]
        lots = np.random.default_rng(as_seed(random_state)).permutation(scores.shape[1])
        budget = record.goal.budget(record.classes)
        return self.classes_[
            allocate_within(with_control(scores), budget, record.spending.floor, lots)
        ]

    def score(
        self,
        X: Any,
        A: ArrayLike,
        Y: ArrayLike | None = None,
        *,
        propensity: Any = None,
        event: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> float:
        """Estimate the mean outcome of these people if they followed the rule.

        The value is net of ``treatment_cost`` and uses the nuisance models of ``fit``. It
        is negated when ``greater_is_better=False``, so a higher score is always better.
        The arguments are those of :meth:`fit`.
        """
        target = read_target(X, A, Y, propensity, event, sample_weight, groups)
        study, rewards, payoffs = assess(self, read_sample(X, as_labelled(self, target)))
        check_every_arm(study.arm, study.classes)
        issue(rewards.warnings)
        policy = scores_for(self, study.covariates).row_by_row()
        return payoffs.sign * study.sampling.mean(payoffs.following(policy))

    def summary(self, feature_names: Sequence[str] | None = None, details: bool = False) -> Summary:
        """Describe the rule in words and in a table, without intervals.

        Parameters
        ----------
        feature_names : sequence of str, optional
            Names for the columns, if the rule saw none: inside a ``Pipeline``, pass
            ``pipeline[:-1].get_feature_names_out()``.
        details : bool, default=False
            Also show a linear rule for which the training rows give no evidence.
        """
        check_is_fitted(self)
        return summarise_rule(describe(type(self).__name__, self.record_, feature_names), details)

    def _check_parameters(self) -> None:
        """Refuse the subclass's own bad parameters before any work is done."""

    def _check_study(self, study: Study, own: Study) -> int | None:
        """Refuse what does not suit the data before any model is fitted; return the anchor."""
        return None

    def _one_sided_option(self, labels: list[Hashable]) -> str | None:
        return goal_of(self).one_sided_option(labels)

    @abstractmethod
    def _learn(self, task: Task) -> Training[Fit]: ...

    @abstractmethod
    def _publish(self, training: Training[Fit]) -> None:
        """Set the subclass's public attributes. This must not fail."""

    @abstractmethod
    def _scores(self, covariates: Covariates) -> Floats:
        """Return ``(arms - 1, n)`` from the rule's own columns: each arm over the control."""


def goal_of(rule: BaseRule[Any]) -> Goal:
    return Goal.of(rule.greater_is_better, rule.treatment_cost, rule.budget, rule.prices)


def as_labelled(rule: BaseRule[Any], target: Labels) -> Labels:
    """Give the arms back their labels, if scikit-learn has replaced them."""
    return with_original_labels(target, rule.control, goal_of(rule).names_arms)


def arms_for(rule: BaseRule[Any], target: Labels) -> Labels:
    """Return the arms in the order that the rule's parameters ask for."""
    rule._check_parameters()
    goal_of(rule)
    return order_arms(target, rule.control, rule._one_sided_option)


def study_for(rule: BaseRule[Any], sample: Sample) -> Study:
    return with_arms(sample, arms_for(rule, sample.target))


def train(rule: BaseRule[Fit], sample: Sample) -> Training[Fit]:
    """Fit a rule in place, without issuing its warnings."""
    study, goal, seed = study_for(rule, sample), goal_of(rule), as_seed(rule.random_state)
    schema = study.covariates.schema
    own = schema.positions("rule_features", rule.rule_features)
    encoding, narrow = study.covariates.encoded.encoding, study.narrowed(own)
    anchor = rule._check_study(study, narrow)
    goal.costs(study.classes)  # refuses unknown arms before any work is done
    budget = replace(goal.budget(study.classes), weight=study.population)
    nuisances, rewards = estimate_rewards(rule.rewards, study, seed)
    payoffs = rewards.payoffs(goal, study.classes)
    adjusts = bool(nuisances.outcome) or not nuisances.is_simple_trial
    adjusts_for_more = adjusts and narrow.covariates.schema.n_features < schema.n_features
    task = Task(narrow, rewards, payoffs, goal, seed, budget, anchor, adjusts_for_more)
    training = rule._learn(task if study.price is None else task.at_price(study.price))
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
        line=training.line,
        spending=training.spending,
        fingerprints=narrow.fingerprints,
        encoding=encoding,
        measure=rewards.measure,
        notes=rewards.notes,
        tree=training.tree,
    )
    # Nothing below can fail, so a fit that does leaves the rule as it was.
    rule.record_, rule.classes_, rule.value_ = record, record.classes, record.value
    rule.share_treated_, rule.warnings_ = float(record.shares[1:].sum()), record.warnings
    rule.shares_ = dict(zip(record.classes.tolist(), record.shares.tolist(), strict=True))
    rule.spend_ = budget.spend(record.shares)
    rule.shadow_price_ = record.spending.price if record.spending else 0.0
    set_columns(rule, schema)
    rule._publish(training)
    return training


def own_columns(rule: BaseRule[Any], X: Any) -> Covariates:
    check_is_fitted(rule)
    covariates, record = read_covariates(X), rule.record_
    own = record.schema.find(record.own, covariates.schema, type(rule).__name__)
    return covariates.select(own).coded_as(record.own_encoding)


def rule_scores(rule: BaseRule[Any], X: Any) -> Floats:
    """Return ``(arms - 1, n)``: the score of each arm over the control."""
    return rule._scores(own_columns(rule, X))


def own_scores(rule: BaseRule[Any], own: Covariates) -> Floats:
    return rule._scores(own)


def priorities(rule: BaseRule[Any], X: Any) -> Floats:
    """Return scores that rank people even if the rule gives them all one arm."""
    own, line = own_columns(rule, X), rule.record_.line
    if line is None or line.ranking is None:
        return rule._scores(own)
    return linear_scores(line.ranking[:, 1:], line.ranking[:, 0], own.numbers())


def recommend(rule: BaseRule[Any], X: Any) -> Indices:
    return choose_arms(rule_scores(rule, X))


def scores_for(rule: BaseRule[Any], X: Any) -> Scores:
    scores, record = rule_scores(rule, X), rule.record_
    return Scores(scores, record.classes, record.goal.budget(record.classes), record.spending)


def assess(rule: BaseRule[Any], sample: Sample) -> tuple[Study, Rewards, Payoffs]:
    """Apply the nuisance models of the fit to new rows."""
    check_is_fitted(rule)
    record = rule.record_
    study = with_arms(sample, record.classes)
    record.schema.check(study.covariates.schema, type(rule).__name__)
    study = replace(study, covariates=study.covariates.coded_as(record.encoding))
    rewards = record.nuisances.rewards(study)
    return study, rewards, rewards.payoffs(record.goal, record.classes)


def training_rows_warning(rule: BaseRule[Any], X: Any, study: Study) -> list[Warning]:
    """Warn if a curve is drawn on the rows of the fit; ``X`` is what the rule sees of ``study``."""
    with withheld():
        prints = replace(study, covariates=own_columns(rule, X)).fingerprints
    if not set(prints) <= set(rule.record_.fingerprints):
        return []
    message = (
        "These are the rows that the rule was fitted to, on which a curve shows a gain even when "
        "there is none. Pass new rows, or use cross_val_targeting."
    )
    return [UserWarning(message)]
