"""Find the rule inside pipelines, searches and the bootstrap."""

from dataclasses import dataclass
from typing import Any

from sklearn.pipeline import Pipeline

from .._study.covariates import schema_of
from .base import BaseRule
from .interface import StudyEstimator


@dataclass(frozen=True)
class Unwrapped:
    """A rule, and the transformers that its input goes through."""

    rule: BaseRule[Any]
    transformers: tuple[Any, ...]

    def transform(self, X: Any) -> Any:
        for transformer in self.transformers:
            X = transformer.transform(X)
        return X

    def column_names(self, X: Any) -> tuple[str, ...]:
        """Name the columns that the rule sees, as far as the transformers can."""
        names = schema_of(X).names
        try:
            for transformer in self.transformers:
                known = getattr(transformer, "feature_names_in_", names)
                names = tuple(map(str, transformer.get_feature_names_out(known)))
        except AttributeError:
            return self.rule._schema.names
        return self.rule._schema.names if self.rule._schema.has_text_labels else names


def find_rule(estimator: Any) -> Unwrapped | None:
    """Look inside ``estimator``, fitted or not; None if it holds no rule of this library."""
    transformers: list[Any] = []
    while not isinstance(estimator, BaseRule):
        if isinstance(estimator, Pipeline):
            *before, estimator = (step for _, step in estimator.steps)
            transformers += [step for step in before if step not in (None, "passthrough")]
        elif isinstance(estimator, StudyEstimator) and hasattr(estimator, "_inner"):
            estimator = estimator._inner()
        elif hasattr(estimator, "refit") and hasattr(estimator, "estimator"):
            if not estimator.refit:
                raise ValueError("A search with refit=False keeps no rule. Set refit=True.")
            estimator = getattr(estimator, "best_estimator_", estimator.estimator)
        else:
            return None
    return Unwrapped(estimator, tuple(transformers))


def unwrap(estimator: Any) -> Unwrapped:
    if (found := find_rule(estimator)) is None:
        raise ValueError(
            f"estimator={estimator!r} holds no treatment rule. Pass one such as "
            "SmoothOTRClassifier(), or a Pipeline or GridSearchCV that ends in one."
        )
    return found
