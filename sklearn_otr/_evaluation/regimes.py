"""The value of a regime, on new rows or held out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._numerics.arrays import Indices
from .._regimes.sequential import SequentialOTR, checked, train_regime
from .._regimes.stages import check_sequences, with_stages
from .._rewards.estimators import IPW
from .._study.study import Sample
from .._wrappers.copies import seeded_copy
from .._wrappers.fitting import fit_around
from .._wrappers.layers import peel
from .._wrappers.splits import Splits
from ..exceptions import ConfoundingWarning
from .folds import HeldOut, Instability, Plan
from .policy_value import PolicyValue
from .sequences import Paths, follow_paths


def find_regime(estimator: Any) -> SequentialOTR | None:
    layers = peel(estimator)
    if not isinstance(layers.core, SequentialOTR):
        return None
    if layers.transformers:
        raise ValueError(
            "A Pipeline around a regime can mix a later stage's columns into an earlier one's. "
            "Give each stage a Pipeline of its own."
        )
    return layers.core


def evaluate_regime(regime: SequentialOTR, sample: Sample, rewards: str | IPW) -> Paths:
    check_is_fitted(regime)
    record, whole = regime.record_, with_stages(sample, list(regime.rules_))
    check_sequences([fitted.stage for fitted in record.stages], whole)
    given = None if rewards == "aipw" else rewards
    paths = follow_paths(record, whole, np.zeros(len(whole), bool), given)
    # These rewards see the columns through the same transformers as those of the fit.
    piped = [fitted for fitted in record.stages if fitted.layers.transformers]
    hidden = [c for fitted in piped for c in fitted.warnings if isinstance(c, ConfoundingWarning)]
    return replace(paths, warnings=(*hidden, *paths.warnings, *paths.variance.warnings()))


def hold_out_regime(estimator: Any, regime: SequentialOTR, sample: Sample, plan: Plan) -> HeldOut:
    return plan.run(estimator, checked(regime, sample), _fit_fold, _join)


@dataclass(frozen=True)
class _Round:
    paths: Paths
    instability: Instability
    warnings: tuple[Warning, ...]

    def at_level(self, level: float) -> PolicyValue:
        return self.paths.at_level(level, self.instability.shared)


def _fit_fold(estimator: Any, whole: Sample, train: Indices, test: Indices, seed: int) -> Paths:
    copy = seeded_copy(estimator, seed)
    fit_around(copy, whole.subset(train), train_regime, always=False)
    regime, is_test = peel(copy).core, np.ones(len(whole), bool)
    is_test[train] = False
    paths = follow_paths(regime.record_, whole, is_test, None)
    return replace(paths, warnings=regime.warnings_ + paths.warnings)


def _join(whole: Sample, folds: Sequence[Paths], splits: Splits) -> _Round:
    fold = np.empty(len(whole), np.intp)
    for number, (_, test) in enumerate(splits):
        fold[test] = number
    paths = Paths.gather(folds, fold)
    by_fold, reach, carried = (
        np.zeros((len(folds), len(whole))),
        np.zeros(len(whole)),
        np.ones(len(whole)),
    )
    for at, (step, taken) in enumerate(zip(paths.steps, paths.taken, strict=True)):
        by_fold += [carried * np.vecdot(each.steps[at].policy, step.benefit) for each in folds]
        reach = np.hypot(reach, carried * np.ptp(step.benefit, axis=1))
        # A later choice counts only for those who had followed the regime until then.
        carried = carried * np.vecdot(step.policy, taken / step.propensity)
    instability = Instability.of(by_fold, reach, whole.sampling)
    return _Round(paths, instability, (*paths.warnings, *paths.variance.warnings()))
