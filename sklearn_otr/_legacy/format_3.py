"""From the pickles of release 0.3.0 to records with one model, and nuisances with a measure."""

from typing import Any

import numpy as np

from .._effects.average import Effects
from .._evaluation.value.policy_value import PolicyValue
from .._inference.bootstrap import BootstrapOTR
from .._rewards.measure import Survival, measure_for
from .._rules.core.base import BaseRule
from .._rules.core.record import RuleRecord
from .._rules.core.scores import model_of
from .records import rename_fields


def upgrade(item: Any) -> None:
    state = vars(item)
    if isinstance(item, BaseRule) and "record_" in state:
        _add_model(item)
        _add_measure(item.record_)
        state.setdefault("shadow_prices_", np.zeros(0))
    elif isinstance(item, BootstrapOTR) and "record_" in state:
        state.setdefault("shadow_prices_", np.zeros(0))
        rename_fields(item.record_, {"limits": "coefficient_warnings"})
        for rule in getattr(item.record_, "rules", ()):
            rename_fields(rule, {"margin": "evidence"})
    elif isinstance(item, PolicyValue):
        state.update(secondary={}, usage=[], notes=())
    elif isinstance(item, Effects):
        description = item.record.description
        state.setdefault("secondary", {})
        if "surviving" in description.measure:
            vars(description)["ratio_name"] = Survival.ratio_name


def _add_model(rule: BaseRule[Any]) -> None:
    state = vars(rule.record_)
    if "model" not in state:  # a record can be shared by shallow copies of a rule
        line, tree = state.pop("line"), state.pop("tree", None)
        state["model"] = line or tree or model_of(rule)
        rename_fields(state["model"], {"margin": "evidence"})


def _add_measure(record: RuleRecord) -> None:
    censoring = record.nuisances.censoring
    survival, column = vars(censoring).pop("survival", "mean"), record.measure.removeprefix("mean ")
    vars(record.nuisances).setdefault("measure", measure_for(censoring.horizon, survival, column))
