"""A grid over one or two covariates, with the others held at typical values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.arrays import Floats, Labels
from .._study.covariates import Covariates
from .._study.faults import holds_dates
from .._study.vectors import unusable, with_plain_dtype
from .._summary.numbers import number

_GRID_POINTS = {1: 600, 2: 150}
_MAX_LEVELS = 10


@dataclass(frozen=True)
class Axis:
    """One covariate as a coordinate. A discrete one has its levels at 0, 1, ..."""

    people: Floats
    levels: Labels | None

    @classmethod
    def of(cls, name: str, column: Labels) -> "Axis":
        missing = unusable(column)
        present, people = with_plain_dtype(column[~missing]), np.full(len(column), np.nan)
        is_number = present.dtype.kind in "biuf"
        levels, codes = np.unique(
            present if is_number else present.astype(str), return_inverse=True
        )
        if not len(present) or (
            not is_number and (holds_dates(present) or len(levels) > _MAX_LEVELS)
        ):
            raise ValueError(
                f"features names {name!r}, which is not numeric and has no few labels. Choose "
                "another column."
            )
        is_discrete = not is_number or len(levels) <= 2
        people[~missing] = codes if is_discrete else present
        return cls(people, levels if is_discrete else None)

    @property
    def ticks(self) -> list[str] | None:
        return None if self.levels is None else [_text(level) for level in self.levels]

    def grid(self, count: int) -> Floats:
        low, high = np.nanmin(self.people), np.nanmax(self.people)
        margin = (0.04 * (high - low) or 1.0) if self.levels is None else 0.499
        return np.linspace(low - margin, high + margin, count)

    def values(self, coordinates: Floats) -> Labels:
        return coordinates if self.levels is None else self.levels[coordinates.round().astype(int)]


def slice_through(covariates: Covariates, axes: dict[int, Axis]) -> tuple[Floats, Any]:
    """Return the coordinates of the grid, and a table with a row for each of its points."""
    grid = np.array(np.meshgrid(*(axis.grid(_GRID_POINTS[len(axes)]) for axis in axes.values())))
    columns = [np.repeat(_typical(column), grid[0].size) for column in covariates.columns()]
    for (position, axis), coordinates in zip(axes.items(), grid, strict=True):
        columns[position] = axis.values(coordinates.ravel())
    return grid, covariates.like(columns)


def held_values(covariates: Covariates, positions: Sequence[int], limit: int = 16) -> str:
    columns, names = covariates.columns(), covariates.schema.names
    held = [f"{names[at]} = {_text(_typical(columns[at])[0])}" for at in positions[:limit]]
    held += [f"{len(positions) - limit} more at their medians"] * (len(positions) > limit)
    return f"The boundary is drawn at {', '.join(held)}." * bool(held)


def _text(value: Any) -> str:
    return number(float(value), 6) if isinstance(value, np.number) else str(value)


def _typical(column: Labels) -> Labels:
    """Return a value that occurs in the column, so that an encoder knows it."""
    if (missing := unusable(column)).all():
        return column[:1]
    column = with_plain_dtype(column[~missing])
    if column.dtype.kind in "biuf":
        return np.sort(column)[[len(column) // 2]]
    labels, counts = np.unique(column, return_counts=True)
    return labels[[counts.argmax()]]
