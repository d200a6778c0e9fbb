"""What a summary says of a fitted rule, of any kind."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.arrays import Floats
from .layout import Block, Paragraph, Summary, Table
from .line import LineDescription
from .numbers import listed, net_of_cost, to_precision, value_meaning

_POINTER = " To act on these data, use AdaptiveOTRClassifier, which personalises only on evidence."


@dataclass(frozen=True)
class Segment:
    """The people in one leaf of a tree."""

    conditions: Sequence[str]
    share: float
    arm: str  # or the arms, with their chances
    effects: Sequence[float]  # of the other arms, on the rows of the fit


@dataclass(frozen=True)
class RuleDescription:
    """A fitted rule, in the user's terms."""

    estimator: str
    n_rows: int
    arms: tuple[str, ...]  # the control first
    notes: tuple[str, ...]  # on how the data were read
    line: LineDescription | None
    segments: Sequence[Segment]  # of a tree
    is_constant: bool  # whether it ignores X
    shares: Floats  # (arms,)
    has_lottery: bool  # whether many tie for the last of a budget
    greater_is_better: bool
    costs: Floats  # (arms,)
    measure: str
    has_evidence: bool
    explanation: str | None  # why the adaptive rule or the tree took this form
    spending: str | None
    warnings: tuple[str, ...]

    @property
    def net_of_cost(self) -> str:
        return net_of_cost(self.costs, self.arms)

    @property
    def value_meaning(self) -> str:
        return value_meaning(self.measure, self.net_of_cost, self.greater_is_better)


def summarise_rule(rule: RuleDescription, details: bool) -> Summary:
    blocks: list[Block] = [
        *(Paragraph(warning, is_warning=True) for warning in rule.warnings),
        *rule_blocks(rule, rule.has_evidence, details=details),
        *map(Paragraph, rule.notes),
        Paragraph(
            "BootstrapOTR gives the rule's value on held-out rows, and a verdict on personalising."
        ),
    ]
    columns = {"estimate": rule.line.estimates} if rule.line else {}
    return Summary(f"{rule.estimator}, {rule.n_rows:,} rows", blocks, *frame_of(rule, columns))


def rule_blocks(
    rule: RuleDescription, is_advised: bool, with_table: bool = True, details: bool = True
) -> list[Block]:
    opening = f"Recommend {in_words(rule)}"
    if not is_advised:
        opening = (
            "Exploratory rule, without evidence that personalising helps. It gives "
            f"{in_words(rule)}"
        )
        if rule.is_constant:
            opening = f"The fitted rule gives {in_words(rule)}"
        elif rule.line and not details:
            with_table = False
            opening = (
                "Exploratory rule: the training rows alone do not show that personalising helps. "
                f"{_shares(rule)} summary(details=True) shows it."
            )
        opening += _POINTER * bool(rule.line and not (rule.explanation or rule.is_constant))
    blocks: list[Block] = [Paragraph(opening)]
    if rule.line and with_table and not rule.is_constant:
        blocks.append(rule.line.table(rule.arms))
    elif len(rule.segments) > 1:
        blocks += _segment_blocks(rule)
    return blocks + [Paragraph(text) for text in (rule.spending, rule.explanation) if text]


def frame_of(rule: RuleDescription, columns: dict[str, Floats]) -> tuple[list[Any], dict[str, Any]]:
    """Return the index and the columns of ``to_frame``: a row per term in each arm, or per leaf."""
    if rule.line is None:
        return [" and ".join(each.conditions) or "everybody" for each in rule.segments], {
            "share": [each.share for each in rule.segments],
            "arm": [each.arm for each in rule.segments],
        }
    terms: list[Any] = ["intercept", *rule.line.names]
    if len(rule.arms) > 2:
        terms = [(arm, term) for arm in rule.arms[1:] for term in terms]
    flat = {name: values.ravel() for name, values in columns.items()}
    return terms, flat | {"anchor": np.tile(rule.line.is_anchor, len(rule.arms) - 1)}


def in_words(rule: RuleDescription) -> str:
    """Return what follows "Recommend" or "It gives"."""
    used = np.flatnonzero(rule.shares)
    if rule.is_constant:
        return f"{arms_by_chance(rule.arms, rule.shares)}{' for everybody' * (len(used) == 1)}."
    which = "the arm that the classifier predicts"
    if rule.line is not None:
        which = rule.line.in_words(rule.arms, np.arange(2) if len(rule.arms) == 2 else used)
    elif rule.segments:
        which = f"an arm for each of {len(rule.segments)} segments"
    lots = "Where the budget runs out among equals, draw lots. " * rule.has_lottery
    return f"{which}. {lots}{_shares(rule)}"


def arms_by_chance(arms: Sequence[str], chances: Floats) -> str:
    if len(used := np.flatnonzero(chances).tolist()) == 1:
        return arms[used[0]]
    # The control gets whoever is left.
    shares = [f"{arms[at]} to {min(chances[at], 0.999):.1%}" for at in used if at]
    return f"{listed(shares)}, by lottery"


def _shares(rule: RuleDescription) -> str:
    if len(rule.arms) == 2:
        return f"Share treated: {rule.shares[1]:.1%}."
    pairs = list(zip(rule.arms, rule.shares, strict=True))
    text = f"Shares: {listed([f'{arm} {share:.1%}' for arm, share in pairs if share])}."
    unused = [arm for arm, share in pairs if not share]
    return text + f" The rule gives nobody {listed(unused, 'or')}, which is normal." * bool(unused)


def _segment_blocks(rule: RuleDescription) -> list[Block]:
    names = ["Effect"] if len(rule.arms) == 2 else [f"Effect of {arm}" for arm in rule.arms[1:]]
    rows = [
        [" and ".join(each.conditions), f"{each.share:.1%}", each.arm, *effects]
        for each, effects in zip(rule.segments, segment_effects(rule), strict=True)
    ]
    note = (
        f"These effects, against {rule.arms[0]}, are optimistic: the segments were chosen on the "
        "same rows."
    )
    return [Table([["Segment", "People", "Arm", *names], *rows]), Paragraph(note)]


def segment_effects(rule: RuleDescription) -> list[list[str]]:
    largest = max(abs(effect) for each in rule.segments for effect in each.effects)
    return [[to_precision(effect, largest) for effect in each.effects] for each in rule.segments]
