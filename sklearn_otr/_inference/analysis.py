"""The steps of a bootstrap analysis, in order."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._evaluation.effects import effects_of
from .._evaluation.folds import Plan
from .._evaluation.held_out import hold_out
from .._numerics.policy import Policy
from .._numerics.significance import LEVEL
from .._progress import progress_line
from .._regimes.backward import Decision
from .._rules.base import Training
from .._rules.linear import learn, traits_of
from .._rules.smooth import SmoothOTRClassifier
from .._rules.wrapped import Fitted, fit_copy
from .._solver.linear_fit import LinearFit
from .._study.study import Study
from . import diagnostics
from .conclusions import Conclusions, all_terms, find_boundaries, replicate_rules
from .intervals import IntervalRule
from .replicates import Job, Replicates, run_replicates
from .value import best_untargeted, best_value, gain_bound
from .weights import Draw


@dataclass(frozen=True)
class Analysis:
    """A finished analysis."""

    fitted: Fitted
    replicates: Replicates
    optimism: float
    n_repeats: int
    conclusions: Conclusions


def analyse(
    estimator: Any, study: Study, plan: Plan, count: int, kind: str, level: float, draw: Draw
) -> Analysis:
    """Fit the rule, its folds and ``count`` replicates. ``plan.cv`` may be None."""
    with progress_line(1, "fit to all rows", plan.verbose) as progress:
        fitted = fit_copy(estimator, study, plan.seed, keep_training=True)
        rule, reported = fitted.layers.core, fitted.training
        assert reported is not None
        traits, record, task = traits_of(rule), rule.record_, reported.task
        needs_best = traits.is_shrunken or task.study.has_few_columns
        best = _maximise_value(reported) if needs_best and not traits.maximises_value else reported
        # Among very many columns, a linear rule can give nearly every row its luckiest arm.
        luckiest = Policy.of(task.payoffs.benefit.argmax(axis=1), task.payoffs.n_arms)
        best_policy = best.policy if needs_best else luckiest
        progress.advance(1)
    resampled = best if traits.is_shrunken else reported
    if traits.is_shrunken:
        traits = replace(traits_of(SmoothOTRClassifier()), is_shrunken=True)
    line, budget = resampled.line, task.budget
    assert line is not None
    assert resampled.fit.refitter is not None

    decisions = [Decision.alone(task.study, task.goal, task.rewards)]
    folds = None if plan.cv is None else hold_out(estimator, study, plan, lambda: decisions)
    warnings = [*fitted.warnings, *task.payoffs.variance.warnings()]
    known = {type(warning) for warning in warnings}
    warnings += [
        type(warning)(f"In a fold of the held-out value: {warning}")
        for warning in (folds.warnings if folds else ())
        if type(warning) not in known
    ]
    tested = folds.at_level(LEVEL) if folds else None
    verdict = diagnostics.reach_verdict(reported, tested, warnings)
    helps = verdict.personalise and line.anchor is not None
    job = Job(
        resampled.fit,
        resampled.arms,
        resampled.policy,
        task.payoffs,
        draw,
        plan.seed,
        budget,
        rough=not helps,
    )
    replicates = run_replicates(job, count, plan.workers, plan.verbose)

    names = fitted.layers.column_names(study.covariates.schema, record.schema)
    own_names = [names[at] for at in record.own_positions]
    samples, design = replicate_rules(job, replicates.theta, line), job.fit.design
    interval = IntervalRule(kind, level, np.inf, resampled.fit.refitter.undersmooths)
    boundaries = find_boundaries(resampled, job, samples, interval, helps, traits.needs_people_near)
    shown = [boundary for boundary in boundaries.values() if boundary.flaw != "no evidence"]
    only_arm = study.classes.tolist()[resampled.arms[0]]
    weak = diagnostics.weak_rule_warning(
        line, helps, shown, record.own_encoding.names(own_names), only_arm, budget
    )
    n_stopped = int((~replicates.converged).sum())
    stopped = diagnostics.convergence_warning(traits.convergence_remedy, n_stopped, count)
    optimism = max(float(replicates.optimism.mean()), 0.0)
    fallback = None if helps else best_untargeted(task.payoffs, budget)
    conclusions = Conclusions(
        names=names,
        terms=all_terms(line, samples, boundaries, design.columns),
        boundaries=boundaries,
        free=design.columns,
        column_std=design.scale,
        is_smoothed_instead=traits.is_shrunken,
        has_decisions=any(boundary.flaw != "anchor" for boundary in shown),
        best_value=best_value(job, replicates.value, optimism, kind, level, fallback),
        held_out=folds.at_level(level) if folds and level != LEVEL else tested,
        verdict=verdict,
        effects=effects_of(
            task.study,
            task.rewards,
            level,
            own_names,
            record.schema,
            record.own,
            fitted.layers.transformers,
        ),
        gain_bound=gain_bound(task.payoffs, best_policy, budget, level),
        warnings=tuple(warnings),
        limits=(*map(UserWarning, traits.warnings), *filter(None, (weak, stopped))),
    )
    return Analysis(fitted, replicates, optimism, len(folds.draws) if folds else 0, conclusions)


def _maximise_value(reported: Training[LinearFit]) -> Training[LinearFit]:
    """Fit the smoothed rule to the same rewards, on the same scale if it can be."""
    anchor = reported.task.anchor
    if anchor is None and reported.line is not None:
        anchor = reported.line.anchor
    return learn(SmoothOTRClassifier(), replace(reported.task, anchor=anchor))
