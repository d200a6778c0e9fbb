"""The JSON form of what a rule was fitted for: its meaning and its constraints."""

from collections.abc import Callable
from typing import Any

from .._constraints.kinds import Capacity, Constraint, Eligible, EqualShares, OutcomeLimit
from .checks import fields_of, is_number, require
from .terms import Arm, Meaning

_KINDS: dict[str, Any] = {
    kind.__name__: kind for kind in (Eligible, Capacity, EqualShares, OutcomeLimit)
}


def write_constraint(constraint: Constraint) -> dict[str, Any]:
    return {"type": type(constraint).__name__, **vars(constraint)}


def read_constraints(
    items: Any, arms: list[Any], columns: list[str], has_lottery: bool
) -> tuple[Constraint, ...]:
    require(isinstance(items, list), '"constraints" is not a list')
    require(not (items and has_lottery), 'it has both "constraints" and a "lottery"')
    tests: dict[str, Callable[[Any], bool]] = {
        "arm": lambda arm: isinstance(arm, Arm) and arm in arms,
        "column": lambda column: column in columns,
        "name": lambda name: isinstance(name, str),
        "share": _is_share,
        "within": _is_share,
        "increase": is_number,
        "confidence": lambda level: level is None or (_is_share(level) and 0.5 <= level < 1),
    }
    found = []
    for item in items:
        name = item.get("type") if isinstance(item, dict) else None
        require(name in list(_KINDS), 'a constraint has a wrong "type"')
        keys = list((kind := _KINDS[str(name)]).__annotations__)
        found.append(kind(*fields_of(item, ["type", *keys], "a constraint")[1:]))
        for key in keys:
            require(tests[key](item[key]), f'a constraint has a wrong "{key}"')
        require(kind is not Eligible or item["arm"] != arms[0], "Eligible names the control")
    return tuple(found)


def read_meaning(item: Any, n_arms: int, columns: list[str]) -> Meaning:
    def is_by_arm(values: Any) -> bool:
        is_list = isinstance(values, list) and len(values) == n_arms
        return is_list and all(is_number(each) or each in columns for each in values)

    def is_label(label: Any) -> bool:
        return is_number(label) or isinstance(label, str | bool)

    tests: dict[str, Callable[[Any], bool]] = {
        "greater_is_better": lambda flag: type(flag) is bool,
        "treatment_cost": is_by_arm,
        "budget": lambda limit: limit is None or (is_number(limit) and limit >= 0),
        "prices": is_by_arm,
        "measure": lambda name: isinstance(name, str),
        "horizon": lambda time: time is None or (is_number(time) and time > 0),
        "survival": lambda kind: kind in ("mean", "probability"),
        "cause": lambda label: label is None or is_label(label),
        "censored": lambda label: label is None or is_label(label),
        "ordinal": lambda flag: type(flag) is bool,
    }
    values: list[Any] = fields_of(item, list(tests), '"meaning"')
    for key, value in zip(tests, values, strict=True):
        require(tests[key](value), f'"meaning" has a wrong "{key}"')
    values = [tuple(each) if isinstance(each, list) else each for each in values]
    return Meaning(*values)


def _is_share(value: Any) -> bool:
    return is_number(value) and 0 <= value <= 1
