"""Inverse probability of censoring weights, for survival times up to a horizon."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from .._numerics.arrays import Bools, Floats, Indices
from .._study.fold import unless_in_fold
from .._study.study import Study
from .._summary.numbers import counted
from ..exceptions import PositivityWarning
from .kaplan_meier import censoring_hazard
from .models import CrossFitter, model_input
from .observed import Seen

_SMALL_PROBABILITY = 0.05
_CURVES_AT_ONCE = 1000
_STORED_STEPS = 256
_LEAST_CHANCE = 0.01  # so that one stray prediction does not set the correction
_POWERS = (0.5, 1.5)  # a model that needs more correction than this is beyond repair


@dataclass(frozen=True)
class Uncensored:
    """Every outcome is seen."""

    has_model = False
    horizon = None

    def __call__(self, study: Study, warnings: list[Warning]) -> Seen:
        if study.event is not None:
            raise ValueError(
                "event is given but horizon is not. Choose the time up to which survival "
                "counts, within the follow-up of both arms: rewards=AIPW(horizon=...)."
            )
        refuse_gaps(
            study, "Pass rewards=AIPW(missing_model='auto') to keep those people in the study."
        )
        return Seen(np.ones(len(study)))


@dataclass(frozen=True)
class Censored:
    """Survival times up to a horizon, with a model per arm of staying in follow-up."""

    horizon: float
    clip: float
    staying: list[Callable[[Study], Floats]]

    @property
    def has_model(self) -> bool:
        return not isinstance(self.staying[0], _Curve)

    def __call__(self, study: Study, warnings: list[Warning]) -> Seen:
        return self.weigh(study, [model(study) for model in self.staying], warnings)

    def weigh(self, study: Study, by_arm: list[Floats], warnings: list[Warning]) -> Seen:
        time, seen = _restrict(study, self.horizon)
        probability = np.array(by_arm)[study.arm, np.arange(len(study))]
        limit = max(self.clip, _SMALL_PROBABILITY)
        if count := int((probability[seen] < limit).sum()):
            warnings.append(
                PositivityWarning(
                    f"{count} people had a probability below {limit:g} of staying uncensored as "
                    f"long as they did (the least is {probability[seen].min():.2g}; any below "
                    f"{self.clip:g} were clipped), so a few carry much of the estimate. Choose an "
                    "earlier horizon."
                )
            )
        return Seen(
            seen / np.maximum(probability, self.clip),
            None if self.has_model else (time, seen),
        )


def fit_censoring(
    model: Any, horizon: float | None, survival: str, clip: float, fitter: CrossFitter
) -> tuple[Uncensored | Censored, Seen]:
    """Return a source of censoring weights for new rows, and the weights of these."""
    study = fitter.study
    if horizon is None:
        observed = Uncensored()(study, fitter.warnings)
        if model is not None or survival != "mean":
            option = "censoring_model" if model is not None else f"survival={survival!r}"
            raise ValueError(f"{option} needs a survival outcome. Pass event and a horizon.")
        return Uncensored(), observed
    time, seen = _restrict(study, horizon)
    with unless_in_fold():
        _check_follow_up(study, horizon, seen)
    method = "each arm's Kaplan-Meier curve, which assumes that it is unrelated to prognosis"
    fitter.methods.append(
        f"Censoring was weighted for by {method if model is None else fitter.described(model)}."
    )
    staying: list[Callable[[Study], Floats]] = []
    by_arm = []
    for arm in study.arms:
        if model is None:
            curve = _kaplan_meier(time[arm], seen[arm], study.sampling.weight[arm], horizon)
            staying.append(curve.on_grid())
            by_arm.append(curve(study))
        else:
            fit = partial(_fit_model, model, fitter, arm, horizon)
            average, held_out = fitter.run("censoring_model", model, fit, _predict_staying)
            power = _balancing_power(held_out[arm], seen[arm], study.sampling.weight[arm])
            # New rows get the average of the folds' models, which has about half the noise.
            staying.append(_Powered(average, (1 + power) / 2))
            by_arm.append(held_out**power)
    censored = Censored(horizon, clip, staying)
    return censored, censored.weigh(study, by_arm, fitter.warnings)


def refuse_gaps(study: Study, remedy: str) -> None:
    if count := int(np.isnan(study.outcome).sum()):
        raise ValueError(f"Y has {counted(count, 'missing (NaN) value')}. {remedy}")


def _restrict(study: Study, horizon: float) -> tuple[Floats, Bools]:
    """Cut the times at the horizon; whoever is followed that far counts as observed."""
    if study.event is None:
        raise ValueError(
            "horizon is given but event is not. Pass event, true where a survival time was "
            "observed, or leave horizon out if the outcome is not a survival time."
        )
    refuse_gaps(study, "Somebody who was never followed is censored at time 0.")
    return np.minimum(study.outcome, horizon), study.event | (study.outcome >= horizon)


def _check_follow_up(study: Study, horizon: float, seen: Bools) -> None:
    follow_up = min(study.outcome[arm].max() for arm in study.arms)
    if horizon > follow_up:
        raise ValueError(
            f"horizon={horizon:g} is beyond the follow-up: in one arm nobody is followed past "
            f"{follow_up:g}. Choose an earlier horizon, in the units of Y."
        )
    if not (np.asarray(study.event) & (study.outcome <= horizon)).any():
        raise ValueError(
            f"There are no events before horizon={horizon:g}, so the arms cannot differ. Check "
            "that event is true for an event and false for censoring, or choose a later horizon."
        )


@dataclass(frozen=True)
class _Curve:
    """The probability of being uncensored just before each person's own time."""

    times: Floats
    before: Floats  # one longer than times
    horizon: float

    def __call__(self, study: Study) -> Floats:
        return self.before[np.searchsorted(self.times, np.minimum(study.outcome, self.horizon))]

    def on_grid(self) -> "_Curve":
        """Return the curve for new rows, whose steps are at nobody's own time."""
        grid = np.linspace(0, self.horizon, _STORED_STEPS + 1)
        grid[-1] = self.horizon * (1 - 1e-12)
        return _Curve(
            grid,
            np.append(1.0, self.before[np.searchsorted(self.times, grid, "right")]),
            self.horizon,
        )


def _kaplan_meier(time: Floats, seen: Bools, weight: Floats, horizon: float) -> _Curve:
    hazard = censoring_hazard(time, seen, weight)
    return _Curve(hazard.times, np.append(1.0, np.cumprod(1 - hazard.rate)), horizon)


@dataclass(frozen=True)
class _Powered:
    """A model's probabilities, with its cumulative hazard multiplied by ``power``."""

    model: Callable[[Study], Floats]
    power: float

    def __call__(self, study: Study) -> Floats:
        return self.model(study) ** self.power


def _balancing_power(staying: Floats, seen: Bools, weight: Floats) -> float:
    """Return the power at which those seen stand in for exactly the whole arm.

    Kaplan-Meier weights do so by themselves. A model's noise inflates its inverse weights, the
    more so the greater the cumulative hazard, which would favour long survival times.
    """
    chance = np.maximum(staying[seen], _LEAST_CHANCE)
    if not (chance < 1).any():
        return 1.0

    def surplus(power: float) -> float:
        return float(weight[seen] @ chance**-power - weight.sum())

    low, high = _POWERS
    return low if surplus(low) >= 0 else high if surplus(high) <= 0 else brentq(surplus, low, high)


class _ModelOfCensoring(NamedTuple):
    model: Any  # None if nobody was censored
    first_censoring: float
    last_time: float


def _fit_model(
    model: Any, fitter: CrossFitter, arm: Bools, horizon: float, rows: Indices
) -> _ModelOfCensoring:
    time, seen = _restrict(fitter.study, horizon)
    rows = rows[arm[rows]]
    if seen[rows].all():
        return _ModelOfCensoring(None, np.inf, horizon)
    time = _without_ties(time, seen, fitter.seed)
    y = np.empty(len(time), [("event", bool), ("time", float)])
    y["event"], y["time"] = ~seen, time
    fitted = fitter.fit("censoring_model", model, rows, y, fitter.study.sampling.weight)
    return _ModelOfCensoring(fitted, time[rows][~seen[rows]].min(), time[rows].max())


def _without_ties(time: Floats, seen: Bools, seed: int) -> Floats:
    """Move tied censorings a little later, each by another amount.

    At a tie the events come first, as in the default curve. And Breslow's estimate, which Cox
    models use, understates a hazard that many share.
    """
    times, position, counts = np.unique(time, return_inverse=True, return_counts=True)
    room = np.diff(times, append=times[-1] + (times[-1] or 1.0))[position]
    nudge = np.random.default_rng(seed).uniform(1e-4, 1e-3, len(time)) * room
    return time + nudge * (~seen & (counts[position] > 1))


def _predict_staying(fitted: _ModelOfCensoring, study: Study, rows: Indices) -> Floats:
    just_before = np.nextafter(np.minimum(study.outcome[rows], fitted.last_time), -np.inf)
    probability = np.ones(len(rows))
    at_risk = np.flatnonzero(just_before >= fitted.first_censoring)
    for start in range(0, len(at_risk), _CURVES_AT_ONCE):
        part = at_risk[start : start + _CURVES_AT_ONCE]
        curves = fitted.model.predict_survival_function(model_input(study, rows[part]))
        probability[part] = [curve(t) for curve, t in zip(curves, just_before[part], strict=True)]
    return probability
