"""What a summary says of the arms and their effects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._numerics.estimate import Estimate
from .layout import Block, Paragraph, Summary, Table
from .numbers import capitalised, cells, header, listed

_NAMED_MODIFIERS = 3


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

    @property
    def size(self) -> float:
        """The scale of the outcome, which tells rounding error from an effect."""
        return max(abs(value.estimate) for value in self.values)


def summarise_effects(effects: EffectsDescription) -> Summary:
    blocks = effect_blocks(effects)
    for arm, slopes in zip(effects.arms[1:], effects.modifiers, strict=True):
        rows = [[name, *cells(slope)] for name, slope in slopes.items()]
        title = f"Change in the effect of {arm} per unit of"
        blocks += [Table([header(title, effects.level), *rows])] * bool(rows)
    return Summary(
        f"Effects, {effects.n_rows:,} rows", [*blocks, *map(Paragraph, effects.notes)], [], {}
    )


def effect_blocks(effects: EffectsDescription) -> list[Block]:
    control, *others = effects.arms
    rows = [[arm, *cells(value)] for arm, value in zip(effects.arms, effects.values, strict=True)]
    differences = [
        [f"{arm} less {control}", *cells(effect, effects.size)]
        for arm, effect in zip(others, effects.average, strict=True)
    ]
    return [
        Table([header(f"{capitalised(effects.measure)} by arm", effects.level), *rows]),
        Table([header("Average effect", effects.level), *differences]),
        Paragraph(_heterogeneity(effects)),
    ]


def _heterogeneity(effects: EffectsDescription) -> str:
    if np.isnan(effects.p_value):
        return "Heterogeneity was not tested: no column varies, or there are too many for the rows."
    p_value = "p < 0.0001" if effects.p_value < 1e-4 else f"p = {effects.p_value:.2g}"
    if effects.p_value >= 0.05:
        return f"Heterogeneity: no evidence that the effect varies with the columns ({p_value})."
    strength: dict[str, float] = {}
    for slopes in effects.modifiers:
        for name, slope in slopes.items():
            if slope.low > 0 or slope.high < 0:
                z = abs(slope.estimate) / (slope.std_error or 1e-300)
                strength[name] = max(strength.get(name, 0.0), z)
    clearest = sorted(strength, key=strength.__getitem__, reverse=True)[:_NAMED_MODIFIERS]
    which = f", most clearly with {listed(clearest)}" * bool(clearest)
    return f"Heterogeneity: the effect varies with the columns ({p_value}){which}."
