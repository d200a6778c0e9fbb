"""Numbers and lists as text."""

from collections.abc import Sequence

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.estimate import Estimate

# Beside a number this many times larger, a figure is rounding error.
_DUST = 1e-11


def number(value: float, digits: int = 4, beside: float = 0.0) -> str:
    if abs(value) < _DUST * beside:
        return "0"
    is_whole = 10 ** (digits - 1) <= abs(value) < 1e12
    return f"{value:,.0f}" if is_whole else f"{value + 0.0:.{digits}g}"


def cells(item: Estimate, beside: float = 0.0) -> list[str]:
    """Return the estimate, the standard error and the interval."""
    if np.isinf(item.high):
        return [number(item.estimate, beside=beside), "", "unbounded"]
    beside = max(beside, abs(item.low), abs(item.high))
    estimate, std_error, low, high = (
        number(value, beside=beside)
        for value in (item.estimate, item.std_error, item.low, item.high)
    )
    return [estimate, std_error, f"[{low}, {high}]"]


def with_interval(item: Estimate) -> str:
    estimate, _, interval = cells(item)
    return f"{estimate} {interval}"


def header(title: str, level: float) -> list[str]:
    return [title, "Estimate", "Std. error", f"{100 * level:g}% interval"]


def listed(items: Sequence[str], last: str = "and") -> str:
    return f"{', '.join(items[:-1])} {last} {items[-1]}" if len(items) > 1 else "".join(items)


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def outcome_name(horizon: float | None, survival: str = "mean", name: str | None = None) -> str:
    if horizon is None:
        return f"mean {name or 'outcome'}"
    what = "mean survival time up to" if survival == "mean" else "probability of surviving past"
    return f"{what} {number(horizon)}"


def net_of_cost(costs: Floats, arms: Sequence[str]) -> str:
    charged = np.flatnonzero(costs)
    if len(arms) == 2 and charged.tolist() == [1]:
        return f", net of a treatment cost of {number(costs[1])}"
    each = [f"{number(costs[arm])} for {arms[arm]}" for arm in charged.tolist()]
    return f", net of costs of {listed(each)}" * bool(each)
