"""What a fitted rule knows, for the packages that value, describe and export it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._constraints.usage import Constraints
from ..._numerics.arrays import Floats, Labels
from ..._rewards.decision import Decision, Valuation, rewards_for
from ..._rewards.preferences import Goal
from ..._rewards.rewards import Nuisances
from ..._study.encoding import Encoding, Unreadable
from ..._study.schema import Schema
from ..._study.study import Sample
from .model import Model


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
    model: Model
    spending: Spending | None = None  # None without a budget
    fingerprints: tuple[int, ...] = ()  # by arm, of the training rows
    encoding: Encoding = field(kw_only=True)  # of all of X
    measure: str = field(kw_only=True)  # what the value is
    notes: tuple[str, ...] = ()  # about the outcomes

    @property
    def constraints(self) -> Constraints:
        return self.goal.constraints(self.classes)

    def valued(self, sample: Sample, who: str) -> Decision:
        """Return the rewards of new rows by the models of the fit; ``who`` is for errors."""
        self.schema.check(sample.covariates.schema, who)
        seen = replace(sample, covariates=sample.covariates.coded_as(self.encoding))
        return rewards_for(Valuation(self.goal, self.classes, self.nuisances), seen)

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
