"""The reduction to weighted classification, with any classifier."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.dummy import DummyClassifier

from .._numerics.arrays import Floats
from .._numerics.choice import choose_arms
from .._numerics.seeds import RandomState
from .._rewards.estimators import IPW
from .._rewards.models import blaming, check_model, predict_mean
from .._study.covariates import Covariates
from .._wrappers.fitting import fit_model, takes_weights
from .base import BaseRule, Task, Training


class WeightedOTRClassifier(BaseRule[Any]):
    """Classify who benefits, ``g > 0``, with each person weighted by ``|g|``.

    The rule has the shape of the classifier, so a shallow tree gives a rule that can be
    read as a flow chart. It has no coefficients to bootstrap; :func:`cross_val_value` gives
    its value. The shared parameters are as for :class:`SmoothOTRClassifier`.

    Parameters
    ----------
    classifier : estimator
        Any classifier whose ``fit`` takes ``sample_weight``. It is cloned and seeded.

    Attributes
    ----------
    classifier_ : estimator
        The fitted copy, whose class 1 is the treated arm. A ``DummyClassifier`` if the
        estimated benefit has the same sign for everybody.
    classes_, value_, share_treated_, warnings_, n_features_in_, feature_names_in_
        As for :class:`SmoothOTRClassifier`.

    Examples
    --------
    >>> from sklearn.tree import DecisionTreeClassifier
    >>> from sklearn_otr import WeightedOTRClassifier, datasets
    >>> study = datasets.make_paper_setting(1, random_state=0)
    >>> rule = WeightedOTRClassifier(DecisionTreeClassifier(max_depth=2))
    >>> rule.fit(study.X, study.A, study.Y).classifier_.get_depth()
    2
    """

    classifier_: Any

    def __init__(
        self,
        classifier: Any,
        *,
        rule_features: Sequence[str | int] | None = None,
        rewards: str | IPW = "aipw",
        control: Hashable = None,
        greater_is_better: bool = True,
        treatment_cost: float = 0.0,
        random_state: RandomState = None,
    ) -> None:
        super().__init__(
            rule_features=rule_features,
            rewards=rewards,
            control=control,
            greater_is_better=greater_is_better,
            treatment_cost=treatment_cost,
            random_state=random_state,
        )
        self.classifier = classifier

    def _check_parameters(self) -> None:
        model = self.classifier
        check_model("classifier", model, "predict")
        if model is None or not is_classifier(model) or not takes_weights(model):
            raise ValueError(
                f"classifier={model!r} is not a classifier that takes sample_weight, in all its "
                "members if it has several. Pass one "
                "that does, such as DecisionTreeClassifier(max_depth=2)."
            )

    def _learn(self, task: Task) -> Training[Any]:
        study, contrast = task.study, task.payoffs.benefit[:, 1]
        table, benefits = study.covariates.for_models(), (contrast > 0).astype(int)
        model = self.classifier if task.payoffs.best_arm_varies else DummyClassifier()
        weight = study.sampling.weight * abs(contrast)
        with blaming("classifier", model, study.covariates):
            fitted = fit_model(model, table, benefits, weight, study.sampling, task.seed)
        return Training(task, fitted, choose_arms(_margin(fitted, table)[None]))

    def _publish(self, training: Training[Any]) -> None:
        self.classifier_ = training.fit

    def _scores(self, covariates: Covariates) -> Floats:
        if self.record_.nuisances.needs_numbers:
            # Then the classifier has never met a gap, and could only guess at one.
            covariates.numbers()
        return _margin(self.classifier_, covariates.for_models())[None]


def _margin(classifier: Any, table: Any) -> Floats:
    if hasattr(classifier, "decision_function"):
        return np.asarray(classifier.decision_function(table), dtype=float)
    if hasattr(classifier, "predict_proba"):
        return 2 * predict_mean(classifier, table) - 1
    return 2 * np.asarray(classifier.predict(table), dtype=float) - 1
