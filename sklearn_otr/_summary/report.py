"""The summary of a bootstrap, in the order of a trial report."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.estimate import Estimate
from .effects import EffectsDescription, effect_blocks
from .layout import Block, Paragraph, Summary, Table
from .numbers import cells, header, number
from .rule import RuleDescription, coefficient_table, frame_of, in_words, remarks, term_table
from .verdict import Verdict, verdict_in_words

_SMOOTHED = (
    "A shrunken rule has no valid bootstrap, so the figures for the best linear rule, and all that "
    "follows, come from SmoothOTRClassifier."
)


@dataclass(frozen=True)
class Terms:
    """Coefficients with their uncertainty. The intercept comes first."""

    estimates: Floats  # (..., 1 + p)
    samples: Floats  # (replicates, ..., 1 + p)
    limits: Floats  # (..., 1 + p, 2)
    anchor: int | None

    @property
    def std_errors(self) -> Floats:
        low, high = np.moveaxis(self.limits, -1, 0)
        spread = np.where(low == high, 0.0, self.samples.std(axis=0, ddof=1))
        return np.where(np.isinf(high), np.inf, spread)


@dataclass(frozen=True)
class Report:
    """What the bootstrap adds to a rule."""

    level: float
    kind: str
    verdict: Verdict
    effects: EffectsDescription | None
    terms: Terms  # of every arm against the control
    boundaries: dict[tuple[int, int], Terms]  # those worth a table
    is_smoothed_instead: bool
    best_value: Estimate
    held_out: Estimate | None
    gains: Sequence[tuple[str, Estimate]]  # held out, by what they are over
    gain_bound: float | None
    warnings: tuple[str, ...]  # about the study
    limits: tuple[str, ...]  # about the coefficients


def summarise_bootstrap(rule: RuleDescription, report: Report) -> Summary:
    blocks: list[Block] = [
        Paragraph(verdict_in_words(report.verdict, rule)),
        *(Paragraph(warning, is_warning=True) for warning in report.warnings),
        *([] if report.effects is None else effect_blocks(report.effects)),
        Table([header("Value of the rule", report.level), *_value_rows(rule, report)]),
        Paragraph(_value_remarks(rule, report)),
        *_rule_blocks(rule, report),
        *map(Paragraph, rule.notes),
    ]
    title = (
        f"{rule.estimator}, {rule.n_rows:,} rows; {len(report.terms.samples):,} replicates, "
        f"{report.kind} intervals"
    )
    low, high = np.moveaxis(report.terms.limits, -1, 0)
    columns = {"estimate": rule.estimates, "std_error": report.terms.std_errors}
    return Summary(title, blocks, *frame_of(rule, columns | {"low": low, "high": high}))


def _value_rows(rule: RuleDescription, report: Report) -> list[list[str]]:
    rows = [] if report.held_out is None else [["Held-out", *cells(report.held_out)]]
    size = abs(rule.value)
    rows += [[f"Held-out gain over {name}", *cells(gain, size)] for name, gain in report.gains]
    best = "Best linear rule, optimism " + ("left in" if report.kind == "basic" else "removed")
    return [
        *rows,
        [best, *cells(report.best_value)],
        ["Training (optimistic)", number(rule.value), "", ""],
    ]


def _value_remarks(rule: RuleDescription, report: Report) -> str:
    text = rule.value_meaning
    if report.held_out is None:
        text += " No held-out value was computed (cv=None)."
    if report.gain_bound is not None:
        over = "the best single arm" if all(report.verdict.affordable) else "a lottery"
        text += (
            f" Personalising by a linear rule could add at most {number(report.gain_bound)} over "
            f"{over} (upper {100 * report.level:g}% limit)."
        )
    return text


def _rule_blocks(rule: RuleDescription, report: Report) -> list[Block]:
    blocks: list[Block] = []
    if not report.verdict.personalise:
        text = f"Exploratory rule, without evidence that it helps. It gives {in_words(rule)}"
        if rule.anchor is None and report.verdict.kind == "one arm":
            text = f"The fitted rule gives {in_words(rule)}"
        blocks.append(Paragraph(text + rule.pointer * text.startswith("Exploratory")))
    blocks += remarks(rule)
    is_own_table = len(rule.arms) > 2 or report.is_smoothed_instead or not report.boundaries
    if is_own_table and rule.anchor is not None and rule.in_groups is None:
        blocks.append(coefficient_table(rule))
    blocks += [Paragraph(_SMOOTHED)] * report.is_smoothed_instead
    blocks += [Paragraph(warning, is_warning=True) for warning in report.limits]
    for (first, second), terms in report.boundaries.items():
        title = f"Boundary, positive for {rule.arms[second]} over {rule.arms[first]}"
        blocks.append(
            _boundary_table(
                "Coefficient" if len(rule.arms) == 2 else title, rule, terms, report.level
            )
        )
    return blocks


def _boundary_table(title: str, rule: RuleDescription, terms: Terms, level: float) -> Table:
    rows = [
        [number(estimate), "", "fixed" if estimate else "not used"]
        if low == high
        else cells(Estimate(estimate, std_error, low, high))
        for estimate, std_error, (low, high) in zip(
            terms.estimates, terms.std_errors, terms.limits, strict=True
        )
    ]
    return term_table(header(title, level), rule.names, terms.anchor, terms.estimates != 0, rows)
