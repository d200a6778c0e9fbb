"""A fitted linear rule in the user's terms, for its summary."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from ..._numerics.arrays import Floats
from ..._study.arms import arm_names
from ..._study.encoding import Category, Encoding
from ..._summary.line import LineDescription
from ..._summary.numbers import listed, number
from ..._summary.rule import RuleDescription, Segment, arms_by_chance
from ..tree.model import Tree, conditions, paths
from .record import MISSING, PRESENT, Groups, Line, RuleRecord


def describe(estimator: str, record: RuleRecord, given: Sequence[str] | None) -> RuleDescription:
    names = record.schema.names if given is None else tuple(map(str, given))
    if len(names) != record.schema.n_features:
        raise ValueError(
            f"feature_names has {len(names)} names for {record.schema.n_features} columns. "
            "Pass one name per column that the rule was fitted on."
        )
    own, arms = [names[at] for at in record.own_positions], arm_names(record.classes)
    line, tree, explanation = record.line, record.tree, None
    is_constant, has_evidence = np.count_nonzero(record.shares) == 1, False
    if line is not None:
        is_constant, has_evidence = line.anchor is None, line.margin > 0
        explanation = line.explanation
    elif tree is not None:
        is_constant, has_evidence = len(tree.shares) == 1, tree.margin > 0
        if tree.ranked:
            explanation = (
                f"The levels of {listed([own[at] for at in tree.ranked])} are too many to try "
                "every split, so they were cut in order of their average effects."
            )
    return RuleDescription(
        estimator=estimator,
        n_rows=record.n_rows,
        arms=arms,
        notes=(*record.notes, *record.encoding.notes(names)),
        line=_line(line, record.own_encoding, own, arms) if line else None,
        segments=_segments(tree, record.own_encoding, own, arms) if tree else (),
        is_constant=bool(is_constant),
        shares=record.shares,
        has_lottery=bool(record.spending and record.spending.tied),
        greater_is_better=record.goal.sign > 0,
        costs=record.goal.costs(record.classes),
        measure=record.measure,
        has_evidence=has_evidence,
        explanation=explanation,
        spending=_spending(record),
        warnings=tuple(map(str, record.warnings)),
    )


def _line(
    line: Line, encoding: Encoding, names: Sequence[str], arms: Sequence[str]
) -> LineDescription:
    groups = None if line.groups is None else _in_groups(line.groups, encoding, names, arms)
    terms, phrases = encoding.names(names), encoding.names(names, sentence=True)
    return LineDescription(terms, phrases, line.rules, line.anchor, line.digits, groups)


def _segments(
    tree: Tree, encoding: Encoding, names: Sequence[str], arms: Sequence[str]
) -> list[Segment]:
    assert tree.effects is not None
    leaves = zip(
        paths(tree.root), tree.shares.tolist(), tree.chances, tree.effects.T.tolist(), strict=True
    )
    return [
        Segment(conditions(path, encoding, names), share, arms_by_chance(arms, chances), effects)
        for path, share, chances, effects in leaves
    ]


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
        f"{text} At the margin, a unit of budget gains about {number(spending.price, 2)} (the "
        "shadow price)."
    )


def _in_groups(
    groups: Groups, encoding: Encoding, names: Sequence[str], arms: Sequence[str]
) -> str:
    def condition(column: int, values: Sequence[float]) -> str:
        coding, name = encoding.codings[column], names[column]
        if isinstance(coding, Category):
            levels = [coding.words(at) for term in values for at in coding.members(int(term))]
            return f"{name} is {listed(levels, 'or')}"
        words = [
            {MISSING: "missing", PRESENT: "not missing"}.get(each, f"{each:.10g}")
            for each in values
        ]
        return f"{name} {'=' if np.isfinite(values).all() else 'is'} {listed(words, 'or')}"

    def cells(values: Floats) -> str:
        """List sorted combinations, with the last column's values gathered."""
        clauses = []
        for leading, rows in groupby(values.tolist(), key=lambda row: row[:-1]):
            by_column = [*([each] for each in leading), [row[-1] for row in rows]]
            clauses.append(" and ".join(map(condition, groups.columns.tolist(), by_column)))
        return clauses[0] if len(clauses) == 1 else " or ".join(f"({each})" for each in clauses)

    first, *others = np.unique(groups.arms)
    clauses = [f"{arms[arm]} when {cells(groups.values[groups.arms == arm])}" for arm in others]
    return f"{'; '.join(clauses)}, and {arms[first]} otherwise"
