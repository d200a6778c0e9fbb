"""Ratios: of two arms' risks, and of an arm's effects on two outcomes."""

import numpy as np

from .._numerics.arrays import Bools
from .._numerics.estimate import Estimate, without_interval
from .._rewards.payoffs import Payoffs
from .._rewards.rewards import Rewards
from .._study.arms import MIN_ROWS


def risk_ratio(plain: Payoffs, arm: int, level: float) -> Estimate:
    """Use the delta method on the log scale or, if an arm has no events, the risks' own limits."""
    treated, control = plain.for_all(arm), plain.for_all(0)
    risk, base = plain.value(treated, level), plain.value(control, level)
    if not (risk.estimate and base.estimate):
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.divide(
                [risk.estimate, risk.low, risk.high], [base.estimate, base.high, base.low]
            )
        return Estimate(float(ratios[0]), np.inf, *ratios[1:].tolist())
    ratio = risk.estimate / base.estimate
    influence = plain.influence(treated) / risk.estimate - plain.influence(control) / base.estimate
    log = plain.variance.interval(float(np.log(ratio)), influence, None, level)
    low, high = np.exp(np.clip([log.low, log.high], -700, 700)).tolist()
    if not np.ptp(plain.variance.outcome[plain.variance.seen > 0]):
        low, high = risk.low, 1 / base.low  # everybody had the event
    return Estimate(ratio, ratio * log.std_error, low, high)


def effect_per(first: Payoffs, second: Payoffs, arm: int, level: float) -> Estimate:
    """Divide one effect by another, with Fieller's (1954) interval.

    It is built from each effect's own limits (Donner and Zou 2012), so that it holds for rare
    events too. The ratios that the data allow are unbounded if the second effect may be zero.
    """
    sampling = first.sampling
    policy, control = first.for_all(arm), first.for_all(0)
    top, bottom = (each.gain(policy, control, level) for each in (first, second))
    if not bottom.estimate:
        return without_interval(np.nan)
    influences = [each.influence(policy) - each.influence(control) for each in (first, second)]
    above, below = sampling.unit_totals(np.array(influences))
    sizes = float(np.linalg.norm(above) * np.linalg.norm(below))
    correlation = float(np.clip(above @ below / sizes, -1, 1)) if sizes else 0.0
    ratio = top.estimate / bottom.estimate
    if not np.isfinite([top.std_error, bottom.std_error]).all():
        return without_interval(ratio)
    own, other = top.std_error, ratio * bottom.std_error
    variance = max(own**2 + other**2 - 2 * correlation * own * other, 0.0)
    std_error = variance**0.5 / abs(bottom.estimate)
    if bottom.low <= 0 <= bottom.high:
        return Estimate(ratio, std_error, -np.inf, np.inf)
    if bottom.estimate < 0:
        top, bottom = _negated(top), _negated(bottom)
    low = _lowest_ratio(top, bottom, correlation)
    return Estimate(ratio, std_error, low, -_lowest_ratio(_negated(top), bottom, -correlation))


def _lowest_ratio(top: Estimate, bottom: Estimate, correlation: float) -> float:
    """Return the R at which the lower limit of ``top - R * bottom`` is zero, for ``bottom > 0``."""
    own = top.estimate - top.low
    other = bottom.high - bottom.estimate if top.low > 0 else bottom.estimate - bottom.low
    # The root of a R^2 - 2 b R + c, in whichever form cannot divide by zero.
    a, c = bottom.estimate**2 - other**2, top.estimate**2 - own**2
    b = top.estimate * bottom.estimate - correlation * own * other
    root = max(b * b - a * c, 0.0) ** 0.5
    return float(c / (b + root) if top.low > 0 else (b - root) / a)


def _negated(found: Estimate) -> Estimate:
    return Estimate(-found.estimate, found.std_error, -found.high, -found.low)


def ratio_in_group(rewards: Rewards, members: Bools, arm: int, level: float) -> Estimate:
    """Return a group's risk under an arm over that under the control, by the delta method."""
    variance, rows = rewards.variance, np.flatnonzero(members)
    weight, values = variance.sampling.weight[rows], rewards.by_arm[rows][:, [0, arm]]
    base, risk = means = weight @ values / weight.sum()
    is_seen = variance.taken[rows][:, [0, arm]].T & (variance.seen[rows] > 0)
    events = is_seen @ variance.outcome[rows]
    if (
        means.min() <= 0
        or not events.all()
        or is_seen.sum(axis=1).min() < MIN_ROWS
        or (events == is_seen.sum(axis=1)).all()
    ):
        with np.errstate(divide="ignore", invalid="ignore"):
            crude = events / is_seen.sum(axis=1)
            return Estimate(float(crude[1] / crude[0]), np.inf, 0.0, np.inf)
    influence = np.zeros(len(members))
    influence[rows] = weight * (values[:, 1] / risk - values[:, 0] / base) / weight.sum()
    log = variance.interval(float(np.log(risk / base)), influence, None, level)
    low, high = np.exp(np.clip([log.low, log.high], -700, 700)).tolist()
    return Estimate(float(risk / base), float(risk / base) * log.std_error, low, high)
