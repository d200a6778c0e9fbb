"""Check the values of estimators' parameters."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np


def check_number(
    name: str,
    value: object,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    below: float = math.inf,
) -> float:
    """Return ``value`` as a finite float within the limits."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if above < number < below and number >= at_least:
            return number
    limits = {"above": above, "of at least": at_least, "below": below}
    wanted = " and".join(f" {word} {end:g}" for word, end in limits.items() if math.isfinite(end))
    raise ValueError(f"{name}={value!r} is not allowed. Pass a finite number{wanted}.")


def check_count(name: str, value: object, at_least: int) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= at_least:
        return int(value)
    raise ValueError(f"{name}={value!r} is not allowed. Pass an integer of at least {at_least}.")


def check_flag(name: str, value: object) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise ValueError(f"{name}={value!r} is not allowed. Pass True or False.")


def check_choice(name: str, value: object, choices: Collection[str], other: str = "") -> str:
    """Return ``value`` if it is a choice; ``other`` names what else the caller accepts."""
    if isinstance(value, str) and value in choices:
        return value
    listed = ", ".join(map(repr, choices)) + (f", or {other}" if other else "")
    raise ValueError(f"{name}={value!r} is not allowed. Pass one of {listed}.")


def check_confidence_level(value: object) -> float:
    return check_number("confidence_level", value, above=0, below=1)
