"""What a summary says of a regime."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from .layout import Block, Paragraph, Summary
from .numbers import listed, number
from .rule import RuleDescription, rule_blocks


@dataclass(frozen=True)
class StageDescription:
    """One decision, in the user's terms."""

    name: str
    estimator: str
    n_faced: int
    shares: dict[str, float]
    rule: RuleDescription | None  # None unless it is linear
    notes: Sequence[str]


def summarise_regime(
    stages: Sequence[StageDescription],
    n_rows: int,
    value: float,
    greater_is_better: bool,
    warnings: Sequence[str],
) -> Summary:
    blocks: list[Block] = [Paragraph(warning, is_warning=True) for warning in warnings]
    terms: list[tuple[str, ...]] = []
    estimates: list[float] = []
    for position, stage in enumerate(stages, start=1):
        heading = (
            f"Stage {position}, {stage.name}: {stage.n_faced:,} of {n_rows:,} people faced this "
            f"decision ({stage.estimator})."
        )
        blocks.append(Paragraph(" ".join([heading, *stage.notes])))
        if (rule := stage.rule) is None:
            shares = listed([f"{arm} to {share:.1%}" for arm, share in stage.shares.items()])
            blocks.append(Paragraph(f"Its classifier gives {shares}."))
        else:
            blocks += rule_blocks(rule)
            terms += product([stage.name], rule.arms[1:], ["intercept", *rule.names])
            estimates += rule.estimates.ravel().tolist()
    closing = (
        f"Training value: {number(value)}, the mean final outcome if everybody followed the "
        f"regime, net of any costs; {'higher' if greater_is_better else 'lower'} is better. It is "
        "optimistic; cross_val_value gives a held-out value, and the gain over each fixed sequence."
    )
    title = f"SequentialOTR, {n_rows:,} rows"
    return Summary(title, [*blocks, Paragraph(closing)], terms, {"estimate": estimates})
