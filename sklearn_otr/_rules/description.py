"""A fitted linear rule in the user's terms, for its summary."""

from collections.abc import Sequence

from .._study.arms import arm_names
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
        value=record.value,
        greater_is_better=record.goal.sign > 0,
        costs=record.goal.costs(record.classes),
        horizon=record.nuisances.censoring.horizon,
        has_evidence=line.margin > 0,
        explanation=line.explanation,
        spending=None,
        cautions=tuple(map(str, record.cautions)),
    )
