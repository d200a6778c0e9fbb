"""From replicates to the intervals and warnings that the bootstrap reports."""

from typing import Any

import numpy as np

from .._evaluation.cross_validation import HeldOut
from .._numerics.arrays import Floats
from .._rules.anchor import anchor_scale
from .._rules.linear import LinearRule
from . import diagnostics
from .intervals import IntervalRule, unbounded
from .replicates import Job, Replicates
from .value import value_interval


def infer(
    rule: LinearRule,
    names: tuple[str, ...],
    job: Job,
    replicates: Replicates,
    held_out: HeldOut | None,
    kind: str,
    level: float,
) -> dict[str, Any]:
    """Return the fitted attributes of ``BootstrapOTR``."""
    design = job.fit.design
    coef, intercept = design.in_user_units(replicates.theta)
    scale = anchor_scale(coef, rule.anchor_)
    coef, intercept = coef / scale[:, None], intercept / scale

    helps = diagnostics.personalising_helps(job, held_out)
    flip_rate = diagnostics.anchor_flip_rate(rule, coef)
    weak = diagnostics.weak_rule_warning(rule, names, helps, flip_rate, level)
    n_not_converged = int((~replicates.converged).sum())
    stopped = diagnostics.convergence_warning(rule, n_not_converged, len(coef))
    cautions = [*rule.warnings_, *rule._bootstrap_cautions(), *filter(None, (weak, stopped))]
    if held_out is not None:
        cautions += _only_in_folds(held_out, rule)

    freedom = job.sampling.degrees_of_freedom(design.matrix * job.fit.pull)
    interval = IntervalRule(kind, level, freedom)
    optimism = max(float(replicates.optimism.mean()), 0.0)
    return {
        "classes_": rule.classes_,
        "coef_": rule.coef_,
        "intercept_": rule.intercept_,
        "anchor_": rule.anchor_,
        "value_": rule.value_,
        "coef_names_": np.array(names, dtype=object),
        "coef_samples_": coef,
        "intercept_samples_": intercept,
        "value_samples_": replicates.value,
        "coef_interval_": unbounded(len(names))
        if weak
        else _coef_limits(rule, job, interval, coef),
        "intercept_interval_": unbounded() if weak else interval(rule.intercept_, intercept),
        "value_interval_": value_interval(job, replicates.value, optimism, kind, level, helps),
        "optimism_": optimism,
        "held_out_": held_out and held_out.at_level(level),
        "identified_": weak is None,
        "anchor_flip_rate_": flip_rate,
        "degrees_of_freedom_": freedom,
        "n_not_converged_": n_not_converged,
        "warnings_": tuple(cautions),
        "_interval_rule": interval,
        "_column_std": design.scale,
    }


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
