"""The one conclusion with which a report opens."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._numerics.estimate import Estimate
from .numbers import listed, with_interval
from .rule import RuleDescription, in_words


@dataclass(frozen=True)
class ArmRanking:
    """The single arms compared, net of cost."""

    best: int  # the arm with the best mean
    leads: Sequence[Estimate]  # its gain over each arm, with simultaneous 95% intervals

    @property
    def rivals(self) -> list[int]:
        """The other arms that it does not clearly beat."""
        return [arm for arm, lead in enumerate(self.leads) if arm != self.best and lead.low <= 0]


@dataclass(frozen=True)
class Verdict:
    """What the study supports."""

    personalise: bool
    is_held_out: bool  # whether the held-out gains are the evidence for personalising
    is_borderline: bool
    ranking: ArmRanking | None  # None for a pickle of release 0.1.0
    affordable: Sequence[bool]  # by arm: whether everybody could be given it
    is_in_doubt: bool = False  # confounding was flagged

    @property
    def kind(self) -> str:
        if self.personalise:
            return "personalise"
        return "one arm" if self.ranking is not None and not self.ranking.rivals else "undecided"


def verdict_in_words(verdict: Verdict, rule: RuleDescription) -> str:
    comparator = "a lottery of the same spend"
    if all(verdict.affordable):
        comparator = "giving everybody " + ("either arm" if len(rule.arms) == 2 else "any one arm")
    if verdict.personalise:
        where = (
            "On held-out rows" if verdict.is_held_out else "By more than a search finds by chance"
        )
        text = f"personalise. Recommend {in_words(rule)} {where}, personalising beats {comparator}."
    else:
        if all(verdict.affordable):
            comparator = "one arm for everybody"
        absent = f"There is no evidence that personalising beats {comparator}."
        ranking = verdict.ranking
        text = absent if ranking is None else f"{_single_arms(ranking, verdict, rule)} {absent}"
    if verdict.is_borderline:
        text += " This verdict is borderline: slightly different data, or folds, could change it."
    if verdict.is_in_doubt:
        text += " Do not act on it before the warning of bias below is resolved."
    return f"Verdict: {text}"


def _single_arms(ranking: ArmRanking, verdict: Verdict, rule: RuleDescription) -> str:
    best, others = ranking.best, [arm for arm in range(len(rule.arms)) if arm != ranking.best]
    name, beaten = rule.arms[best], [arm for arm in others if arm not in ranking.rivals]
    nearest = min(others, key=lambda arm: ranking.leads[arm].low)
    versus = [nearest, *[0] * (0 in others and nearest != 0)]
    leads = listed(
        [f"{with_interval(ranking.leads[arm])} against {rule.arms[arm]}" for arm in versus]
    )
    allowing = ", allowing for the number of arms" * (len(others) > 1)
    effect = (
        f"{'raises' if rule.greater_is_better else 'lowers'} the {rule.measure} by "
        f"{leads}{rule.net_of_cost} (95% interval{allowing})."
    )
    if not ranking.rivals:
        if verdict.affordable[best]:
            return f"give everybody {name}. It {effect}"
        return f"{name} is the best arm, but the budget does not cover everybody. It {effect}"
    tied = listed([rule.arms[arm] for arm in sorted([best, *ranking.rivals])])
    text = "the arms cannot be told apart."
    if beaten:
        worse = listed([rule.arms[arm] for arm in beaten])
        text = f"the best arms, {tied}, cannot be told apart; {name} does beat {worse}."
    return f"{text} On these rows {name} {effect}"
