"""Fit a regime from its last decision to its first."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from sklearn.base import clone

from .._rules.wrapped import fit_copy, unwrap
from .._study.schema import is_list
from .._study.study import Sample
from .._wrappers.layers import Layers
from .stages import Stage, at_stage, noted


@dataclass(frozen=True)
class FittedStage:
    """A stage with its rule."""

    stage: Stage
    estimator: Any
    warnings: tuple[Warning, ...]

    @property
    def layers(self) -> Layers:
        return unwrap(self.estimator)

    def seen(self, sample: Sample) -> Sample:
        """Put a study of this stage through the rule's transformers."""
        return replace(sample, covariates=self.layers.transform(sample.covariates))


@dataclass(frozen=True)
class RegimeRecord:
    """What a fitted regime knows. It holds no training rows."""

    stages: tuple[FittedStage, ...]
    n_rows: int
    value: float

    @property
    def sign(self) -> float:
        return self.stages[0].layers.core.record_.goal.sign

    @property
    def warnings(self) -> tuple[Warning, ...]:
        return tuple(warning for each in self.stages for warning in each.warnings)


def fit_backward(stages: Sequence[Stage], estimators: Sequence[Any], whole: Sample) -> RegimeRecord:
    """After each stage, the outcome of those who faced it becomes their reward under its rule."""
    outcome, fitted = whole.target["Y"].copy(), []
    for stage, estimator in zip(stages[::-1], estimators[::-1], strict=True):
        rows = stage.rows(whole)
        with at_stage(stage.name):
            sample = stage.sample(whole, rows, outcome)
            copy = fit_copy(_with_arms_found(estimator, stage), sample, 0, keep_training=True)
        assert copy.training is not None
        outcome[rows] = copy.training.task.payoffs.following(copy.training.policy)
        fitted.append(FittedStage(stage, copy.estimator, tuple(noted(stage.name, copy.warnings))))
    return RegimeRecord(tuple(fitted[::-1]), len(whole), whole.sampling.mean(outcome))


def _with_arms_found(estimator: Any, stage: Stage) -> Any:
    """Let ``rule_features`` name an earlier stage, however many columns its arm takes."""
    copy = clone(estimator)
    layers = unwrap(copy)
    if (given := layers.core.rule_features) is not None and not layers.transformers:
        found = [
            stage.history.positions_of(each) or [each]
            for each in (given if is_list(given) else [given])
        ]
        layers.core.rule_features = [column for columns in found for column in columns]
    return copy
