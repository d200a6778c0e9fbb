"""The probability of each arm: known, the arm's share, or estimated."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from .._numerics.arrays import Floats, Indices
from .._study.study import Study
from ..exceptions import PositivityWarning
from .auto import fit_auto_propensity
from .balance import allocation_differs, check_model_fit, check_stated
from .models import CrossFitter, model_input, predict_rows

DEFAULT_CLIP = 0.01
# By default, a rare arm's propensities may fall this far below its share.
_BELOW_SHARE = 20


@dataclass(frozen=True)
class KnownPropensity:
    """Propensities that the user gave, or a trial's shares."""

    common: Floats | None  # (arms,); None if they differed between the rows of the fit

    def __call__(self, study: Study, warnings: list[Warning]) -> Floats:
        if study.propensity is not None:
            return study.propensity
        if self.common is None:
            raise ValueError(
                "propensity is missing. The rule was fitted with one propensity per row, so "
                "pass one for each of these rows too."
            )
        # Another trial may have had another allocation.
        is_other = study.shares.all() and allocation_differs(study, self.common)
        return _for_all(study.shares if is_other else self.common, study)


@dataclass(frozen=True)
class EstimatedPropensity:
    """A cross-fitted propensity model."""

    model: Callable[[Study], Floats]
    clip: float | Floats  # the least for each arm
    n_units: int  # that the model was fitted to

    def __call__(self, study: Study, warnings: list[Warning]) -> Floats:
        _refuse_two_sources(study)
        return _checked(study, self.model(study), self.clip, self.n_units, warnings)


def fit_propensity(
    model: Any, clip: float | None, fitter: CrossFitter
) -> tuple[KnownPropensity | EstimatedPropensity, Floats]:
    """Return a source of propensities for new rows, and the propensities ``(n, arms)`` of these."""
    study, warnings = fitter.study, fitter.warnings
    least = np.minimum(DEFAULT_CLIP, study.shares / _BELOW_SHARE) if clip is None else clip
    if model is not None:
        _refuse_two_sources(study)
        average, held_out = (
            fit_auto_propensity(fitter) if isinstance(model, str) else _cross_fit(model, fitter)
        )
        fitter.methods.append(
            f"The chance of each arm was estimated by {fitter.described(model)}, so the results "
            "assume no unmeasured confounding."
        )
        source = EstimatedPropensity(average, least, study.sampling.n_units)
        return source, _checked(study, held_out, least, None, warnings)
    propensity = _for_all(study.shares, study) if study.propensity is None else study.propensity
    warnings += check_stated(study, propensity)
    if study.propensity is None:
        fitter.methods.append(
            "The arms were taken to be randomised, with chances equal to their observed shares."
        )
        return KnownPropensity(study.shares), propensity
    fitter.methods.append("The chance of each arm was taken as known.")
    if count := int((propensity < least).any(axis=1).sum()):
        warnings.append(
            PositivityWarning(
                f"In {count} of {len(study)} rows the propensity given leaves an arm almost no "
                f"chance (the least is {propensity.min():.2g}), so one person can carry the "
                "estimate. Known propensities are never clipped: correct them, or restrict the "
                "study to those who could get every arm. A lower clip silences this."
            )
        )
    varies = np.ptp(propensity, axis=0).any()
    return KnownPropensity(None if varies else propensity[0].copy()), propensity


def _cross_fit(model: Any, fitter: CrossFitter) -> tuple[Callable[[Study], Floats], Floats]:
    study, name = fitter.study, "propensity_model"
    if len(study.classes) > 2 and not is_classifier(model):
        raise ValueError(
            f"propensity_model={model!r} is a regressor, which cannot model more than two "
            "arms. Pass 'auto', or a classifier such as LogisticRegression()."
        )
    arm, weight = study.arm, study.sampling.weight
    return fitter.run(
        name, model, lambda rows: fitter.fit(name, model, rows, arm, weight), predict_arms
    )


def predict_arms(model: Any, study: Study, rows: Indices) -> Floats:
    if len(study.classes) == 2:
        treated = predict_rows(model, study, rows)
        return np.column_stack([1 - treated, treated])
    propensity = np.zeros((len(rows), len(study.classes)))
    propensity[:, model.classes_] = model.predict_proba(model_input(study, rows))
    return propensity


def _for_all(shares: Floats, study: Study) -> Floats:
    return np.broadcast_to(shares, (len(study), len(shares)))


def _refuse_two_sources(study: Study) -> None:
    if study.propensity is not None:
        raise ValueError(
            "Both propensity and a propensity_model were given. Keep propensity if the "
            "probabilities are known, and the model if they are not."
        )


def _checked(
    study: Study,
    estimated: Floats,
    least: float | Floats,
    fitted_to: int | None,
    warnings: list[Warning],
) -> Floats:
    """Clip a model's propensities, and check them against the arms received."""
    least = np.broadcast_to(least, estimated.shape[1])
    if count := int((estimated < least).any(axis=1).sum()):
        warnings.append(
            PositivityWarning(
                f"{count} of {len(estimated)} estimated propensities were below clip "
                f"({least[(estimated < least).any(axis=0)].max():.2g}) and were raised to it, "
                "which biases the results if it happens to many. If an arm is rare, lower clip. "
                "Otherwise restrict the study to those who could get every arm, or use a smoother "
                "propensity_model."
            )
        )
    if 2 * count < len(estimated):
        warnings += check_model_fit(study, np.clip(estimated, 0, 1), fitted_to)
    return np.clip(estimated, least, 1 - (least.sum() - least))
