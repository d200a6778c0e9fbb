"""The interval for the value of the best linear rule."""

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.estimate import estimate_mean
from .intervals import IntervalRule
from .replicates import Job


def value_interval(
    job: Job, samples: Floats, optimism: float, kind: str, level: float, personalising_helps: bool
) -> Floats:
    """Return the interval; every kind but the paper's allows for the optimism of the fit."""
    payoffs, sampling = job.payoffs, job.sampling
    values = payoffs.under(job.arms)
    rule = IntervalRule(kind, level, sampling.degrees_of_freedom(sampling.influence(values)))
    limits = rule(sampling.mean(values), samples)
    if kind == "basic":
        return limits
    limits = limits - payoffs.sign * optimism
    if personalising_helps:
        return limits
    # A rule fitted to noise has more optimism than replicates near it can show, so the
    # interval must leave room for the best rule being just the better single arm.
    better_arm = np.full(len(values), (sampling.weight @ payoffs.benefit).argmax())
    arm = estimate_mean(payoffs.under(better_arm), sampling, level)
    if payoffs.sign > 0:
        return np.array([min(limits[0], arm.low), limits[1]])
    return np.array([limits[0], max(limits[1], arm.high)])
