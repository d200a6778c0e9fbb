"""Rewards fitted afresh to a study, the same for every policy that is measured on it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

from .._numerics.process import same_warning_filters
from .._rewards.estimators import IPW, Rewards, estimate_rewards
from .._rewards.payoffs import Payoffs
from .._rewards.preferences import Goal
from .._rules.core.wrapped import rules_within
from .._study.arms import order_arms
from .._study.columns import ColumnError
from .._study.covariates import read_covariates
from .._study.schema import preview
from .._study.study import Sample, Study, with_arms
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


@dataclass(frozen=True)
class EvaluationRewards:
    """Each person's payoff under each arm."""

    study: Study
    goal: Goal
    rewards: Rewards
    payoffs: Payoffs
    warnings: tuple[Warning, ...]


def setting(policy: Any, name: str, given: Any, default: Any) -> Any:
    """Return what the caller gave, or else what the policy was built with."""
    if given is not None:
        return given
    values = [getattr(rule, name) for rule in rules_within(policy)] or [default]
    if any(value != values[0] for value in values):
        raise ValueError(f"The rules inside the policy disagree on {name}. Pass {name} yourself.")
    return values[0]


def fit_evaluation_rewards(
    policy: Any,
    sample: Sample,
    rewards: str | IPW,
    control: Hashable,
    greater_is_better: bool | None,
    treatment_cost: Any,
    seed: int,
) -> EvaluationRewards:
    goal = Goal.of(
        setting(policy, "greater_is_better", greater_is_better, True),
        setting(policy, "treatment_cost", treatment_cost, 0.0),
        setting(policy, "budget", None, None),
        setting(policy, "prices", None, None),
    )
    control = setting(policy, "control", control, None)
    study = with_arms(sample, order_arms(sample.target, control, goal.one_sided_option))
    warnings: list[Warning] = []
    with same_warning_filters():
        try:
            nuisances, estimated = estimate_rewards(rewards, study, seed)
        except ColumnError:
            if not peel(policy).transformers:
                raise
            # The policy's own transformers may drop confounders, and differ between policies.
            encoded, names = study.covariates.encoded, study.covariates.schema.names
            left_out = [name for name, fault in zip(names, encoded.faults, strict=True) if fault]
            numeric = replace(study, covariates=read_covariates(encoded.terms))
            nuisances, estimated = estimate_rewards(rewards, numeric, seed)
            if left_out:
                kind = ConfoundingWarning if nuisances.adjusting_models else UserWarning
                warnings.append(
                    kind(
                        f"The columns {preview(left_out)} cannot be encoded as they are, so the "
                        "rewards do not adjust for them. Encode them, or leave them out of X."
                    )
                )
    own = [rule.record_.nuisances for rule in rules_within(policy) if hasattr(rule, "record_")]
    assumes_trial = nuisances.is_simple_trial and study.propensity is None
    if assumes_trial and not all(each.is_simple_trial for each in own):
        warnings.append(ConfoundingWarning(_TRIAL_ASSUMED))
    if (
        study.event is not None
        and not nuisances.censoring.has_model
        and any(each.censoring.has_model for each in own)
    ):
        warnings.append(ConfoundingWarning(_CENSORING_IGNORED))
    payoffs = estimated.payoffs(goal, study.classes)
    return EvaluationRewards(
        study,
        goal,
        estimated,
        payoffs,
        (*estimated.warnings, *warnings, *payoffs.variance.warnings()),
    )
