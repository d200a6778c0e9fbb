"""From the pickles of release 0.1.0, which kept private attributes, to a record of each fit."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._evaluation.value.policy_value import PolicyValue, gains_of
from .._inference.bootstrap import BootstrapOTR
from .._inference.boundary import BoundaryRecord
from .._inference.conclusions import Conclusions
from .._numerics.estimate import Estimate
from .._rewards.propensity import EstimatedPropensity, KnownPropensity, predict_arms
from .._rewards.rewards import Nuisances
from .._rules.core.base import BaseRule
from .._rules.core.record import RuleRecord
from .._rules.linear.model import Line
from .._study.schema import Schema
from .._summary.bootstrap import Terms
from .._summary.verdict import Verdict
from .._wrappers.layers import peel
from .records import with_fields


def upgrade(item: Any) -> None:
    state = vars(item)
    if isinstance(item, BaseRule) and "_schema" in state:
        state["record_"] = _rule_record(state)
        shares = dict(
            zip(state["classes_"].tolist(), state["record_"].shares.tolist(), strict=True)
        )
        state.update(shares_=shares, spend_=state["share_treated_"], shadow_price_=0.0)
        if "classifier_" in state:
            state["classifier_arms_"] = state["classes_"]
    elif isinstance(item, BootstrapOTR) and "_schema" in state:
        state["record_"] = _conclusions(state)
    elif isinstance(item, PolicyValue):
        state.update(vars(PolicyValue(**state)))


def _rule_record(state: dict[str, Any]) -> RuleRecord:
    line = None
    if "coef_" in state:
        coef, intercept = state["coef_"][None], np.array([state["intercept_"]])
        # 0.1.0 kept no measure of the evidence, and recommended every rule.
        line = with_fields(
            Line,
            coef=coef,
            intercept=intercept,
            anchor=state["anchor_"],
            digits=state.pop("_digits"),
            scale=1.0,
            margin=np.inf,
        )
    schema: Schema = state.pop("_schema")
    return with_fields(
        RuleRecord,
        schema=schema,
        own=None,
        classes=state["classes_"],
        goal=state.pop("_goal"),
        nuisances=_nuisances(state.pop("_nuisances"), state["_n_rows"]),
        n_rows=state.pop("_n_rows"),
        value=state["value_"],
        shares=_both(state["share_treated_"]),
        warnings=state["warnings_"],
        line=line,
        spending=None,
    )


def _both(treated: Any) -> Any:
    return np.array([1 - treated, treated])


def _nuisances(old: Nuisances, n_rows: int) -> Nuisances:
    source = old.propensity
    if isinstance(source, EstimatedPropensity):
        source = EstimatedPropensity(
            replace(cast(Any, source.model), predict=predict_arms), source.clip, n_rows
        )
    elif source.common is not None:
        source = KnownPropensity(_both(source.common))
    return with_fields(Nuisances, **vars(old) | {"propensity": source})


def _conclusions(state: dict[str, Any]) -> Conclusions:
    del state["_schema"]
    rule, held_out = peel(state["estimator_"]).core, state["held_out_"]
    if held_out is not None:
        for name in ("gain_over", "shares"):
            by_position = vars(held_out)[name].values()
            vars(held_out)[name] = dict(zip(rule.classes_.tolist(), by_position, strict=True))
    is_held_out = held_out is not None and min(g.low for g in gains_of(held_out).values()) > 0
    is_identified, samples = state["identified_"], state["value_samples_"]
    personalise = is_identified or (is_held_out and rule.anchor_ is not None)
    verdict = Verdict(personalise, is_held_out, False, None, [True, True])
    terms = Terms(
        rule.record_.model.rules,
        np.column_stack([state["intercept_samples_"], state["coef_samples_"]])[:, None],
        np.vstack([state["intercept_interval_"], state["coef_interval_"]])[None],
        rule.anchor_,
    )
    interval, std = state.pop("_interval_rule"), state.pop("_column_std")
    flaw = None if is_identified else "no evidence"
    optimism = rule.record_.goal.sign * state["optimism_"] * (interval.kind != "basic")
    # The training rows are gone, so what 0.1.0 did not compute cannot be had.
    state.update(shadow_price_=0.0, effects_=None, gain_bound_=None, verdict_=verdict.kind)
    state["n_repeats_"] = int(held_out is not None)
    return with_fields(
        Conclusions,
        names=tuple(state["coef_names_"]),
        terms=terms,
        boundaries={
            (0, 1): BoundaryRecord(rule.anchor_, interval, state["anchor_flip_rate_"], flaw)
        },
        free=np.flatnonzero(np.ptp(terms.limits[0, 1:], axis=1)),
        column_std=std,
        is_smoothed_instead=False,
        has_decisions=is_identified,
        best_value=Estimate(rule.value_ - optimism, samples.std(ddof=1), *state["value_interval_"]),
        held_out=held_out,
        verdict=verdict,
        effects=None,
        gain_bound=None,
        warnings=state["warnings_"],
        limits=(),
    )
