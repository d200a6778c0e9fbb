"""The steps of a bootstrap analysis, in order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._effects.average import Effects, effects_of
from .._evaluation.folds import Plan
from .._evaluation.targeting.calibration import calibrate
from .._evaluation.targeting.functions import ranked_in_turn
from .._evaluation.value.held_out import hold_out
from .._evaluation.value.policy_value import deciding_gain
from .._numerics.policy import Policy
from .._numerics.significance import LEVEL
from .._progress import progress_line
from .._rewards.confounding import confounding_note
from .._rewards.decision import Decision
from .._rules.core.base import BaseRule
from .._rules.core.task import Task, Training
from .._rules.core.wrapped import Fitted, fit_copy, unwrap
from .._rules.linear.base import LinearRule, learn, line_of, traits_of
from .._rules.linear.smooth import SmoothOTRClassifier
from .._solver.linear_fit import LinearFit
from .._study.interface import Staged
from .._study.study import Study
from .._warnings import distinct
from .._wrappers.layers import peel
from . import diagnostics
from .conclusions import (
    Conclusions,
    Findings,
    Refits,
    all_terms,
    contested_pairs,
    find_boundaries,
    replicate_rules,
)
from .intervals import IntervalRule
from .replicates import Job, Replicates, run_refits, run_replicates
from .value import best_untargeted, best_value, gain_bound
from .weights import Draw, RandomWeights


class Resampling(NamedTuple):
    """How the replicates are made and read."""

    n_replicates: int
    kind: str
    level: float
    draw: Draw


@dataclass(frozen=True)
class Analysis:
    """A finished analysis."""

    fitted: Fitted
    n_repeats: int
    findings: Findings
    replicates: Replicates | None  # None unless the rule is linear


def analyse(estimator: Any, study: Study, plan: Plan, resampling: Resampling) -> Analysis:
    """Fit the rule, its folds and its replicates. ``plan.cv`` may be None."""
    with progress_line(1, "fit to all rows", plan.verbose) as progress:
        fitted = fit_copy(estimator, study, plan.seed, keep_training=True)
        progress.advance(1)
    rule, training, level = fitted.layers.core, fitted.training, resampling.level
    assert training is not None
    record, task = rule.record_, training.task
    decision = fitted.decision(study)
    folds = None if plan.cv is None else hold_out(estimator, study, plan, lambda: [decision])
    warnings = [*fitted.warnings, *task.payoffs.variance.warnings()]
    further = distinct([*warnings, *(folds.warnings if folds else ())])[len(distinct(warnings)) :]
    warnings += [type(each)(f"In a fold of the held-out value: {each}") for each in further]
    tested = folds.at_level(LEVEL) if folds else None
    names = fitted.layers.column_names(study.covariates.schema, record.schema)

    verdict = diagnostics.reach_verdict(training, decision.payoffs, tested, warnings)
    lead = (
        (training.policy, tested and deciding_gain(tested)) if verdict.personalise else (None, None)
    )
    findings = Findings(
        names,
        level,
        folds.at_level(level) if folds and level != LEVEL else tested,
        verdict,
        _effects(fitted, task, decision, names, level),
        tuple(warnings),
        checksum=study.checksum,
        confounding=confounding_note(decision, *lead),
    )
    n_repeats = len(folds.draws) if folds else 0
    # The bootstrap of a line knows only a budget at flat prices.
    if isinstance(rule, LinearRule) and record.limited is None and not record.goal.limits:
        return Analysis(fitted, n_repeats, *_of_line(rule, training, findings, plan, resampling))
    rules = training.replicates
    if training.refit is not None:
        weights, count = (
            RandomWeights(task.study.sampling, resampling.draw, plan.seed),
            resampling.n_replicates,
        )
        rules = run_refits(training.refit, weights, count, plan.workers, plan.verbose)
    calibration = None
    if folds and hasattr(rule, "predict_effect"):
        tests = [test for _, test in plan.splits(study)]
        calibration = calibrate(decision, ranked_in_turn(estimator, study, tests, plan), level)
    return Analysis(
        fitted, n_repeats, Refits(**vars(findings), rules=rules, calibration=calibration), None
    )


def _effects(
    fitted: Fitted, task: Task, decision: Decision, names: Sequence[str], level: float
) -> Effects | None:
    """The modifiers are the rule's columns, or the raw ones if the outcome shaped those."""
    is_own, compared = decision is task.decision, decision.comparable()
    if compared is None:
        return None
    if compared is not decision:
        decision = compared
        task = replace(task, study=task.study.subset(decision.rows), decision=decision)
    if is_own:
        record, steps = fitted.layers.core.record_, fitted.layers.transformers
        own_names = [names[at] for at in record.own_positions]
        return effects_of(
            task.study, task.rewards, level, own_names, record.schema, record.own, steps
        )
    raw = decision.study.covariates
    own = tuple(at for at, fault in enumerate(raw.encoded.faults) if not fault) or None
    study = decision.study.narrowed(own)
    return effects_of(
        study, decision.rewards, level, study.covariates.schema.names, raw.schema, own, ()
    )


def _of_line(
    rule: LinearRule,
    reported: Training[LinearFit],
    findings: Findings,
    plan: Plan,
    resampling: Resampling,
) -> tuple[Conclusions, Replicates]:
    (count, kind, level, draw), traits, task = resampling, traits_of(rule), reported.task
    needs_best = traits.is_shrunken or task.study.has_few_columns
    best = _maximise_value(reported) if needs_best and not traits.maximises_value else reported
    # Among very many columns, a linear rule can give nearly every row its luckiest arm.
    luckiest = Policy.of(task.payoffs.benefit.argmax(axis=1), task.payoffs.n_arms)
    resampled = best if traits.is_shrunken else reported
    if traits.is_shrunken:
        traits = replace(traits_of(SmoothOTRClassifier()), is_shrunken=True)
    line, budget = line_of(resampled), task.constraints

    helps = findings.verdict.personalise and line.anchor is not None
    weights = RandomWeights(task.study.sampling, draw, plan.seed)
    job = Job(resampled.fit, resampled.arms, resampled.policy, task.payoffs, weights, budget)
    contested = contested_pairs(job) if helps else []
    job = replace(job, rough=not contested)
    replicates = run_replicates(job, count, plan.workers, plan.verbose)
    samples, design = replicate_rules(job, replicates.theta, line), job.fit.design
    interval = IntervalRule(kind, level, np.inf, job.refitter.undersmooths)
    boundaries = find_boundaries(
        resampled, job, samples, interval, contested, traits.needs_people_near
    )
    shown = [boundary for boundary in boundaries.values() if boundary.flaw != "no evidence"]
    terms = rule.record_.own_encoding.names(
        [findings.names[at] for at in rule.record_.own_positions]
    )
    only_arm = task.study.classes.tolist()[resampled.arms[0]]
    weak = diagnostics.weak_rule_warning(line, helps, shown, terms, only_arm, budget)
    if traits.is_shrunken and (findings.verdict.personalise or rule.anchor_ is None):
        # The adaptive rule has answered, and those coefficients are not its own.
        weak = None
    n_stopped = int((~replicates.converged).sum())
    stopped = diagnostics.convergence_warning(traits.convergence_remedy, n_stopped, count)
    fallback = None if helps else best_untargeted(task.payoffs, budget)
    conclusions = Conclusions(
        **vars(findings),
        terms=all_terms(line, samples, boundaries, design.free),
        boundaries=boundaries,
        free=design.free,
        column_std=design.scale,
        is_smoothed_instead=traits.is_shrunken,
        has_decisions=any(boundary.flaw != "anchor" for boundary in shown),
        best_value=best_value(
            job, replicates.value, replicates.mean_optimism, kind, level, fallback
        ),
        gain_bound=gain_bound(task.payoffs, best.policy if needs_best else luckiest, budget, level),
        coefficient_warnings=(*map(UserWarning, traits.warnings), *filter(None, (weak, stopped))),
    )
    return conclusions, replicates


def _maximise_value(reported: Training[LinearFit]) -> Training[LinearFit]:
    """Fit the smoothed rule to the same rewards, on the same scale if it can be."""
    anchor = reported.task.anchor
    if anchor is None:
        anchor = line_of(reported).anchor
    return learn(SmoothOTRClassifier(), replace(reported.task, anchor=anchor))


def one_rule(estimator: Any) -> BaseRule[Any]:
    if isinstance(peel(estimator).core, Staged):
        raise ValueError(
            "BootstrapOTR does not take a regime: wherever a later decision has no effect for some "
            "people, an earlier stage's coefficients are not regular, and the bootstrap fails for "
            "them. Use cross_val_value for the regime's value. For the last stage's rule, fit "
            "BootstrapOTR(rule) to those who faced that decision, with their history as X: "
            "regime.history(X, stage)."
        )
    return unwrap(estimator).core
