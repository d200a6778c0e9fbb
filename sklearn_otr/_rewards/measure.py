"""What is measured: the number for each person whose mean is an arm's value.

How that number came to be seen is a separate matter, in ``censoring.py`` and ``missing.py``.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.arrays import Floats
from .._study.study import Study
from .._summary.numbers import number


@dataclass(frozen=True)
class Measure:
    """The mean of the outcome as it was given. For an outcome of 0 or 1 that is a risk."""

    column: str | None = None  # what the user called the outcome

    ratio_name = "Risk ratio"

    @property
    def name(self) -> str:
        return f"mean {self.column or 'outcome'}"

    @property
    def range(self) -> tuple[float, float]:
        """The least and the most that a value can be, whatever the data."""
        return -np.inf, np.inf

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of IPW that ask for this measure."""
        return {"horizon": None, "survival": "mean", "cause": None, "censored": 0, "ordinal": False}

    def outcome(self, study: Study) -> Floats:
        """Return each person's number. It is read only where the outcome was seen."""
        return study.outcome


@dataclass(frozen=True, kw_only=True)
class RestrictedMean(Measure):
    """The time survived, counted up to a horizon."""

    horizon: float

    @property
    def name(self) -> str:
        return f"mean survival time up to {number(self.horizon)}"

    @property
    def range(self) -> tuple[float, float]:
        return 0.0, self.horizon

    @property
    def arguments(self) -> dict[str, Any]:
        return super().arguments | {"horizon": self.horizon}

    def outcome(self, study: Study) -> Floats:
        return np.minimum(study.outcome, self.horizon)


@dataclass(frozen=True, kw_only=True)
class Survival(Measure):
    """Whether a person survives past a horizon."""

    horizon: float

    ratio_name = "Ratio of survival"

    @property
    def name(self) -> str:
        return f"probability of surviving past {number(self.horizon)}"

    @property
    def range(self) -> tuple[float, float]:
        return 0.0, 1.0

    @property
    def arguments(self) -> dict[str, Any]:
        return super().arguments | {"horizon": self.horizon, "survival": "probability"}

    def outcome(self, study: Study) -> Floats:
        return 1.0 - (np.asarray(study.event) & (study.outcome <= self.horizon))


def measure_for(
    horizon: float | None, survival: str = "mean", column: str | None = None
) -> Measure:
    """Return the measure that the parameters of ``IPW`` ask for."""
    if horizon is None:
        return Measure(column)
    return (RestrictedMean if survival == "mean" else Survival)(horizon=horizon)
