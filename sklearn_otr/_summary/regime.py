"""What a summary says of a regime."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from .layout import Block, Paragraph, Summary
from .rule import RuleDescription, rule_blocks


@dataclass(frozen=True)
class StageDescription:
    """One decision, in the user's terms."""

    name: str
    rule: RuleDescription
    notes: Sequence[str]


def summarise_regime(
    stages: Sequence[StageDescription],
    n_rows: int,
    warnings: Sequence[str],
) -> Summary:
    blocks: list[Block] = [Paragraph(warning, is_warning=True) for warning in warnings]
    terms: list[tuple[str, ...]] = []
    estimates: list[float] = []
    for position, stage in enumerate(stages, start=1):
        rule = stage.rule
        heading = (
            f"Stage {position}, {stage.name}: {rule.n_rows:,} of {n_rows:,} people faced this "
            f"decision ({rule.estimator})."
        )
        blocks.append(Paragraph(" ".join([heading, *stage.notes, *rule.notes])))
        blocks += rule_blocks(rule, rule.has_evidence)
        if rule.model.line is not None:
            terms += product([stage.name], rule.arms[1:], ["intercept", *rule.model.line.names])
            estimates += rule.model.line.estimates.ravel().tolist()
    closing = (
        "cross_val_value gives the regime's held-out value, and its gain over fixed sequences."
    )
    title = f"SequentialOTR, {n_rows:,} rows"
    return Summary(title, [*blocks, Paragraph(closing)], terms, {"estimate": estimates})
