"""The effect of an arm in a group of people."""

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.estimate import UNKNOWN, Estimate, without_interval
from .._study.arms import MIN_ROWS
from .rewards import Rewards


def effect_in_group(
    rewards: Rewards,
    members: Floats,
    arm: int,
    level: float,
    moved: Floats | None = None,
    extra: float = 0.0,
) -> Estimate:
    """Average the difference from the control's reward, over rows weighted by ``members``.

    ``moved`` adds to each row's influence, and ``extra`` to the variance.
    """
    variance, weight = rewards.variance, rewards.variance.sampling.weight
    scaled, effects = members / (weight @ members), rewards.by_arm[:, arm] - rewards.by_arm[:, 0]
    estimate = float(weight @ (scaled * effects))
    if variance.lacks_chance(members[:, None])[:, [0, arm]].any():
        return UNKNOWN
    if variance.fewest_people(weight * members, (0, arm)) < MIN_ROWS - 1e-9:
        return without_interval(estimate)
    arms = np.eye(rewards.by_arm.shape[1])
    arm_weights = np.outer(arms[arm] - arms[0], scaled).T
    # HC2, less the part that the interval allows for any mean.
    sampling = variance.sampling
    absorbed = np.minimum(sampling.by_row(sampling.unit_totals(weight * scaled)), 0.9)
    residuals = (effects - estimate) * np.sqrt((1 - 1 / sampling.n_units) / (1 - absorbed))
    values = scaled * residuals + (0.0 if moved is None else moved)
    influence = variance.influence(values, arm_weights)
    return variance.interval(estimate, influence, arm_weights, level, extra)
