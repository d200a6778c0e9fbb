"""Read from a policy how rows are to be valued: its arms, direction, costs and budget."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

from .._numerics.process import same_warning_filters
from .._rewards.decision import Decision, Valuation, rewards_for, with_eligibility
from .._rewards.estimators import IPW
from .._rewards.preferences import Goal
from .._rules.core.wrapped import rules_within
from .._study.arms import order_arms
from .._study.columns import ColumnError
from .._study.covariates import read_covariates
from .._study.schema import preview
from .._study.study import Sample
from .._wrappers.layers import peel
from ..exceptions import ConfoundingWarning

_TRIAL_ASSUMED = (
    "The rule was fitted with propensities that vary, but this evaluation assumes a simple "
    "randomised trial. Unless these rows come from one, pass the same rewards or propensity."
)
_CENSORING_IGNORED = (
    "The rule was fitted with a censoring_model, but this evaluation assumes that censoring is "
    "unrelated to X. Unless it is, pass the same rewards."
)


def setting(policy: Any, name: str, given: Any, default: Any) -> Any:
    """Return what the caller gave, or else what the policy was built with."""
    if given is not None:
        return given
    values = [getattr(rule, name) for rule in rules_within(policy)] or [default]
    if any(value != values[0] for value in values):
        raise ValueError(f"The rules inside the policy disagree on {name}. Pass {name} yourself.")
    return values[0]


def decision_for(
    policy: Any,
    sample: Sample,
    rewards: str | IPW,
    control: Hashable,
    greater_is_better: bool | None,
    treatment_cost: Any,
    seed: int,
) -> Decision:
    """Return the rewards that value ``policy`` (fitted, fixed or None) on all columns of X."""
    goal = Goal.of(
        setting(policy, "greater_is_better", greater_is_better, True),
        setting(policy, "treatment_cost", treatment_cost, 0.0),
        setting(policy, "budget", None, None),
        setting(policy, "prices", None, None),
        setting(policy, "constraints", None, None),
    )
    classes = order_arms(
        sample.target, setting(policy, "control", control, None), goal.one_sided_option
    )
    valuation = Valuation(goal, classes, rewards, seed)
    with same_warning_filters():
        try:
            decision = rewards_for(valuation, sample)
        except ColumnError:
            if not peel(policy).transformers:
                raise
            decision = _on_terms(valuation, sample)
    return decision.with_warnings(list(_adjusts_for_less(decision, policy)))


def _on_terms(valuation: Valuation, sample: Sample) -> Decision:
    """Encode the columns for models that cannot read them.

    A policy's own transformers are not used for this, as they may drop confounders.
    """
    encoded, names = sample.covariates.encoded, sample.covariates.schema.names
    study = with_eligibility(sample, valuation.goal, valuation.classes)
    decision = rewards_for(valuation, replace(study, covariates=read_covariates(encoded.terms)))
    decision = replace(decision, study=study)
    left_out = [name for name, fault in zip(names, encoded.faults, strict=True) if fault]
    if not left_out:
        return decision
    kind = ConfoundingWarning if decision.nuisances.adjusting_models else UserWarning
    message = (
        f"The columns {preview(left_out)} cannot be encoded as they are, so the rewards do not "
        "adjust for them. Encode them, or leave them out of X."
    )
    return decision.with_warnings([kind(message)])


def _adjusts_for_less(decision: Decision, policy: Any) -> Iterator[Warning]:
    """Warn where the policy's own fit corrected a bias that these rewards do not."""
    nuisances, study = decision.nuisances, decision.study
    own = [rule.record_.nuisances for rule in rules_within(policy) if hasattr(rule, "record_")]
    assumes_trial = nuisances.is_simple_trial and study.propensity is None
    if assumes_trial and not all(each.is_simple_trial for each in own):
        yield ConfoundingWarning(_TRIAL_ASSUMED)
    has_plain_censoring = study.event is not None and not nuisances.censoring.has_model
    if has_plain_censoring and any(each.censoring.has_model for each in own):
        yield ConfoundingWarning(_CENSORING_IGNORED)
