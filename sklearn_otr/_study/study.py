"""One validated study, which is all that later stages see of the user's input."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._numerics.arrays import Bools, Floats, Labels
from .._numerics.design import Design, standardise, whiten
from .._numerics.sampling import Sampling
from .arms import is_treated
from .covariates import Schema, read_covariates, take_rows
from .target import counted_rows, optional_field
from .vectors import check_same_length


@dataclass(frozen=True)
class Study:
    """The rows with a positive weight. ``X`` may be the caller's array: never write to it."""

    X: Floats  # (n, p)
    table: Any  # X for users' own models: the data frame, if it was one
    schema: Schema
    classes: Labels  # [control, treated]
    treated: Bools  # (n,)
    outcome: Floats  # (n,)
    propensity: Floats | None  # (n,)
    event: Bools | None  # (n,)
    sampling: Sampling
    kept: Bools  # which of the user's rows these are

    @cached_property
    def arms(self) -> Bools:
        """Which rows are in each arm: ``(arms, n)``."""
        return np.array([~self.treated, self.treated])

    @cached_property
    def whitened(self) -> Design:
        return whiten(self.X, self.sampling.weight)

    @cached_property
    def standardised(self) -> Design:
        return standardise(self.X, self.sampling.weight)

    @property
    def design(self) -> Design:
        """The whitened covariates, unless there are too many to estimate their covariance."""
        few = self.schema.n_features <= max(self.sampling.n_units / 4, 20)
        return self.whitened if few else self.standardised


def read_study(X: Any, target: Labels, classes: Labels) -> Study:
    """Join the covariates to a target from ``read_target``."""
    numbers, schema = read_covariates(X)
    check_same_length({"X": len(numbers), "A": len(target)})
    table = numbers if schema.labels is None else X
    kept, sampling = counted_rows(target)
    if not kept.all():
        numbers, table, target = numbers[kept], take_rows(table, np.flatnonzero(kept)), target[kept]
    return Study(
        X=numbers,
        table=table,
        schema=schema,
        classes=classes,
        treated=is_treated("A", target["A"], classes),
        outcome=target["Y"].copy(),
        propensity=optional_field(target, "propensity"),
        event=optional_field(target, "event"),
        sampling=sampling,
        kept=kept,
    )
