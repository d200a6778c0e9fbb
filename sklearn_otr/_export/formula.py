"""A linear rule as plain data."""

from dataclasses import dataclass

from .terms import Points, Term

Arm = str | int | float | bool


@dataclass(frozen=True)
class Formula:
    """An arm's score is its intercept plus its points from each term; the control's is zero."""

    arms: tuple[Arm, ...]
    columns: tuple[str, ...]
    has_names: bool
    intercept: Points
    terms: tuple[Term, ...]
