"""A column part of the way through a Pipeline, as a function of one raw column."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._numerics.arrays import Floats
from .._study.vectors import is_gap
from .terms import Points, Term, Value

# What the export does not answer for. Unlike NaN, no later step can fill it.
UNDEFINED = math.inf


class ColumnRefusedError(ValueError):
    """A raw column, by position, cannot be exported exactly."""

    def __init__(self, source: int, cause: str) -> None:
        super().__init__(cause)
        self.source = source


@dataclass(frozen=True)
class Feature:
    """``listed`` maps some raw values; any other becomes ``other + slope * value``."""

    source: int
    slope: float = 1.0
    other: Any = 0.0
    gaps: tuple[Any, Any] = (math.nan, None)  # what NaN and None become
    listed: dict[Value, Any] = field(default_factory=dict)
    is_text: bool = False
    met: frozenset[str] = frozenset()  # of "NaN" and "None": the gaps that a step provides for
    scalings: tuple[Callable[[float], float], ...] = ()  # with the steps' own rounding

    def scaled(self, scaling: Callable[[float], float], factor: float) -> "Feature":
        def number(value: Any) -> float:
            return (
                math.nan
                if is_gap(value)
                else scaling(float(value))
                if value != UNDEFINED
                else value
            )

        moved = self._mapped(number)
        return replace(moved, slope=factor * self.slope, scalings=(*self.scalings, scaling))

    def replaced(
        self, is_missing: Callable[[Any], bool], known: Sequence[Any], fill: Any
    ) -> "Feature":
        """Put ``fill`` for what ``is_missing``: the ``known`` values, or gaps."""
        own = self._listing(known)._meeting(is_missing)
        filled = own._mapped(lambda value: fill if is_missing(value) else value)
        return replace(filled, other=self.other) if self.slope else filled

    def coded(self, known: Sequence[Any], code: Callable[[Any], Any], unseen: Any) -> "Feature":
        """Apply ``code``, which gives ``unseen`` for any value but the ``known`` ones and gaps."""
        kinds = {each is None for each in known if is_gap(each)}
        own = self._listing([each for each in known if not is_gap(each)])
        own = own._meeting(lambda gap: (gap is None) in kinds)
        coded = own._mapped(lambda value: value if value == UNDEFINED else code(value))
        return replace(coded, slope=0.0, other=unseen if self.slope else coded.other)

    def declining_gaps(self, before: "Feature") -> "Feature":
        """Give no answer for gaps that reached, unfilled, a step whose fit had none."""
        return replace(self, gaps=(UNDEFINED,) * 2) if all(map(is_gap, before.gaps)) else self

    def at(self, value: Value) -> float:
        if value in self.listed:
            return float(self.listed[value])
        return self.other + self.slope * float(value) if self.slope else self.other

    def _meeting(self, is_met: Callable[[Any], bool]) -> "Feature":
        pairs = zip(("NaN", "None"), self.gaps, strict=True)
        return replace(
            self, met=self.met | {name for name, gap in pairs if is_gap(gap) and is_met(gap)}
        )

    def _listing(self, values: Sequence[Any]) -> "Feature":
        if not self.slope or not values:
            return self
        if (self.slope, self.other) != (1.0, 0.0):
            raise ValueError("it looks for exact values in a column that was scaled before")
        raw = {self._plain(value): value for value in values}
        is_text = any(isinstance(value, str) for value in raw)
        return replace(self, listed=raw | self.listed, is_text=is_text)

    def _mapped(self, function: Callable[[Any], Any]) -> "Feature":
        listed = {raw: function(value) for raw, value in self.listed.items()}
        gaps = function(self.gaps[0]), function(self.gaps[1])
        return replace(self, other=function(self.other), gaps=gaps, listed=listed)

    def _plain(self, value: Any) -> Value:
        if isinstance(value, str):
            return str(value)
        if isinstance(value, Integral) and abs(int(value)) >= 2**53:
            cause = f"its category {value} is too large to tell from its neighbours as a number"
        elif isinstance(value, Real | np.bool_) and math.isfinite(value):
            return float(value)
        else:
            cause = f"its category {value!r} is neither text nor a number"
        raise ColumnRefusedError(self.source, f"{cause}. Convert the column to text")


def add_up(column: str, features: Sequence[Feature], coef: Floats) -> tuple[Term, Floats]:
    """Return the term of one raw column, and what it passes to the intercept."""
    source, constant = features[0].source, np.zeros(len(coef))
    is_text, others = any(each.is_text for each in features), [each.other for each in features]
    slope = coef @ [each.slope for each in features]
    if is_text and slope.any():
        raise ColumnRefusedError(source, "it holds numbers as text. Convert it")
    if slope.any() and np.isfinite(others).all():
        constant = coef @ others

    def points(values: list[float]) -> Points | None:
        return tuple((coef @ values - constant).tolist()) if np.isfinite(values).all() else None

    listed = dict.fromkeys(value for feature in features for value in feature.listed)
    values = [(value, points([feature.at(value) for feature in features])) for value in listed]
    by_gap = [points([float(each.gaps[at]) for each in features]) for at in range(2)]
    if points(others) is not None and any(own is None for _, own in values):
        raise ColumnRefusedError(
            source, "a Pipeline turns one of its values into a gap. Correct that"
        )
    term = Term(
        column,
        is_text,
        tuple(slope.tolist()) if slope.any() else None,
        tuple((value, own) for value, own in values if own is not None),
        points(others),
        *_for_gaps(source, by_gap[0], by_gap[1], {name for each in features for name in each.met}),
    )
    return term, constant


def _for_gaps(
    source: int, nan: Points | None, none: Points | None, met: set[str]
) -> tuple[Points | None, str | None]:
    """A database has one kind of gap, which stands for the kind that the fit provided for."""
    if nan is None or none is None or nan == none:
        return nan or none, None
    if len(met) != 1:
        raise ColumnRefusedError(
            source,
            "the Pipeline tells None from NaN, which are both NULL in a database. Make all its "
            "gaps NaN",
        )
    return (none, "None") if "None" in met else (nan, "NaN")


def as_question(
    column: str, feature: Feature, goes_left: Callable[[float], bool], cut: float
) -> tuple[Term, float | None]:
    """Return the sides as points, and the raw threshold if the feature is cut at ``cut``."""

    def side(value: Any) -> float:
        return value if value == UNDEFINED else -1.0 if goes_left(value) else 1.0

    sided, threshold = replace(feature._mapped(side), slope=0.0), None
    if feature.slope and math.isfinite(cut):
        if feature.slope < 0:
            raise ColumnRefusedError(
                feature.source, "a Pipeline reverses it. Use a positive weight"
            )
        threshold = _raw_threshold(feature.scalings, cut)
    return add_up(column, [sided], np.ones((1, 1)))[0], threshold


def _raw_threshold(scalings: Sequence[Callable[[float], float]], cut: float) -> float:
    """Return the largest number that the scalers, as they round, take to at most ``cut``."""
    low, high = -1e300, 1e300
    while low < (middle := low + (high - low) / 2) < high:
        scaled = middle
        for scaling in scalings:
            scaled = scaling(scaled)
        low, high = (middle, high) if scaled <= cut else (low, middle)
    return low
