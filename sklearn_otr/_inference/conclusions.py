"""From replicates to the intervals and warnings that the bootstrap reports."""

from dataclasses import dataclass

from .._evaluation.cross_validation import HeldOut
from .._evaluation.policy_value import PolicyValue
from .._numerics.arrays import Floats
from .._rules.anchor import anchor_scale
from .._rules.linear import LinearRule, traits_of
from .._rules.record import Line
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
    known: tuple[Warning, ...],
    names: tuple[str, ...],
    job: Job,
    replicates: Replicates,
    held_out: HeldOut | None,
    kind: str,
    level: float,
) -> Conclusions:
    design, line = job.fit.design, rule.record_.line
    assert line is not None
    coef, intercept = design.in_user_units(replicates.theta)
    scale = anchor_scale(coef, line.anchor)
    coef, intercept = coef[:, 0] / scale[:, None], intercept[:, 0] / scale

    helps = diagnostics.personalising_helps(job, held_out)
    flip_rate = diagnostics.anchor_flip_rate(rule, rule.record_.widen(coef))
    weak = diagnostics.weak_rule_warning(rule, names, helps, flip_rate, level)
    n_not_converged = int((~replicates.converged).sum())
    stopped = diagnostics.convergence_warning(rule, n_not_converged, len(coef))
    cautions = [
        *known,
        *map(UserWarning, traits_of(rule).cautions),
        *filter(None, (weak, stopped)),
    ]
    if held_out is not None:
        cautions += _only_in_folds(held_out, known)

    freedom = job.sampling.degrees_of_freedom(design.matrix * job.fit.pull)
    interval = IntervalRule(kind, level, freedom)
    optimism = max(float(replicates.optimism.mean()), 0.0)
    return Conclusions(
        names,
        coef,
        intercept,
        replicates.value,
        unbounded(coef.shape[1]) if weak else _coef_limits(line, job, interval, coef),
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


def _coef_limits(line: Line, job: Job, interval: IntervalRule, samples: Floats) -> Floats:
    limits = interval(line.coef[0], samples)
    # A column that a penalty keeps at zero is not thereby known to be zero.
    candidates = job.fit.design.columns
    limits[candidates[~limits[candidates].any(axis=1)]] = unbounded()
    if line.anchor is not None:
        limits[line.anchor] = line.coef[0, line.anchor]
    return limits


def _only_in_folds(held_out: HeldOut, cautions: tuple[Warning, ...]) -> list[Warning]:
    known = {type(caution) for caution in cautions}
    return [
        type(caution)(f"In a fold of the held-out value: {caution}")
        for caution in held_out.cautions
        if type(caution) not in known
    ]
