"""From replicates to the intervals and warnings that the bootstrap reports."""

from dataclasses import dataclass

from .._evaluation.cross_validation import HeldOut
from .._evaluation.policy_value import PolicyValue
from .._numerics.arrays import Floats
from .._rules.anchor import anchor_scale
from .._rules.linear import LinearRule, traits_of
from . import diagnostics
from .intervals import IntervalRule, unbounded
from .replicates import Job, Replicates
from .value import value_interval


@dataclass(frozen=True)
class Conclusions:
    """What a fitted bootstrap knows."""

    names: tuple[str, ...]
    coef_samples: Floats
    intercept_samples: Floats
    value_samples: Floats
    coef_interval: Floats
    intercept_interval: Floats
    value_interval: Floats
    optimism: float
    held_out: PolicyValue | None
    identified: bool
    anchor_flip_rate: float
    n_not_converged: int
    cautions: tuple[Warning, ...]
    interval: IntervalRule
    column_std: Floats


def infer(
    rule: LinearRule,
    names: tuple[str, ...],
    job: Job,
    replicates: Replicates,
    held_out: HeldOut | None,
    kind: str,
    level: float,
) -> Conclusions:
    design = job.fit.design
    coef, intercept = design.in_user_units(replicates.theta)
    scale = anchor_scale(coef, rule.anchor_)
    coef, intercept = coef[:, 0] / scale[:, None], intercept[:, 0] / scale

    helps = diagnostics.personalising_helps(job, held_out)
    flip_rate = diagnostics.anchor_flip_rate(rule, coef)
    weak = diagnostics.weak_rule_warning(rule, names, helps, flip_rate, level)
    n_not_converged = int((~replicates.converged).sum())
    stopped = diagnostics.convergence_warning(rule, n_not_converged, len(coef))
    cautions = [
        *rule.warnings_,
        *map(UserWarning, traits_of(rule).cautions),
        *filter(None, (weak, stopped)),
    ]
    if held_out is not None:
        cautions += _only_in_folds(held_out, rule)

    freedom = job.sampling.degrees_of_freedom(design.matrix * job.fit.pull)
    interval = IntervalRule(kind, level, freedom)
    optimism = max(float(replicates.optimism.mean()), 0.0)
    return Conclusions(
        names,
        coef,
        intercept,
        replicates.value,
        unbounded(len(names)) if weak else _coef_limits(rule, job, interval, coef),
        unbounded() if weak else interval(rule.intercept_, intercept),
        value_interval(job, replicates.value, optimism, kind, level, helps),
        optimism,
        held_out.at_level(level) if held_out else None,
        weak is None,
        flip_rate,
        n_not_converged,
        tuple(cautions),
        interval,
        design.scale,
    )


def _coef_limits(rule: LinearRule, job: Job, interval: IntervalRule, samples: Floats) -> Floats:
    limits = interval(rule.coef_, samples)
    # A column that a penalty keeps at zero is not thereby known to be zero.
    candidates = job.fit.design.columns
    limits[candidates[~limits[candidates].any(axis=1)]] = unbounded()
    if rule.anchor_ is not None:
        limits[rule.anchor_] = rule.coef_[rule.anchor_]
    return limits


def _only_in_folds(held_out: HeldOut, rule: LinearRule) -> list[Warning]:
    known = {type(caution) for caution in rule.warnings_}
    return [
        type(caution)(f"In a fold of the held-out value: {caution}")
        for caution in held_out.cautions
        if type(caution) not in known
    ]
