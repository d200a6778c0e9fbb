"""A linear rule as plain data: what each raw column adds to the arms' scores."""

from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Floats, Labels
from .._study.schema import preview
from .._study.vectors import unusable, with_plain_dtype

Points = tuple[float, ...]  # for each arm but the control
Value = str | float


@dataclass(frozen=True)
class Term:
    """A listed value has its own points; any other gets ``other + slope * value``.

    None for ``missing`` or ``other`` means that the rule cannot decide for such a row.
    """

    column: str
    is_text: bool
    slope: Points | None
    values: tuple[tuple[Value, Points], ...]
    other: Points | None
    missing: Points | None

    def scores(self, column: Labels, n_scores: int) -> Floats:
        """Return ``(n_scores, n)``."""
        absent, scores = unusable(column), np.zeros((len(column), n_scores))
        if absent.any():
            if self.missing is None:
                raise ValueError(
                    f"The column {self.column!r} has {absent.sum()} missing (NaN) or infinite "
                    "values, which this rule cannot fill. Drop those rows, or fill them in."
                )
            scores[absent] = self.missing
        if not absent.all():
            scores[~absent] = self._points(with_plain_dtype(column[~absent]), n_scores)
        return scores.T

    def _points(self, present: Labels, n_scores: int) -> Floats:
        if present.dtype.kind not in ("U" if self.is_text else "biuf"):
            raise ValueError(
                f"The column {self.column!r} must hold {'text' if self.is_text else 'numbers'}, as "
                f"it did in the fit, but it has values such as {present.tolist()[0]!r}. Convert it."
            )
        levels, codes = np.unique(present, return_inverse=True)
        points = np.full((len(levels), n_scores), np.nan if self.other is None else self.other)
        if self.slope is not None:
            points += np.outer(levels, self.slope)
        listed = dict(self.values)
        for at, level in enumerate(levels.tolist() if listed else ()):
            points[at] = listed.get(level, points[at])
        if unseen := levels[np.isnan(points[:, 0])].tolist():
            raise ValueError(
                f"The column {self.column!r} has the categories {preview(unseen)}, which the rule "
                f"has never seen. It knows {preview(list(listed))}."
            )
        return points[codes]


Arm = str | int | float | bool


@dataclass(frozen=True)
class Formula:
    """An arm's score is its intercept plus its points from each term; the control's is zero."""

    arms: tuple[Arm, ...]
    columns: tuple[str, ...]
    has_names: bool
    intercept: Points
    terms: tuple[Term, ...]
