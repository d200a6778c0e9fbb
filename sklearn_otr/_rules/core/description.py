"""A fitted rule in the user's terms, for its summary."""

from collections.abc import Sequence

from ..._study.arms import arm_names
from ..._summary.numbers import number
from ..._summary.rule import RuleDescription
from .model import Naming
from .record import RuleRecord


def naming_of(record: RuleRecord, names: Sequence[str]) -> Naming:
    """``names`` are those of all the columns that the rule was given."""
    if len(names) != record.schema.n_features:
        raise ValueError(
            f"feature_names has {len(names)} names for {record.schema.n_features} columns. "
            "Pass one name per column that the rule was fitted on."
        )
    own = [str(names[at]) for at in record.own_positions]
    return Naming(record.own_encoding, own, arm_names(record.classes), record.shares)


def describe(estimator: str, record: RuleRecord, given: Sequence[str] | None) -> RuleDescription:
    names = record.schema.names if given is None else tuple(map(str, given))
    return RuleDescription(
        estimator=estimator,
        n_rows=record.n_rows,
        arms=arm_names(record.classes),
        model=record.model.describe(naming_of(record, names)),
        notes=(*record.notes, *record.encoding.notes(names)),
        shares=record.shares,
        has_lottery=bool(record.spending and record.spending.tied),
        greater_is_better=record.goal.sign > 0,
        costs=record.goal.costs(record.classes),
        measure=record.measure,
        has_evidence=record.model.evidence > 0,
        spending=_spending(record),
        warnings=tuple(map(str, record.warnings)),
    )


def _spending(record: RuleRecord) -> str | None:
    if (spending := record.spending) is None:
        return None
    limit, prices = record.constraints.budget
    text = (
        f"The rule spends {number(float(record.shares @ prices))} of a budget of "
        f"{number(limit)} a person."
    )
    if spending.tied:
        text += (
            f" {spending.tied:.1%} of people tie for the last of it. The figures here are for "
            "allocate, which draws lots among them; predict gives them all the cheaper arm."
        )
    if not spending.price:
        return f"{text} More budget would gain nothing."
    return (
        f"{text} At the margin, a unit of budget gains about {number(spending.price, 2)} (the "
        "shadow price)."
    )
