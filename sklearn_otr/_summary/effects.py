"""What a summary says of the arms and their effects."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._numerics.estimate import Estimate, within
from .layout import Block, Paragraph, Summary, Table
from .numbers import (
    capitalised,
    in_brackets,
    listed,
    number_needed_in_words,
    p_in_words,
    ratio_in_words,
    with_interval,
)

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
    events: Sequence[tuple[int, int]] | None = None  # by arm, with how many could be counted
    unadjusted: Sequence[Estimate] | None = None
    is_adjusted: bool = False  # whether an outcome model uses the columns
    number_needed: Sequence[Estimate] | None = None
    is_risk: bool = True  # rather than the chance of no event
    is_ordinal: bool = False
    among: str | None = None  # who is compared, if not everybody
    incidence: Mapping[Hashable, Sequence[Estimate]] | None = None  # by cause, then by arm
    distribution: Mapping[Hashable, Sequence[float]] | None = None  # by level, then by arm

    @property
    def size(self) -> float:
        """The scale of the outcome, which tells rounding error from an effect."""
        return max(abs(value.estimate) for value in self.values)


def summarise_effects(effects: EffectsDescription) -> Summary:
    blocks = [
        *effect_blocks(effects, None),
        *modifier_tables(effects),
        *map(Paragraph, effects.notes),
    ]
    return Summary(f"Effects, {effects.n_rows:,} rows", blocks, [], {})


def modifier_tables(effects: EffectsDescription) -> list[Block]:
    tables: list[Block] = []
    for arm, slopes in zip(effects.arms[1:], effects.modifiers, strict=True):
        rows = [[name, with_interval(slope)] for name, slope in slopes.items()]
        header = [f"Change in the effect of {arm} per unit of", "Estimate"]
        tables += [Table([header, *rows])] if rows else []
    return tables


def effect_blocks(effects: EffectsDescription, greater_is_better: bool | None) -> list[Block]:
    words, arms = _meaning(effects), effects.arms
    text = [f"{words}Effects are against {arms[0]}.", in_brackets(effects.level)]
    return [
        _arms_table(effects, "arms"),
        Paragraph(" ".join([*_other_scales(effects, greater_is_better), *text])),
        *_by_arm_blocks(effects),
        *_secondary_blocks(effects),
        Paragraph(_heterogeneity(effects)),
    ]


def _meaning(effects: EffectsDescription) -> str:
    """A long name goes below the table, which must fit the page."""
    is_short = len(effects.measure) <= 24
    return "" if is_short else f"An arm's value is the {effects.measure} if everybody got it. "


def _arms_table(effects: EffectsDescription, name: str) -> Table:
    columns = [["Arm", *effects.arms]]
    if effects.events:
        columns.append(
            ["Events / people", *(f"{had:,} / {count:,}" for had, count in effects.events)]
        )
    elif effects.counts:
        columns.append(["People", *(f"{count:,}" for count in effects.counts)])
    columns += [
        [
            "Value" if _meaning(effects) else capitalised(effects.measure),
            *map(with_interval, effects.values),
        ],
        [
            "Average effect" + ", adjusted" * effects.is_adjusted,
            "",
            *(with_interval(each, effects.size) for each in effects.average),
        ],
    ]
    return Table(list(map(list, zip(*columns, strict=True))), name)


def _other_scales(effects: EffectsDescription, greater_is_better: bool | None) -> Iterator[str]:
    def by_arm(title: str, texts: Iterable[str]) -> str:
        pairs = zip(effects.arms[1:], texts, strict=True)
        named = [text if len(effects.arms) == 2 else f"{text} for {arm}" for arm, text in pairs]
        return f"{title}: {listed(named)}."

    if effects.is_adjusted and effects.unadjusted:
        yield by_arm(
            "Unadjusted effect", (with_interval(each, effects.size) for each in effects.unadjusted)
        )
    if effects.ratios:
        yield by_arm(effects.ratio_name, map(ratio_in_words, effects.ratios))
    if effects.number_needed:
        sides = ("for one event fewer", "for one event more")[:: 1 if effects.is_risk else -1]
        if greater_is_better is not None:
            sides = ("to harm", "to benefit")[:: 1 if greater_is_better else -1]
        words = (
            number_needed_in_words(each, (sides[0], sides[1])) for each in effects.number_needed
        )
        yield by_arm("Number needed to treat", words)
    if effects.is_ordinal and len(effects.arms) == 2:
        (effect,), side = effects.average, -1 if greater_is_better is False else 1
        low, high = sorted(0.5 + side * end for end in (effect.low, effect.high))
        chance = within(Estimate(0.5 + side * effect.estimate, effect.std_error, low, high), 0, 1)
        does = "ranks higher" if greater_is_better is None else "does better"
        yield (
            f"The chance that somebody given {effects.arms[1]} {does} than somebody given "
            f"{effects.arms[0]}, with ties as half, is {with_interval(chance)}."
        )


def _by_arm_blocks(effects: EffectsDescription) -> Iterator[Block]:
    if effects.incidence:
        # A row for each arm, as a column for each would run off the page.
        by_arm = zip(effects.arms, *effects.incidence.values(), strict=True)
        rows = [[arm, *map(with_interval, own)] for arm, *own in by_arm]
        yield Table([["Cumulative incidence", *map(str, effects.incidence)], *rows], "incidence")
        yield Paragraph(
            "These are unadjusted risks by the horizon. Whoever has another cause first counts as "
            "free of the one that is measured, so an arm that adds to the others can look good."
        )
    if effects.distribution:
        rows = [
            [str(key), *(f"{each:.1%}" for each in own)]
            for key, own in effects.distribution.items()
        ]
        yield Table([["Level, from the lowest", *effects.arms], *rows], "distribution")


def _secondary_blocks(effects: EffectsDescription) -> list[Block]:
    blocks: list[Block] = []
    for name, own, per in effects.secondary:
        ratios = [
            f"{with_interval(each)} for {arm}"
            for arm, each in zip(own.arms[1:], per, strict=True)
            if np.isfinite(each.high)
        ]
        text = [f"Secondary outcome: {name}.", *_other_scales(own, None)]
        text += [f"The first effect per unit of this one: {listed(ratios)}."] * bool(ratios)
        text += [note for note in own.notes if note not in effects.notes]
        blocks += [_arms_table(own, f"arms, {name}"), Paragraph(" ".join(text))]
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
