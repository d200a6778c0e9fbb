"""What every treatment rule does: read the study, estimate rewards, predict and score."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._cautions import issue
from .._numerics.arrays import Bools, Floats, Labels
from .._numerics.seeds import RandomState, as_seed
from .._rewards.censoring import Observed
from .._rewards.estimators import IPW, Nuisances, estimate_rewards
from .._rewards.goal import Goal, Payoffs
from .._study.arms import check_both_arms, order_arms
from .._study.covariates import Schema, read_covariates
from .._study.study import Study, read_study
from .._study.target import read_target
from .interface import StudyEstimator

Fit = TypeVar("Fit")


@dataclass(frozen=True)
class Task:
    """All that a rule learns from."""

    study: Study
    payoffs: Payoffs
    observed: Observed
    goal: Goal
    seed: int


@dataclass(frozen=True)
class Learnt(Generic[Fit]):
    """What a rule learnt."""

    fit: Fit
    treat: Bools  # (n,), its recommendations for the training rows
    attributes: dict[str, Any]
    cautions: tuple[Warning, ...] = ()


class BaseRule(StudyEstimator, ABC, Generic[Fit]):
    """A subclass supplies ``_learn`` and ``_decide``."""

    classes_: Labels
    value_: float
    share_treated_: float
    warnings_: tuple[Warning, ...]
    _schema: Schema
    _goal: Goal
    _nuisances: Nuisances
    _n_rows: int

    def __init__(
        self,
        *,
        rewards: str | IPW = "aipw",
        control: Hashable = None,
        greater_is_better: bool = True,
        treatment_cost: float = 0.0,
        random_state: RandomState = None,
    ) -> None:
        self.rewards = rewards
        self.control = control
        self.greater_is_better = greater_is_better
        self.treatment_cost = treatment_cost
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        A: ArrayLike,
        Y: ArrayLike | None = None,
        *,
        propensity: ArrayLike | None = None,
        event: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Learn who should get which arm.

        Parameters
        ----------
        X : array-like or data frame of shape (n, n_features)
            Numeric covariates, measured before treatment.
        A : array-like of shape (n,)
            The arm received, or a whole target from :func:`make_target`.
        Y, propensity, event, sample_weight, groups
            As for :func:`make_target`.
        """
        self._fit(X, read_target(X, A, Y, propensity, event, sample_weight, groups))
        issue(self.warnings_)
        return self

    def decision_function(self, X: Any) -> Floats:
        """Return a score per row of ``X``; positive means the treated arm."""
        check_is_fitted(self)
        numbers, schema = read_covariates(X)
        self._schema.check(schema, type(self).__name__)
        return self._decide(numbers, numbers if schema.labels is None else X)

    def predict(self, X: Any) -> Labels:
        """Return the recommended arm for each row of ``X``, in the labels of ``A``."""
        treat = self.decision_function(X) > 0
        return self.classes_[treat.astype(np.intp)]

    def score(
        self,
        X: Any,
        A: ArrayLike,
        Y: ArrayLike | None = None,
        *,
        propensity: ArrayLike | None = None,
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
        study, payoffs, cautions = self._payoffs(X, target)
        check_both_arms(study.treated)
        issue(cautions)
        treat = self._decide(study.X, study.table) > 0
        return payoffs.sign * study.sampling.mean(payoffs.under(treat))

    def _fit(self, X: Any, target: Labels) -> tuple[Task, Learnt[Fit]]:
        """Fit without warning, and hand back the training data rather than keep them."""
        self._check_parameters()
        goal, seed = (
            Goal.of(self.greater_is_better, self.treatment_cost),
            as_seed(self.random_state),
        )
        study = read_study(
            X, target, order_arms(target, self.control, self._one_sided_option(goal))
        )
        self._check_study(study)
        nuisances, rewards = estimate_rewards(self.rewards, study, seed)
        task = Task(study, goal.payoffs(rewards.by_arm), rewards.observed, goal, seed)
        learnt = self._learn(task)
        self._store(
            study.schema,
            classes_=study.classes,
            value_=study.sampling.mean(task.payoffs.under(learnt.treat)),
            share_treated_=float(np.average(learnt.treat, weights=study.sampling.weight)),
            warnings_=rewards.cautions + learnt.cautions,
            _goal=goal,
            _nuisances=nuisances,
            _n_rows=len(study.X),
            **learnt.attributes,
        )
        return task, learnt

    def _payoffs(self, X: Any, target: Labels) -> tuple[Study, Payoffs, tuple[Warning, ...]]:
        """Apply the nuisance models of the fit to new rows."""
        check_is_fitted(self)
        study = read_study(X, target, self.classes_)
        self._schema.check(study.schema, type(self).__name__)
        rewards = self._nuisances.rewards(study)
        return study, self._goal.payoffs(rewards.by_arm), rewards.cautions

    def _check_parameters(self) -> None:
        """Refuse the subclass's own bad parameters before any work is done."""

    def _check_study(self, study: Study) -> None:
        """Refuse parameters that do not suit the data, before any model is fitted."""

    def _one_sided_option(self, goal: Goal) -> str | None:
        return goal.one_sided_option

    @abstractmethod
    def _learn(self, task: Task) -> Learnt[Fit]: ...

    @abstractmethod
    def _decide(self, numbers: Floats, table: Any) -> Floats: ...
