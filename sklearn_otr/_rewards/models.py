"""Clone, seed, weight and cross-fit the models that users supply."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from .._numerics.arrays import Floats, Indices
from .._numerics.folds import assign_folds
from .._study.covariates import take_rows
from .._study.study import Study

Fitted = TypeVar("Fitted")


def check_model(name: str, model: Any, method: str | None = None) -> None:
    """Refuse a model that cannot give the predictions needed; None passes."""
    if model is None:
        return
    if isinstance(model, type) or not (hasattr(model, "fit") and hasattr(model, "get_params")):
        raise ValueError(
            f"{name}={model!r} is not a scikit-learn estimator. Pass an instance, with its "
            "parentheses, such as LogisticRegression()."
        )
    method = method or ("predict_proba" if is_classifier(model) else "predict")
    if not hasattr(model, method):
        raise ValueError(f"{name}={model!r} has no {method} method. Pass a model that has one.")


def weight_keyword(model: Any) -> str | None:
    """Return the argument of ``model.fit`` that takes sample weights, if there is one."""
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        inner = weight_keyword(last)
        return inner and f"{name}__{inner}"
    if has_fit_parameter(model, "sample_weight"):
        return "sample_weight"
    is_search = hasattr(model, "refit") and hasattr(model, "estimator")
    return weight_keyword(model.estimator) if is_search else None


def fit_clone(model: Any, table: Any, y: Any, weight: Floats, seed: int) -> Any:
    """Fit a copy whose unset seeds are set, with the weights if it takes them."""
    copy = clone(model)
    unset = [
        name
        for name, value in copy.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    copy.set_params(**dict.fromkeys(unset, seed))
    keyword = weight_keyword(copy)
    weights = {keyword: weight / weight.mean()} if keyword and np.ptp(weight) else {}
    with config_context(enable_metadata_routing=False):
        copy.fit(table, y, **weights)
    return copy


def predict_mean(model: Any, table: Any) -> Floats:
    """Return a regressor's prediction, or a 0/1 classifier's probability of 1."""
    if is_classifier(model):
        return np.asarray(model.predict_proba(table) @ model.classes_, dtype=float)
    return np.asarray(model.predict(table), dtype=float).ravel()


@dataclass
class CrossFitter:
    """Predict each row from a model that never saw it, and note what the user should know."""

    study: Study
    n_folds: int
    seed: int
    cautions: list[Warning] = field(default_factory=list)

    def run(
        self, fit: Callable[[Indices], Fitted], predict: Callable[[Fitted, Study, Indices], Floats]
    ) -> tuple["FoldAverage[Fitted]", Floats]:
        """Return a predictor for new rows, and the held-out predictions for these."""
        fold = assign_folds(self.study.arm, self.study.sampling, self.n_folds, self.seed)
        models, parts = [], []
        for number in range(self.n_folds):
            held_out = np.flatnonzero(fold == number)
            models.append(fit(np.flatnonzero(fold != number)))
            parts.append(predict(models[-1], self.study, held_out))
        predictions = np.concatenate(parts)[np.argsort(np.argsort(fold, kind="stable"))]
        if not np.isfinite(predictions).all():
            raise ValueError(
                f"A model in rewards, {models[0]!r}, predicted missing or infinite values. "
                "Choose a simpler or more regularised one."
            )
        return FoldAverage(models, predict), predictions

    def fit(self, name: str, model: Any, rows: Indices, y: Any, weight: Floats) -> Any:
        """Fit a copy of ``model`` to some rows; ``y`` and ``weight`` cover all rows."""
        if np.ptp(weight[rows]) and not weight_keyword(model):
            self.cautions.append(
                UserWarning(
                    f"{name} takes no sample_weight, so it was fitted without the sample or "
                    "censoring weights. Choose a model that takes them."
                )
            )
        return fit_clone(model, model_input(self.study, rows), y[rows], weight[rows], self.seed)


@dataclass(frozen=True)
class FoldAverage(Generic[Fitted]):
    """The mean prediction of the models of all folds."""

    models: list[Fitted]
    predict: Callable[[Fitted, Study, Indices], Floats]

    def __call__(self, study: Study) -> Floats:
        rows = np.arange(len(study))
        return np.mean([self.predict(model, study, rows) for model in self.models], axis=0)


def predict_rows(model: Any, study: Study, rows: Indices) -> Floats:
    return predict_mean(model, model_input(study, rows))


def model_input(study: Study, rows: Indices) -> Any:
    return take_rows(study.covariates.for_models(), rows)
