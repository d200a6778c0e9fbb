"""What a fitted rule knows. Later stages read this, and never a rule's private parts."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..._numerics.arrays import Floats, Indices, Labels
from ..._rewards.estimators import Nuisances
from ..._rewards.preferences import Goal
from ..._study.encoding import Encoding, Unreadable
from ..._study.schema import Schema
from ..tree.model import Tree

# Among the values of a group: a gap, and any number.
MISSING, PRESENT = np.inf, -np.inf


@dataclass(frozen=True)
class Groups:
    """A rule on a few discrete columns: each combination that occurs, and its arm."""

    columns: Indices  # (c,)
    values: Floats  # (groups, c): numbers, or the terms of a category
    arms: Indices  # (groups,)


@dataclass(frozen=True)
class Line:
    """A linear rule on the terms of its own columns, in their units."""

    coef: Floats  # (arms - 1, own terms), over the control
    intercept: Floats  # (arms - 1,)
    anchor: int | None  # among its own terms
    digits: int  # significant digits that a sentence needs to be the same rule
    scale: float  # what the solver's rule was divided by
    # By how many standard errors its training gain exceeds what a search finds by chance; for
    # one arm, by how many its interval clears the other arms. Positive is evidence.
    margin: float
    groups: Groups | None = None
    ranking: Floats | None = None  # (arms - 1, 1 + own terms), if the rule has no slopes
    explanation: str | None = None
    tolerance: float = 0.0  # scores closer than this differ by rounding alone

    @property
    def rules(self) -> Floats:
        """``(arms - 1, 1 + own terms)``, the intercept first."""
        return np.column_stack([self.intercept, self.coef])


@dataclass(frozen=True)
class Spending:
    """How a rule meets its budget."""

    price: float  # what one more unit of budget would gain
    floor: float  # a charge on its scores, of zero or less, below which nobody else would benefit
    tied: float = 0.0  # the share of the training rows that tie for the last of it, if many do
    shift: float = 0.0  # a lower charge, at which those get the dearer arm
    chance: float = 0.0  # their chance of it
    share_without: float = 0.0  # the share not given the control, if none of them gets it


@dataclass(frozen=True)
class RuleRecord:
    """It holds no training rows."""

    schema: Schema  # all of X
    own: tuple[int, ...] | None  # the columns that the rule uses; None for all
    classes: Labels
    goal: Goal
    nuisances: Nuisances
    n_rows: int
    value: float
    shares: Floats  # (arms,), recommended for the training rows
    warnings: tuple[Warning, ...]
    line: Line | None  # None unless the rule is linear
    spending: Spending | None = None  # None without a budget
    fingerprints: tuple[int, ...] = ()  # by arm, of the training rows
    encoding: Encoding = field(kw_only=True)  # of all of X
    measure: str = field(kw_only=True)  # what the value is
    notes: tuple[str, ...] = ()  # about the outcomes
    tree: Tree | None = None

    @property
    def own_positions(self) -> list[int]:
        return list(self.own or range(self.schema.n_features))

    @cached_property
    def coef_encoding(self) -> Encoding:
        """That of ``coef_``, in which a column that the rule may not use has a single zero."""
        own, codings = set(self.own_positions), enumerate(self.encoding.codings)
        return Encoding(tuple(each if at in own else Unreadable() for at, each in codings))

    @cached_property
    def own_terms(self) -> list[int]:
        return self.coef_encoding.terms_of(self.own)

    @cached_property
    def own_encoding(self) -> Encoding:
        return self.encoding.select(self.own)

    def widen(self, values: Any) -> Floats:
        """Spread a last axis over the rule's own terms to all of those of X, with zeros between."""
        wide = np.zeros((*values.shape[:-1], len(self.coef_encoding.sources)))
        wide[..., self.own_terms] = values
        return wide
