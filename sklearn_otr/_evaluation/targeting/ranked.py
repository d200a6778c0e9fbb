"""Rows with the scores by which they are ranked."""

from typing import NamedTuple

from ..._numerics.arrays import Floats, Indices


class Ranked(NamedTuple):
    """Some rows of a study, or None for all, that are ranked among themselves."""

    rows: Indices | None
    scores: Floats  # (arms, rows)
    effects: Floats | None = None  # (arms, rows), if the rule predicts them
    harm: Floats | None = None  # (arms, rows): the predicted rise in a limited outcome
