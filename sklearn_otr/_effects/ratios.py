"""Ratios: of two arms' risks, and of an arm's effects on two outcomes."""

import numpy as np

from .._numerics.arrays import Bools
from .._numerics.estimate import Estimate, without_interval
from .._numerics.significance import critical_value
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

    The ratios that the data allow are unbounded if the second effect may be zero.
    """
    sampling = first.sampling
    policy, control = first.for_all(arm), first.for_all(0)
    top, bottom = (sampling.mean(each.benefit[:, arm]) for each in (first, second))
    if not bottom:
        return without_interval(np.nan)
    ratio = top / bottom
    above, below = (each.influence(policy) - each.influence(control) for each in (first, second))
    residual = above - ratio * below
    totals = sampling.unit_totals(np.array([residual, below]))
    (own, cross), (_, noise) = totals @ totals.T * sampling.n_units / (sampling.n_units - 1)
    square = float(critical_value(level, sampling.degrees_of_freedom(residual))) ** 2
    std_error = float(np.sqrt(own) / abs(bottom))
    if (curvature := bottom**2 - square * noise) <= 0:
        return Estimate(ratio, std_error, -np.inf, np.inf)
    centre = ratio - square * cross / curvature
    reach = np.sqrt((square * cross) ** 2 + curvature * square * own) / curvature
    return Estimate(ratio, std_error, float(centre - reach), float(centre + reach))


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
