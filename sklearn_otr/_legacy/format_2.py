"""From the pickles of release 0.2.0 to those of 0.3.0, which knew text and gaps."""

from dataclasses import is_dataclass
from typing import Any

import numpy as np

from .._effects.average import Effects
from .._evaluation.targeting.curve import TargetingCurve
from .._inference.bootstrap import BootstrapOTR
from .._rewards.measure import measure_for
from .._rewards.ridge import LinearOutcome
from .._rules.core.base import BaseRule
from .._study.encoding import Encoding, Unreadable
from .records import rename_fields

_RENAMED_FIELDS = {"cautions": "warnings", "borders": "boundaries", "shortening": "scale"}


def upgrade(item: Any) -> None:
    state = vars(item)
    _rename_within(state.get("record_"))
    if isinstance(item, BaseRule) and "record_" in state:
        _add_encoding(item)
    elif isinstance(item, BootstrapOTR) and "record_" in state:
        vars(item.record_)["level"] = state["record_"].interval.level
    elif isinstance(item, Effects):
        record, description = item.record, vars(item.record.description)
        description["measure"] = measure_for(description.pop("horizon")).name
        vars(record)["encoding"] = Encoding.of_complete_numbers(len(record.projection.centre))
    elif isinstance(item, TargetingCurve):
        share = item.share
        untargeted = share * max(item.gain[-1], 0)
        state.update(spend=share, shares=np.column_stack([1 - share, share]), untargeted=untargeted)


def _add_encoding(rule: BaseRule[Any]) -> None:
    """Before 0.3.0 a rule kept no means, so it cannot fill a gap."""
    record = rule.record_
    state, count, line = vars(record), record.schema.n_features, vars(record)["line"]
    # A user's classifier may have read text or gaps itself, unless a default model saw them too.
    has_ridge = any(isinstance(model, LinearOutcome) for model in record.nuisances.outcome)
    is_numeric = line is not None or has_ridge
    state["encoding"] = (
        Encoding.of_complete_numbers(count) if is_numeric else Encoding((Unreadable(),) * count)
    )
    state["measure"] = measure_for(record.nuisances.censoring.horizon).name
    if record.spending and (with_lottery := vars(record.spending).pop("shares")) is not None:
        state["shares"] = with_lottery
    if line is not None:
        rule.coef_names_ = np.array(record.schema.names, dtype=object)
        vars(line)["tolerance"] = 1e-13 * float(np.abs(line.intercept).max())


def _rename_within(record: Any) -> None:
    if isinstance(record, dict | tuple):
        for each in record.values() if isinstance(record, dict) else record:
            _rename_within(each)
    elif is_dataclass(record) and type(record).__module__.startswith("sklearn_otr._"):
        rename_fields(record, _RENAMED_FIELDS)
        _rename_within(vars(record))
