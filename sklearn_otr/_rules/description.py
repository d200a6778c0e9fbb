"""A fitted linear rule in the user's terms, for its summary."""

from collections.abc import Sequence

from .._study.arms import arm_names
from .._summary.content import RuleDescription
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
        coef=line.coef[0],
        intercept=line.intercept[0],
        anchor=line.anchor,
        digits=line.digits,
        share_treated=record.shares[1],
        value=record.value,
        greater_is_better=record.goal.sign > 0,
        treatment_cost=record.goal.cost,
        cautions=tuple(map(str, record.cautions)),
    )
