"""A fitted linear rule in the user's terms, for its summary."""

from collections.abc import Sequence

from .._study.arms import arm_names
from .._summary.numbers import number
from .._summary.rule import RuleDescription
from .record import RuleRecord


def describe(estimator: str, record: RuleRecord, given: Sequence[str] | None) -> RuleDescription:
    line = record.line
    assert line is not None
    names = record.schema.names if given is None else tuple(map(str, given))
    if len(names) != record.schema.n_features:
        raise ValueError(
            f"feature_names has {len(names)} names for {record.schema.n_features} coefficients. "
            "Pass one name per column that the rule was fitted on."
        )
    return RuleDescription(
        estimator=estimator,
        n_rows=record.n_rows,
        arms=arm_names(record.classes),
        names=tuple(names[at] for at in record.own_positions),
        coef=line.coef,
        intercept=line.intercept,
        anchor=line.anchor,
        digits=line.digits,
        groups=line.groups,
        shares=record.shares,
        has_lottery=bool(record.spending and record.spending.tied),
        value=record.value,
        greater_is_better=record.goal.sign > 0,
        costs=record.goal.costs(record.classes),
        horizon=record.nuisances.censoring.horizon,
        has_evidence=line.margin > 0,
        explanation=line.explanation,
        spending=_spending(record),
        warnings=tuple(map(str, record.warnings)),
    )


def _spending(record: RuleRecord) -> str | None:
    if (spending := record.spending) is None:
        return None
    budget = record.goal.budget(record.classes)
    text = (
        f"The rule spends {number(float(record.shares @ budget.prices))} of a budget of "
        f"{number(budget.limit)} a person."
    )
    if spending.tied:
        text += (
            f" {spending.tied:.1%} of people tie for the last of it. The figures here are for "
            "allocate, which draws lots among them; predict gives them all the cheaper arm."
        )
    if not spending.price:
        return f"{text} More budget would gain nothing."
    return (
        f"{text} At the margin, a unit of budget gains {number(spending.price)} (the shadow price)."
    )
