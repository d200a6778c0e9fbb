"""Open the pickles of release 0.1.0. No live code depends on anything here.

A pickle names each class by the module that it stood in, and holds its attributes as they were.
So names that have moved are put back, and each estimator's attributes are brought up to date.
"""

import inspect
import sys
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from ._inference.bootstrap import BootstrapOTR
from ._inference.conclusions import Conclusions
from ._plots import coefficient_display, rule_display, value_curve_display
from ._rewards.estimators import Nuisances
from ._rewards.propensity import EstimatedPropensity, KnownPropensity, predict_arms
from ._rules.base import BaseRule
from ._rules.record import Line, RuleRecord
from ._study import splitter
from ._study.interface import StudyEstimator
from ._study.schema import Schema
from ._versions import UPGRADES

_MOVED_MODULES = {
    "_report": ModuleType("sklearn_otr._report"),
    "_report.coefficient_display": coefficient_display,
    "_report.rule_display": rule_display,
    "_report.value_curve_display": value_curve_display,
    "_evaluation.splitter": splitter,
}


def _upgrade(item: Any) -> None:
    state = vars(item)
    if isinstance(item, StudyEstimator):
        for name, parameter in inspect.signature(type(item)).parameters.items():
            if parameter.default is not parameter.empty:
                state.setdefault(name, parameter.default)
    if isinstance(item, BaseRule) and "_schema" in state:
        state["record_"] = _rule_record(state)
    elif isinstance(item, BootstrapOTR) and "_schema" in state:
        state["record_"] = _conclusions(state)


def _rule_record(state: dict[str, Any]) -> RuleRecord:
    line = None
    if "coef_" in state:
        coef, intercept = state["coef_"][None], np.array([state["intercept_"]])
        line = Line(coef, intercept, state["anchor_"], state.pop("_digits"), scale=1.0)
    schema: Schema = state.pop("_schema")
    return RuleRecord(
        schema=schema,
        own=None,
        classes=state["classes_"],
        goal=state.pop("_goal"),
        nuisances=_nuisances(state.pop("_nuisances")),
        n_rows=state.pop("_n_rows"),
        value=state["value_"],
        shares=_both(state["share_treated_"]),
        cautions=state["warnings_"],
        line=line,
    )


def _both(treated: Any) -> Any:
    return np.array([1 - treated, treated])


def _nuisances(old: Nuisances) -> Nuisances:
    source = old.propensity
    if isinstance(source, EstimatedPropensity):
        source = replace(source, model=replace(source.model, predict=predict_arms))
    elif source.common is not None:
        source = KnownPropensity(_both(source.common))
    return replace(old, propensity=source)


def _conclusions(state: dict[str, Any]) -> Conclusions:
    del state["_schema"]
    return Conclusions(
        names=tuple(state["coef_names_"]),
        coef_samples=state["coef_samples_"],
        intercept_samples=state["intercept_samples_"],
        value_samples=state["value_samples_"],
        coef_interval=state["coef_interval_"],
        intercept_interval=state["intercept_interval_"],
        value_interval=state["value_interval_"],
        optimism=state["optimism_"],
        held_out=state["held_out_"],
        identified=state["identified_"],
        anchor_flip_rate=state["anchor_flip_rate_"],
        n_not_converged=state["n_not_converged_"],
        cautions=state["warnings_"],
        interval=state.pop("_interval_rule"),
        column_std=state.pop("_column_std"),
    )


sys.modules.update({f"sklearn_otr.{name}": module for name, module in _MOVED_MODULES.items()})
UPGRADES.append(_upgrade)
