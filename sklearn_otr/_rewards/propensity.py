"""The probability of each arm: known, the arm's share, or estimated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc

from .._numerics.arrays import Floats, Indices
from .._study.encoding import encoded
from .._study.study import Study
from ..exceptions import ConfoundingWarning, PositivityWarning
from .models import CrossFitter, FoldAverage, predict_rows

# For each of two tests, so that a true trial is flagged at most once in 2,000.
_FALSE_ALARMS = 2.5e-4


@dataclass(frozen=True)
class KnownPropensity:
    """Propensities that the user gave, or a trial's shares."""

    common: Floats | None  # (arms,); None if they differed between the rows of the fit

    def __call__(self, study: Study, cautions: list[Warning]) -> Floats:
        if study.propensity is not None:
            return study.propensity
        if self.common is None:
            raise ValueError(
                "propensity is missing. The rule was fitted with one propensity per row, so "
                "pass one for each of these rows too."
            )
        return _for_all(self.common, study)


@dataclass(frozen=True)
class EstimatedPropensity:
    """A cross-fitted propensity model."""

    model: FoldAverage[Any]
    clip: float

    def __call__(self, study: Study, cautions: list[Warning]) -> Floats:
        _refuse_two_sources(study)
        return _clipped(self.model(study), self.clip, cautions)


def fit_propensity(
    model: Any, clip: float, fitter: CrossFitter
) -> tuple[KnownPropensity | EstimatedPropensity, Floats]:
    """Return a source of propensities for new rows, and the propensities ``(n, arms)`` of these."""
    study = fitter.study
    if model is not None:
        _refuse_two_sources(study)
        arm, weight = study.arm, study.sampling.weight
        average, held_out = fitter.run(
            lambda rows: fitter.fit("propensity_model", model, rows, arm, weight), predict_arms
        )
        return EstimatedPropensity(average, clip), _clipped(held_out, clip, fitter.cautions)
    propensity = _for_all(study.shares, study) if study.propensity is None else study.propensity
    if _assignment_p_value(study, propensity[:, 1]) < _FALSE_ALARMS:
        fitter.cautions.append(_confounding_warning(study, propensity[:, 1]))
    varies = study.propensity is not None and np.ptp(propensity, axis=0).any()
    return KnownPropensity(None if varies else propensity[0].copy()), propensity


def predict_arms(model: Any, study: Study, rows: Indices) -> Floats:
    treated = predict_rows(model, study, rows)
    return np.column_stack([1 - treated, treated])


def _for_all(shares: Floats, study: Study) -> Floats:
    return np.broadcast_to(shares, (len(study), len(shares)))


def _refuse_two_sources(study: Study) -> None:
    if study.propensity is not None:
        raise ValueError(
            "Both propensity and a propensity_model were given. Keep propensity if the "
            "probabilities are known, and the model if they are not."
        )


def _clipped(propensity: Floats, clip: float, cautions: list[Warning]) -> Floats:
    if count := int((propensity < clip).any(axis=1).sum()):
        cautions.append(
            PositivityWarning(
                f"{count} of {len(propensity)} estimated propensities were outside [{clip:g}, "
                f"{1 - clip:g}] and were clipped. The data say little about the other arm for "
                "such people: restrict the study to those who could get either arm, or use a "
                "smoother propensity_model."
            )
        )
    return np.clip(propensity, clip, 1 - clip)


def _assignment_p_value(study: Study, propensity: Floats) -> float:
    """Test whether ``A - propensity`` is unrelated to X: all columns jointly, and each alone."""
    sampling = study.sampling
    terms = sampling.unit_totals(
        encoded(study)[0].design.matrix * (sampling.weight * (study.arms[1] - propensity))
    )
    score = terms.sum(axis=1)
    variance = np.maximum(np.einsum("ji,ji->j", terms, terms), 1e-300)
    p_value = len(score) * chdtrc(1, (score**2 / variance).max())
    if len(score) < sampling.n_units / 2:
        statistic = score @ np.linalg.lstsq(terms @ terms.T, score)[0]
        p_value = min(p_value, chdtrc(len(score), statistic))
    return float(p_value)


def _confounding_warning(study: Study, propensity: Floats) -> ConfoundingWarning:
    remedy = "rewards=AIPW(propensity_model=LogisticRegression())"
    if study.propensity is None:
        return ConfoundingWarning(
            "X predicts the arm, so this does not look like the randomised trial that was "
            f"assumed and the results may be biased. For observational data pass {remedy}; for a "
            "trial whose allocation varied, pass propensity; if clusters were randomised, groups."
        )
    return ConfoundingWarning(
        f"The arms received do not fit the propensity given (its mean is "
        f"{study.sampling.mean(propensity):.2f}; the share treated is "
        f"{study.sampling.mean(study.arms[1]):.2f}), so the results may be biased. It must be "
        f"P(A = {study.classes.tolist()[1]!r} | x) in every row. If it is not known, leave it out "
        f"and pass {remedy}."
    )
