"""What a summary says of a linear rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.arrays import Bools, Floats
from .._numerics.choice import with_control
from .layout import Block, Paragraph, Summary, Table
from .numbers import listed, net_of_cost, number

# Beyond this many columns, the table leaves out those that the rule does not use.
_MAX_ROWS = 30
POINTER = " To act on these data, use AdaptiveOTRClassifier, which personalises only on evidence."


@dataclass(frozen=True)
class RuleDescription:
    """A fitted linear rule, in the user's terms."""

    estimator: str
    n_rows: int
    arms: tuple[str, ...]  # the control first
    names: tuple[str, ...]  # of the terms
    phrases: tuple[str, ...]  # the same, for a sentence
    notes: tuple[str, ...]  # on how the data were read
    coef: Floats  # (arms - 1, p)
    intercept: Floats  # (arms - 1,)
    anchor: int | None
    digits: int  # significant digits that the sentence needs to be the same rule
    in_groups: str | None  # the rule as a few groups of people, if it can be told so
    shares: Floats  # (arms,)
    has_lottery: bool  # whether many tie for the last of a budget
    value: float
    greater_is_better: bool
    costs: Floats  # (arms,)
    measure: str
    has_evidence: bool
    explanation: str | None  # the adaptive rule's answer, and its reason
    spending: str | None
    warnings: tuple[str, ...]

    @property
    def estimates(self) -> Floats:
        """``(arms - 1, 1 + p)``, the intercept first."""
        return np.column_stack([self.intercept, self.coef])

    @property
    def is_anchor(self) -> Bools:
        return np.array([False, *(column == self.anchor for column in range(len(self.names)))])

    @property
    def pointer(self) -> str:
        return POINTER * (self.explanation is None)

    @property
    def net_of_cost(self) -> str:
        return net_of_cost(self.costs, self.arms)

    @property
    def value_meaning(self) -> str:
        return (
            f"A value is the {self.measure} if everybody followed the rule"
            f"{self.net_of_cost}; {'higher' if self.greater_is_better else 'lower'} is better."
        )


def rule_blocks(rule: RuleDescription) -> list[Block]:
    if rule.has_evidence:
        opening = f"Recommend {in_words(rule)}"
    else:
        what = "one arm is best" if rule.anchor is None else "personalising helps"
        opening = (
            f"Exploratory rule: the training rows alone do not show that {what}. It gives "
            f"{in_words(rule)}{rule.pointer}"
        )
    table = [coefficient_table(rule)] * (rule.anchor is not None)
    return [Paragraph(opening), *remarks(rule), *table]


def summarise_rule(rule: RuleDescription) -> Summary:
    blocks: list[Block] = [
        *(Paragraph(warning, is_warning=True) for warning in rule.warnings),
        *rule_blocks(rule),
        *map(Paragraph, rule.notes),
        Paragraph(
            f"Training value: {number(rule.value)}. {rule.value_meaning} It is optimistic, as the "
            "rule was chosen on the same rows; BootstrapOTR gives a held-out value and intervals."
        ),
    ]
    title = f"{rule.estimator}, {rule.n_rows:,} rows"
    return Summary(title, blocks, *frame_of(rule, {"estimate": rule.estimates}))


def frame_of(rule: RuleDescription, columns: dict[str, Floats]) -> tuple[list[Any], dict[str, Any]]:
    """Return the index and the columns of ``to_frame``: a row per term, in each arm."""
    terms: list[Any] = ["intercept", *rule.names]
    if len(rule.arms) > 2:
        terms = [(arm, term) for arm in rule.arms[1:] for term in terms]
    flat = {name: values.ravel() for name, values in columns.items()}
    return terms, flat | {"anchor": np.tile(rule.is_anchor, len(rule.arms) - 1)}


def remarks(rule: RuleDescription) -> list[Block]:
    return [Paragraph(text) for text in (rule.spending, rule.explanation) if text]


def in_words(rule: RuleDescription) -> str:
    """Return what follows "Recommend" or "It gives"."""
    used = np.flatnonzero(rule.shares)
    if rule.anchor is None and len(used) == 1:
        return f"{rule.arms[used[0]]} for everybody."
    if rule.anchor is None:
        return f"{listed([f'{rule.arms[a]} to {rule.shares[a]:.1%}' for a in used])}, by lottery."
    if len(rule.arms) == 2:
        shares, used = f"Share treated: {rule.shares[1]:.1%}.", np.arange(2)
    else:
        shares = f"Shares: {listed([f'{rule.arms[a]} {rule.shares[a]:.1%}' for a in used])}."
        if unused := [arm for arm, share in zip(rule.arms, rule.shares, strict=True) if not share]:
            shares += f" The rule gives nobody {listed(unused, 'or')}, which is normal."
    shares = "Where the budget runs out among equals, draw lots. " * rule.has_lottery + shares
    if rule.in_groups is not None:
        return f"{rule.in_groups}. {shares}"
    if len(used) != 2:
        return f"the arm with the highest score in the table of coefficients. {shares}"
    first, second = with_control(rule.estimates)[used]
    condition = _condition(rule, second - first)
    return f"{rule.arms[used[1]]} when {condition}, and {rule.arms[used[0]]} otherwise. {shares}"


def _condition(rule: RuleDescription, line: Floats) -> str:
    """Solved for the anchor, a boundary reads as a threshold on that column."""
    anchor = rule.anchor or 0
    anchor = anchor if line[1 + anchor] else int(np.abs(line[1:]).argmax())
    intercept, *slopes = -line / line[1 + anchor]
    others = [
        f" {'+' if slope > 0 else '-'} {number(abs(slope), rule.digits)} * {name}"
        for column, (name, slope) in enumerate(zip(rule.phrases, slopes, strict=True))
        if slope and column != anchor
    ]
    side = ">" if line[1 + anchor] > 0 else "<"
    return f"{rule.phrases[anchor]} {side} {number(intercept, rule.digits)}{''.join(others)}"


def coefficient_table(rule: RuleDescription) -> Table:
    if len(rule.arms) == 2:
        header = ["Coefficient", "Estimate"]
    else:
        header = [f"Score (0 for {rule.arms[0]})", *rule.arms[1:]]
    cells = [[number(value) for value in term] for term in rule.estimates.T]
    return term_table(header, rule.names, rule.anchor, (rule.estimates != 0).sum(axis=0) > 0, cells)


def term_table(
    header: list[str], names: Sequence[str], anchor: int | None, used: Bools, cells: list[list[str]]
) -> Table:
    """Lay out a row of cells for the intercept and for each column."""
    terms = ["intercept", *(name + " (anchor)" * (at == anchor) for at, name in enumerate(names))]
    shown = used | (len(names) <= _MAX_ROWS)
    rows = [[terms[row], *cells[row]] for row in np.flatnonzero(shown)]
    if hidden := int((~shown).sum()):
        rows.append([f"{hidden:,} other columns", "0", *[""] * (len(header) - 2)])
    return Table([header, *rows])
