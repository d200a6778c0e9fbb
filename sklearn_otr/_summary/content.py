"""What a summary says."""

from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Bools, Floats
from .._numerics.estimate import Estimate
from .layout import Paragraph, Summary, Table

# Beyond this many columns, the table leaves out those that the rule does not use.
_MAX_ROWS = 30


@dataclass(frozen=True)
class RuleDescription:
    """A fitted linear rule, in the user's terms."""

    estimator: str
    n_rows: int
    arms: tuple[str, ...]  # control, treated
    names: tuple[str, ...]
    coef: Floats
    intercept: float
    anchor: int | None
    digits: int  # significant digits that the sentence needs to be the same rule
    share_treated: float
    value: float
    greater_is_better: bool
    treatment_cost: float
    cautions: tuple[str, ...]

    @property
    def terms(self) -> list[str]:
        return ["intercept", *self.names]

    @property
    def estimates(self) -> Floats:
        return np.append(self.intercept, self.coef)

    @property
    def is_anchor(self) -> Bools:
        return np.array([False, *(column == self.anchor for column in range(len(self.names)))])


@dataclass(frozen=True)
class Uncertainty:
    """What the bootstrap adds. The intercept comes first in ``samples`` and ``limits``."""

    level: float
    kind: str
    samples: Floats  # (replicates, 1 + p)
    limits: Floats  # (1 + p, 2)
    value_limits: Floats
    held_out: tuple[Estimate, Estimate, Estimate] | None  # value, over all, over none
    cautions: tuple[str, ...]


def summarise_rule(rule: RuleDescription) -> Summary:
    blocks: list[Paragraph | Table] = [
        *(Paragraph(caution, is_warning=True) for caution in rule.cautions),
        _sentence(rule),
        _coefficients(rule, ["Coefficient", "Estimate"], [[_number(b)] for b in rule.estimates]),
        Paragraph(
            f"Training value: {_number(rule.value)}. {_value_meaning(rule)} It flatters the rule, "
            "which was chosen on the same rows; BootstrapOTR gives a held-out value and intervals."
        ),
    ]
    columns = {"estimate": rule.estimates, "anchor": rule.is_anchor}
    return Summary(f"{rule.estimator}, {rule.n_rows:,} rows", blocks, rule.terms, columns)


def summarise_bootstrap(rule: RuleDescription, bootstrap: Uncertainty) -> Summary:
    low, high = bootstrap.limits.T
    std_error = np.where(low == high, 0.0, bootstrap.samples.std(axis=0, ddof=1))
    std_error[np.isinf(high)] = np.inf
    header = ["Estimate", "Std. error", f"{100 * bootstrap.level:g}% interval"]
    cells = [
        [_number(row[0]), "", "fixed" if row[0] else "not used"]
        if row[2] == row[3]
        else _cells(Estimate(*row))
        for row in zip(rule.estimates, std_error, low, high, strict=True)
    ]
    blocks: list[Paragraph | Table] = [
        *(Paragraph(caution, is_warning=True) for caution in bootstrap.cautions),
        _sentence(rule),
        _coefficients(rule, ["Coefficient", *header], cells),
        Table([["Value", *header], *_value_rows(rule, bootstrap)]),
        Paragraph(f"{_value_meaning(rule)} {_verdict(rule, bootstrap)}"),
    ]
    title = (
        f"{rule.estimator}, {rule.n_rows:,} rows; {len(bootstrap.samples):,} replicates, "
        f"{bootstrap.kind} intervals"
    )
    columns = {"estimate": rule.estimates, "std_error": std_error, "low": low, "high": high}
    return Summary(title, blocks, rule.terms, columns | {"anchor": rule.is_anchor})


def _number(value: float, digits: int = 4) -> str:
    is_whole = 10 ** (digits - 1) <= abs(value) < 1e12
    return f"{value:,.0f}" if is_whole else f"{value + 0.0:.{digits}g}"


def _interval(low: float, high: float) -> str:
    return "unbounded" if np.isinf(high) else f"[{_number(low)}, {_number(high)}]"


def _cells(item: Estimate) -> list[str]:
    std_error = _number(item.std_error) if np.isfinite(item.std_error) else ""
    return [_number(item.estimate), std_error, _interval(item.low, item.high)]


def _sentence(rule: RuleDescription) -> Paragraph:
    control, treated = rule.arms
    if rule.anchor is None:
        return Paragraph(f"Recommend {treated if rule.intercept > 0 else control} for everybody.")
    # Solved for the anchor, the rule reads as a threshold on that column.
    sign = rule.coef[rule.anchor]
    others = [
        f" {'+' if -sign * coef > 0 else '-'} {_number(abs(coef), rule.digits)} * {name}"
        for column, (name, coef) in enumerate(zip(rule.names, rule.coef, strict=True))
        if coef and column != rule.anchor
    ]
    return Paragraph(
        f"Recommend {treated} when {rule.names[rule.anchor]} {'>' if sign > 0 else '<'} "
        f"{_number(-sign * rule.intercept, rule.digits)}{''.join(others)}, and {control} "
        f"otherwise. Share treated: {rule.share_treated:.1%}."
    )


def _coefficients(rule: RuleDescription, header: list[str], cells: list[list[str]]) -> Table:
    shown = (rule.estimates != 0) | (len(rule.names) <= _MAX_ROWS)
    rows = [
        [rule.terms[row] + " (anchor)" * bool(rule.is_anchor[row]), *cells[row]]
        for row in np.flatnonzero(shown)
    ]
    if hidden := int((~shown).sum()):
        rows.append([f"{hidden:,} other columns", "0", *[""] * (len(header) - 2)])
    return Table([header, *rows])


def _value_rows(rule: RuleDescription, bootstrap: Uncertainty) -> list[list[str]]:
    control, treated = rule.arms
    corrected = "Best rule, optimism " + ("left in" if bootstrap.kind == "basic" else "removed")
    rows = [
        ["Training (flatters)", _number(rule.value), "", ""],
        [corrected, "", "", _interval(*bootstrap.value_limits)],
    ]
    if bootstrap.held_out is not None:
        names = ["Held-out", *(f"Held-out gain over {arm} for all" for arm in (treated, control))]
        rows += [
            [name, *_cells(item)] for name, item in zip(names, bootstrap.held_out, strict=True)
        ]
    return rows


def _value_meaning(rule: RuleDescription) -> str:
    cost = f", net of a treatment cost of {_number(rule.treatment_cost)}" * bool(
        rule.treatment_cost
    )
    better = "higher" if rule.greater_is_better else "lower"
    return f"A value is the mean outcome if everybody followed the rule{cost}; {better} is better."


def _verdict(rule: RuleDescription, bootstrap: Uncertainty) -> str:
    if bootstrap.held_out is None:
        return "No held-out value was computed (cv=None)."
    _, *gains = bootstrap.held_out
    unbeaten = [arm for arm, gain in zip(rule.arms[::-1], gains, strict=True) if gain.low <= 0]
    if not unbeaten:
        return "On held-out rows, personalising beats giving everybody either arm."
    return (
        "On held-out rows there is no evidence that personalising beats giving everybody "
        f"{' or '.join(unbeaten)}."
    )
