"""A rule to act on: as simple as the data allow."""

from dataclasses import dataclass, replace

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.design import Design, standardise, whiten
from .._solver.linear_fit import LinearFit, best_single_arm, decide
from .._solver.misfit import Misfit, measure_misfit
from .._solver.shrinkage import Averaged, average_models
from .._study.study import Study
from .base import Task, Training
from .linear import LinearRule, Traits
from .smooth import search_by_default

_MAX_SCREENED = 10
_NOTHING_TO_LEARN = "no column varies, or the same arm does best in every row"
_ANSWERS = {
    "one arm": "one arm for everybody",
    "regression": "a shrunken regression",
    "smoothed": "the smoothed rule",
}


@dataclass(frozen=True)
class _Answer:
    design: Design
    theta: Floats
    kind: str
    reason: str
    ranking: Floats
    converged: bool = True
    n_iter: int = 1


class AdaptiveOTRClassifier(LinearRule):
    """A linear rule that personalises only as far as the data bear it out.

    It gives one arm to everybody where the data show no more, a shrunken regression of the
    benefit where a line fits, and the smoothed rule where a line does not. It needs no tuning,
    and takes more columns than rows. ``anchor``, the shared parameters and the other attributes
    are as for :class:`SmoothOTRClassifier`.

    Attributes
    ----------
    answer_ : {"one arm", "regression", "smoothed"}
        Which of the three it gave. ``summary()`` says why.

    Examples
    --------
    >>> from sklearn_otr import AdaptiveOTRClassifier, datasets
    >>> study = datasets.make_curved_effect(1000, random_state=0)
    >>> AdaptiveOTRClassifier().fit(study.X, study.A, study.Y).answer_
    'smoothed'
    """

    answer_: str

    def _design(self, study: Study) -> Design:
        # Whitening mixes the columns, but it does show which ones the others determine.
        if study.has_few_columns and study.whitened.n_slopes < study.covariates.schema.n_features:
            return standardise(
                study.covariates.numbers(), study.sampling.weight, study.whitened.columns
            )
        return study.standardised

    def _search(self, design: Design, task: Task) -> LinearFit:
        study, benefit = task.study, task.payoffs.benefit
        averaged = average_models(design, benefit, study.sampling)
        no_modifier = float(averaged.probability[0])
        tested = study.whitened if study.has_few_columns else _screened(study, design, averaged)
        misfit = Misfit(1.0, 1)
        if tested.n_slopes:
            misfit = measure_misfit(tested, benefit, study.sampling, np.zeros(benefit.shape[1]))
        if misfit.calls_for_search(no_modifier):
            fit = search_by_default(tested, task)
            if decide(tested, fit.theta[None])[0][..., 1:].any():
                reason = (
                    f"a line does not fit the effect near its boundary (p = {misfit.p_value:.1g})"
                )
                return _Answer(
                    tested, fit.theta, "smoothed", reason, fit.theta, fit.converged, fit.n_iter
                )
        chance = f"the probability that the effect varies with the columns is {1 - no_modifier:.0%}"
        if no_modifier > 0.99 or no_modifier < 0.01:
            side = "under 1%" if no_modifier > 0.5 else "over 99%"
            chance = f"the probability that the effect varies with the columns is {side}"
        answer = _Answer(design, averaged.theta, "regression", chance, averaged.theta)
        if no_modifier > 0.5:
            theta = best_single_arm(benefit, len(design.matrix), design.weight).theta
            return replace(answer, theta=theta, kind="one arm")
        if not decide(design, averaged.theta[None])[0][..., 1:].any():
            return replace(answer, kind="one arm", reason=f"{chance}, but the best arm does not")
        which = "all columns" if averaged.probability[2] > averaged.probability[1] else "one column"
        return replace(answer, reason=f"{chance}, most likely with {which}, and a line fits it")

    def _ranking(self, fit: LinearFit, task: Task) -> Floats:
        return fit.ranking if isinstance(fit, _Answer) else super()._ranking(fit, task)

    def _explanation(self, fit: LinearFit) -> str:
        kind, reason = (
            (fit.kind, fit.reason) if isinstance(fit, _Answer) else ("one arm", _NOTHING_TO_LEARN)
        )
        return f"The adaptive rule chose {_ANSWERS[kind]}, because {reason}."

    def _publish(self, training: Training[LinearFit]) -> None:
        super()._publish(training)
        self.answer_ = training.fit.kind if isinstance(training.fit, _Answer) else "one arm"

    def _traits(self) -> Traits:
        return Traits(workers="threads", is_shrunken=True)


def _screened(study: Study, design: Design, averaged: Averaged) -> Design:
    """Among very many columns, keep the few that the regression leans on."""
    strength = np.abs(averaged.theta[:, 1:]).max(axis=0)
    strongest = np.argsort(-strength, kind="stable")[:_MAX_SCREENED]
    clear = strongest[strength[strongest] > 0.3 * strength.max()]
    columns = np.sort(design.columns[clear if averaged.probability[0] < 0.5 else clear[:0]])
    return whiten(study.covariates.numbers(), study.sampling.weight, columns)
