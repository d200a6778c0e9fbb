"""A column part of the way through a Pipeline, as a function of one raw column."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from .._numerics.arrays import Floats
from .._study.vectors import is_unusable
from .terms import Points, Term, Value

# What a Pipeline would refuse, or could only guess at.
UNDEFINED = math.nan


@dataclass(frozen=True)
class Feature:
    """``listed`` maps some raw values; any other becomes ``other + slope * value``."""

    source: int
    slope: float = 1.0
    other: float = 0.0
    missing: Any = UNDEFINED
    listed: dict[Value, Any] = field(default_factory=dict)
    is_text: bool = False

    def scaled(self, factor: float, shift: float) -> "Feature":
        moved = self._mapped(lambda value: factor * float(value) + shift)
        return replace(moved, slope=factor * self.slope)

    def filled(self, code: Any, fill: Any) -> "Feature":
        """Put ``fill`` for gaps or, if ``code`` is a value, for that."""
        if is_unusable(code):
            return replace(self, missing=fill) if is_unusable(self.missing) else self
        known = self._listing([code])
        return replace(
            known._mapped(lambda value: fill if value == code else value), other=self.other
        )

    def marking(self, code: Any, is_text: bool) -> "Feature":
        """Return one where ``filled`` would fill, and zero elsewhere."""
        if not is_unusable(code):
            return self.indicator([code], [code], 0.0)
        return Feature(self.source, 0.0, 0.0, float(is_unusable(self.missing)), {}, is_text)

    def indicator(self, members: Collection[Any], known: Sequence[Any], unseen: float) -> "Feature":
        """Return one for ``members``, zero for the rest of ``known``, and else ``unseen``."""
        present, chosen = {each for each in known if not is_unusable(each)}, set(members)

        def code(value: Any) -> float:
            return float(value in chosen) if value in present else unseen

        gaps = [each for each in known if is_unusable(each)]
        missing = UNDEFINED if is_unusable(self.missing) else code(self.missing)
        # SimpleImputer lets None through to the encoder.
        if gaps and (is_unusable(self.missing) or gaps == [None]):
            missing = float(any(map(is_unusable, members)))
        listing = self._listing([each for each in known if not is_unusable(each)])
        coded = listing._mapped(lambda value: UNDEFINED if is_unusable(value) else code(value))
        return replace(
            coded, slope=0.0, other=unseen if self.slope else coded.other, missing=missing
        )

    def at(self, value: Value) -> float:
        if value in self.listed:
            return float(self.listed[value])
        return self.other + self.slope * float(value) if self.slope else self.other

    def _listing(self, values: Sequence[Any]) -> "Feature":
        if not self.slope:
            return self
        if (self.slope, self.other) != (1.0, 0.0):
            raise ValueError("it looks for exact values in a column that was scaled before")
        raw = {_plain(value): value for value in values}
        is_text = any(isinstance(value, str) for value in raw)
        return replace(self, listed=raw | self.listed, is_text=is_text)

    def _mapped(self, function: Callable[[Any], Any]) -> "Feature":
        listed = {raw: function(value) for raw, value in self.listed.items()}
        return replace(
            self, other=function(self.other), missing=function(self.missing), listed=listed
        )


def add_up(column: str, features: Sequence[Feature], coef: Floats) -> tuple[Term, Floats]:
    """Return the term of one raw column, and what it passes to the intercept."""
    is_text, constant = any(feature.is_text for feature in features), np.zeros(len(coef))
    slope, other = (
        coef @ [each.slope for each in features],
        coef @ [each.other for each in features],
    )
    if slope.any() and np.isfinite(other).all():
        constant = other

    def points(values: list[float]) -> Points | None:
        total = coef @ values - constant
        return tuple(total.tolist()) if np.isfinite(total).all() else None

    if is_text and slope.any():
        raise ValueError(f"The column {column!r} holds numbers as text. Convert it, and fit again.")
    listed = dict.fromkeys(value for feature in features for value in feature.listed)
    values = [(value, points([feature.at(value) for feature in features])) for value in listed]
    term = Term(
        column,
        is_text,
        tuple(slope.tolist()) if slope.any() else None,
        tuple((value, own) for value, own in values if own is not None),
        points([feature.other for feature in features]),
        points([float(feature.missing) for feature in features]),
    )
    return term, constant


def _plain(value: Any) -> Value:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, Real | np.bool_):
        return float(value)
    raise ValueError(f"it has a category, {value!r}, that is neither text nor a number")
