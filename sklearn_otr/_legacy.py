"""Open the pickles of earlier releases. No live code depends on anything here.

A pickle names each class by the module that it stood in, and holds its attributes as they were.
So names that have moved are put back, and each estimator's attributes are brought up to date.
"""

import inspect
import sys
from dataclasses import is_dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from ._evaluation.curve import TargetingCurve
from ._evaluation.effects import Effects
from ._evaluation.policy_value import PolicyValue, gains_of
from ._inference.bootstrap import BootstrapOTR
from ._inference.boundary import BoundaryRecord
from ._inference.conclusions import Conclusions
from ._numerics.estimate import Estimate
from ._plots.coefficient_display import CoefficientDisplay
from ._plots.display import Display
from ._plots.rule_display import RuleDisplay
from ._plots.value_curve_display import ValueCurveDisplay
from ._regimes.induction import FittedStage, RegimeRecord
from ._rewards.estimators import Nuisances
from ._rewards.preferences import Goal
from ._rewards.propensity import EstimatedPropensity, KnownPropensity, predict_arms
from ._rewards.ridge import LinearOutcome
from ._rules.base import BaseRule
from ._rules.record import Groups, Line, RuleRecord
from ._study.encoding import Encoding, Unreadable
from ._study.schema import Schema
from ._study.splitter import TreatmentKFold
from ._summary.bootstrap import Terms
from ._summary.numbers import outcome_name
from ._summary.verdict import ArmRanking, Verdict
from ._versions import UPGRADES
from ._wrappers.layers import peel
from .datasets._study import index
from .datasets._two_arms import binary_effect, curved_effect, survival_effect

# From where a pickle looks for a name, to what now stands for it.
_MOVED: dict[str, Any] = {
    "_report.coefficient_display.CoefficientDisplay": CoefficientDisplay,
    "_report.rule_display.RuleDisplay": RuleDisplay,
    "_report.value_curve_display.ValueCurveDisplay": ValueCurveDisplay,
    "_evaluation.splitter.TreatmentKFold": TreatmentKFold,
    "_inference.boundary.Border": BoundaryRecord,
    "_rewards.goal.Goal": Goal,
    "_summary.rule.Groups": Groups,
    "_summary.report.Terms": Terms,
    "_regimes.backward.FittedStage": FittedStage,
    "_regimes.backward.RegimeRecord": RegimeRecord,
    "_summary.verdict.Ranking": ArmRanking,
    "datasets._index": index,
    "datasets._curved_effect": curved_effect,
    "datasets._binary_effect": binary_effect,
    "datasets._survival_effect": survival_effect,
}
_RENAMED_FIELDS = {"cautions": "warnings", "borders": "boundaries", "shortening": "scale"}


def _put_back(path: str, item: Any) -> None:
    *packages, name = path.split(".")
    for depth in range(1, len(packages) + 1):
        where = ".".join([__package__, *packages[:depth]])
        module = sys.modules.setdefault(where, ModuleType(where))
    setattr(module, name, item)


def _rename_fields(record: Any) -> None:
    if isinstance(record, dict | tuple):
        for each in record.values() if isinstance(record, dict) else record:
            _rename_fields(each)
    elif is_dataclass(record) and type(record).__module__.startswith(f"{__package__}._"):
        state = vars(record)
        for old in _RENAMED_FIELDS.keys() & state.keys():
            state[_RENAMED_FIELDS[old]] = state.pop(old)
        _rename_fields(state)


def _upgrade(item: Any, written: int) -> None:
    state = vars(item)
    if isinstance(item, BaseEstimator | Display):
        for name, parameter in inspect.signature(type(item)).parameters.items():
            if parameter.default is not parameter.empty:
                state.setdefault(name, parameter.default)
    if written == 1:
        _from_first_release(item)
    _rename_fields(state.get("record_"))
    if isinstance(item, BaseRule) and "record_" in state:
        _add_encoding(item)
    elif isinstance(item, BootstrapOTR) and "record_" in state:
        vars(item.record_)["level"] = state["record_"].interval.level
    elif isinstance(item, Effects):
        record, description = item.record, vars(item.record.description)
        description["measure"] = outcome_name(description.pop("horizon"))
        vars(record)["encoding"] = Encoding.of_complete_numbers(len(record.projection.centre))
    elif isinstance(item, TargetingCurve):
        share = item.share
        untargeted = share * max(item.gain[-1], 0)
        state.update(spend=share, shares=np.column_stack([1 - share, share]), untargeted=untargeted)


def _add_encoding(rule: BaseRule[Any]) -> None:
    """Before 0.3.0 a rule kept no means, so it cannot fill a gap."""
    record = rule.record_
    state, count = vars(record), record.schema.n_features
    # A user's classifier may have read text or gaps itself, unless a default model saw them too.
    has_ridge = any(isinstance(model, LinearOutcome) for model in record.nuisances.outcome)
    is_numeric = record.line is not None or has_ridge
    state["encoding"] = (
        Encoding.of_complete_numbers(count) if is_numeric else Encoding((Unreadable(),) * count)
    )
    state["measure"] = outcome_name(record.nuisances.censoring.horizon)
    if record.spending and (with_lottery := vars(record.spending).pop("shares")) is not None:
        state["shares"] = with_lottery
    if record.line is not None:
        rule.coef_names_ = np.array(record.schema.names, dtype=object)
        vars(record.line)["tolerance"] = 1e-13 * float(np.abs(record.line.intercept).max())


def _from_first_release(item: Any) -> None:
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
        line = Line(coef, intercept, state["anchor_"], state.pop("_digits"), 1.0, np.inf)
    schema: Schema = state.pop("_schema")
    return RuleRecord(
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
        encoding=Encoding(()),
        measure="",
    )


def _both(treated: Any) -> Any:
    return np.array([1 - treated, treated])


def _nuisances(old: Nuisances, n_rows: int) -> Nuisances:
    source = old.propensity
    if isinstance(source, EstimatedPropensity):
        source = EstimatedPropensity(
            replace(source.model, predict=predict_arms), source.clip, n_rows
        )
    elif source.common is not None:
        source = KnownPropensity(_both(source.common))
    return replace(old, propensity=source)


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
        rule.record_.line.rules,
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
    return Conclusions(
        names=tuple(state["coef_names_"]),
        level=interval.level,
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


for _path, _item in _MOVED.items():
    _put_back(_path, _item)
UPGRADES.append(_upgrade)
