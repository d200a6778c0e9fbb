"""Put a bootstrap's conclusions in the terms that its summary takes."""

from .._evaluation.policy_value import gains_of
from .._summary.report import Report
from .._summary.rule import RuleDescription
from .conclusions import Conclusions


def report_of(record: Conclusions, rule: RuleDescription) -> Report:
    held_out, affordable, gains = record.held_out, record.verdict.affordable, []
    if held_out is not None:
        if not all(affordable):
            gains.append(("a lottery", vars(held_out)["gain_over_lottery"]))
        by_arm = list(zip(rule.arms, gains_of(held_out).values(), affordable, strict=True))
        gains += [(f"{arm} for all", gain) for arm, gain, counts in by_arm[::-1] if counts]
    return Report(
        level=record.interval.level,
        kind=record.interval.kind,
        verdict=record.verdict,
        effects=record.effects.record.description if record.effects else None,
        terms=record.terms,
        boundaries={
            pair: record.boundary(*pair)
            for pair, border in record.borders.items()
            if border.flaw is None
        },
        is_smoothed_instead=record.is_smoothed_instead,
        best_value=record.best_value,
        held_out=held_out.value if held_out else None,
        gains=gains,
        gain_bound=record.gain_bound,
        cautions=tuple(map(str, record.cautions)),
        limits=tuple(map(str, record.limits)),
    )
