"""What a summary says of the arms and their effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._numerics.estimate import Estimate
from .layout import Block, Paragraph, Summary, Table
from .numbers import capitalised, in_brackets, listed, p_in_words, ratio_in_words, with_interval

_NAMED_MODIFIERS = 3


class Secondary(NamedTuple):
    """A secondary outcome's effects, and the first outcome's for each unit of them."""

    name: str
    effects: "EffectsDescription"
    per: Sequence[Estimate]


@dataclass(frozen=True)
class EffectsDescription:
    """The effects, in the user's terms."""

    arms: Sequence[str]  # the control first
    n_rows: int
    level: float
    measure: str
    values: Sequence[Estimate]
    average: Sequence[Estimate]  # for the other arms
    modifiers: Sequence[dict[str, Estimate]]
    p_value: float
    notes: Sequence[str] = ()
    ratios: Sequence[Estimate] | None = None  # for a yes-or-no outcome
    counts: Sequence[int] | None = None  # of rows, by arm
    ratio_name: str = "Risk ratio"
    secondary: Sequence[Secondary] = ()

    @property
    def size(self) -> float:
        """The scale of the outcome, which tells rounding error from an effect."""
        return max(abs(value.estimate) for value in self.values)


def summarise_effects(effects: EffectsDescription) -> Summary:
    blocks = [*effect_blocks(effects), *modifier_tables(effects), *map(Paragraph, effects.notes)]
    return Summary(f"Effects, {effects.n_rows:,} rows", blocks, [], {})


def modifier_tables(effects: EffectsDescription) -> list[Block]:
    tables: list[Block] = []
    for arm, slopes in zip(effects.arms[1:], effects.modifiers, strict=True):
        rows = [[name, with_interval(slope)] for name, slope in slopes.items()]
        header = [f"Change in the effect of {arm} per unit of", "Estimate"]
        tables += [Table([header, *rows])] if rows else []
    return tables


def effect_blocks(effects: EffectsDescription) -> list[Block]:
    # A long name goes below the table, which must fit the page.
    is_short = len(effects.measure) <= 24
    columns = [
        ["Arm", *effects.arms],
        *([["People", *(f"{count:,}" for count in effects.counts)]] if effects.counts else []),
        [
            capitalised(effects.measure) if is_short else "Value",
            *map(with_interval, effects.values),
        ],
        ["Average effect", "", *(with_interval(each, effects.size) for each in effects.average)],
    ]
    title = effects.ratio_name
    pairs = zip(effects.arms[1:], effects.ratios or (), strict=False)
    ratios = listed([f"{ratio_in_words(ratio)} for {arm}" for arm, ratio in pairs])
    meaning = (
        f"An arm's value is the {effects.measure} if everybody got it. " if not is_short else ""
    )
    return [
        Table(list(map(list, zip(*columns, strict=True)))),
        Paragraph(
            (f"{title}: {ratios}. " if ratios else "")
            + f"{meaning}Effects are against {effects.arms[0]}. {in_brackets(effects.level)}"
        ),
        *_secondary_blocks(effects),
        Paragraph(_heterogeneity(effects)),
    ]


def _secondary_blocks(effects: EffectsDescription) -> list[Block]:
    blocks: list[Block] = []
    for _, own, per in effects.secondary:
        changes = ["", *(with_interval(each, own.size) for each in own.average)]
        rows = zip(own.arms, map(with_interval, own.values), changes, strict=True)
        ratios = [
            f"{with_interval(each)} for {arm}"
            for arm, each in zip(own.arms[1:], per, strict=True)
            if np.isfinite(each.high)
        ]
        text = [f"The first effect per unit of this one: {listed(ratios)}."] if ratios else []
        blocks.append(
            Table([["Arm", capitalised(own.measure), "Average effect"], *map(list, rows)])
        )
        if text := text + [note for note in own.notes if note not in effects.notes]:
            blocks.append(Paragraph(" ".join(text)))
    return blocks


def _heterogeneity(effects: EffectsDescription) -> str:
    if np.isnan(effects.p_value):
        return "Heterogeneity was not tested: no column varies, or there are too many for the rows."
    p_value = p_in_words(effects.p_value)
    if effects.p_value >= 0.05:
        return (
            "Heterogeneity: no evidence that the effect varies linearly with the columns "
            f"({p_value})."
        )
    strength: dict[str, float] = {}
    for slopes in effects.modifiers:
        for name, slope in slopes.items():
            if slope.low > 0 or slope.high < 0:
                z = abs(slope.estimate) / (slope.std_error or 1e-300)
                strength[name] = max(strength.get(name, 0.0), z)
    clearest = sorted(strength, key=strength.__getitem__, reverse=True)[:_NAMED_MODIFIERS]
    which = (
        f". The clearest slopes, given the other columns, are for {listed(clearest)}"
        if clearest
        else ""
    )
    return f"Heterogeneity: the effect varies with the columns ({p_value}){which}."
