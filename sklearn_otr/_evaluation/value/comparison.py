"""Several ways of learning a rule, valued on the same folds with the same rewards."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._numerics.estimate import Estimate, average
from ..._numerics.seeds import RandomState, as_seed
from ..._rewards.estimators import IPW, rewards_object
from ..._rules.core.base import BaseRule
from ..._rules.core.training import arms_for, goal_of
from ..._rules.core.wrapped import unwrap
from ..._study.arms import arm_names
from ..._study.parameters import check_confidence_level
from ..._study.schema import preview
from ..._study.study import Sample, read_sample
from ..._study.target import read_target
from ..._summary.layout import Block, Paragraph, Summary, Table
from ..._summary.numbers import in_brackets, net_of_cost, value_meaning, with_interval
from ..._versions import Versioned
from ..._warnings import distinct, issue
from ..._workers import Workers
from ...exceptions import ConfoundingWarning
from ..folds import Plan
from ..rewards import decision_for
from .held_out import HeldOut, hold_out
from .policy_value import PolicyValue


@dataclass(frozen=True, repr=False)
class Comparison(Versioned):
    """The result of :func:`compare_rules`. It prints as tables and renders as HTML.

    Attributes
    ----------
    values : dict of PolicyValue
        By name: the held-out value.
    """

    values: dict[Hashable, PolicyValue]
    _differences: dict[tuple[Hashable, Hashable], Estimate]
    _meaning: str
    _level: float

    def difference(self, first: Hashable, second: Hashable) -> Estimate:
        """Return how much better ``second`` is than ``first``; positive is always better."""
        if (first, second) not in self._differences:
            raise ValueError(
                f"{first!r} and {second!r} are not both rules here. Choose from "
                f"{preview(list(self.values))}."
            )
        return self._differences[first, second]

    def to_html(self) -> str:
        """Return an HTML fragment, in which names are escaped."""
        return self._summary().to_html()

    _repr_html_ = to_html

    def __repr__(self) -> str:
        return repr(self._summary())

    def _summary(self) -> Summary:
        values = [
            [str(name), with_interval(each.value), f"{each.share_treated:.1%}"]
            for name, each in self.values.items()
        ]
        secondary = [vars(each)["secondary"] for each in self.values.values()]
        for row, own in zip(values, secondary, strict=True):
            row += [with_interval(each.mean) for each in own.values()]
        others, gains = [f"Mean {name}" for name in secondary[0]], []
        for first, second in combinations(self.values, 2):
            gain = self.difference(first, second)
            better = second if gain.low > 0 else first if gain.high < 0 else "cannot tell"
            gains.append([f"{second} over {first}", with_interval(gain), str(better)])
        blocks: list[Block] = [
            Table([["Rule", "Held-out value", "Share treated", *others], *values]),
            Table([["Difference", "Gain", "Better"], *gains]),
            Paragraph(f"{self._meaning} {in_brackets(self._level)} Each is for one pair alone."),
        ]
        return Summary("Rules compared on the same folds and rewards", blocks, [], {})


def compare_rules(
    rules: Mapping[Hashable, Any],
    X: Any,
    A: ArrayLike,
    Y: ArrayLike | None = None,
    *,
    propensity: Any = None,
    event: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    rewards: str | IPW | None = None,
    cv: Any = 5,
    confidence_level: float = 0.95,
    n_jobs: int | None = None,
    random_state: RandomState = None,
    n_repeats: int | str = "auto",
) -> Comparison:
    """Estimate how much better one way of learning a rule is than another, for new people.

    A difference's interval is for the rules fitted to all rows, so it is longer if they are
    unstable.

    Parameters
    ----------
    rules : dict
        By name: a rule, Pipeline or search. They must agree on the control, the direction, the
        costs and what the outcome is. Their budgets may differ.
    X, A, Y, propensity, event, sample_weight, groups
        The study, as for ``fit``.
    rewards : {"aipw", "ipw"}, AIPW or IPW, optional
        What values them all; by default, those of the first rule with the most models that
        remove bias (of the propensity, the censoring or the missing outcomes).
    cv, confidence_level, n_jobs, random_state, n_repeats
        As for :func:`cross_val_value`.

    Examples
    --------
    >>> from sklearn_otr import AdaptiveOTRClassifier, TreeOTRClassifier, compare_rules, datasets
    >>> study = datasets.make_paper_setting(1, 2000, random_state=0)
    >>> rules = {"tree": TreeOTRClassifier(), "line": AdaptiveOTRClassifier()}
    >>> compare_rules(rules, study.X, study.A, study.Y).difference("tree", "line").low > 0
    True
    """
    level, seed = check_confidence_level(confidence_level), as_seed(random_state)
    if not isinstance(rules, Mapping) or len(rules) < 2:
        raise ValueError("rules must be a dict of two or more, such as {'line': ..., 'tree': ...}.")
    sample = read_sample(X, read_target(X, A, Y, propensity, event, sample_weight, groups), Y)
    # An iterator of splits would be used up by the first rule.
    plan = Plan(list(cv) if isinstance(cv, Iterator) else cv, n_repeats, seed, Workers(n_jobs))
    cores, first = [unwrap(each).core for each in rules.values()], next(iter(rules.values()))
    kinds = [rewards_object(each.rewards) for each in cores]
    kind = max(kinds, key=lambda each: len(_adjusting(each))) if rewards is None else rewards
    _check_alike(cores, sample, kind)
    for each in rules.values():
        plan.check(each)
    decision = decision_for(first, sample, kind, None, None, None, seed)
    used = _adjusting(rewards_object(kind))
    study, warnings = decision.study, list(decision.warnings)
    for name, own in zip(rules, kinds, strict=True):
        if ignored := sorted(_adjusting(own) - used):
            message = (
                f"The rule {name!r} has a {' and a '.join(ignored)}, but the rewards that value "
                "the rules do not. Unless it is needless, pass rewards that have one."
            )
            warnings.append(ConfoundingWarning(message))

    def valued(name: Hashable, plan: Plan) -> HeldOut:
        own = replace(decision, goal=goal_of(unwrap(rules[name]).core))
        try:
            return hold_out(rules[name], study, plan, lambda: [own], always=True)
        except ValueError as error:
            message = f"The rule {name!r} cannot be fitted. {error}"
            if rewards is not None:
                message += (
                    " Each rule learns from its own rewards, and those given here only value it."
                )
            raise ValueError(" ".join([message, *getattr(error, "__notes__", ())])) from error

    held = {name: valued(name, plan) for name in rules}
    count = max(len(each.draws) for each in held.values())
    for name in [name for name, each in held.items() if len(each.draws) < count]:
        held[name] = valued(name, replace(plan, n_repeats=count))

    def difference(first: Hashable, second: Hashable) -> Estimate:
        one, other = held[second], held[first]
        # The rules fitted to all rows vary by chance as the folds' rules do.
        spreads = np.subtract(one.fold_payoffs, other.fold_payoffs).var(axis=1, ddof=1)
        return average(
            [
                decision.payoffs.gain(a.policies[0], b.policies[0], level, float(spread))
                for a, b, spread in zip(one.draws, other.draws, spreads, strict=True)
            ]
        )

    issue(distinct([*warnings, *(w for each in held.values() for w in each.warnings)]))
    goal = decision.goal
    cost = net_of_cost(goal.stated_costs(study.classes), arm_names(study.classes))
    return Comparison(
        {name: each.at_level(level) for name, each in held.items()},
        {(one, other): difference(one, other) for one in rules for other in rules},
        value_meaning(decision.rewards.measure.name, cost, goal.sign > 0),
        level,
    )


def _check_alike(rules: Sequence[BaseRule[Any]], sample: Sample, rewards: str | IPW) -> None:
    def settings(rule: BaseRule[Any], rewards: Any) -> dict[str, Any]:
        classes, goal = arms_for(rule, sample.target), goal_of(rule)
        return {
            "control": classes.tolist(),
            "greater_is_better": goal.sign,
            "treatment_cost": goal.stated_costs(classes),
            "horizon": getattr(rewards, "horizon", None),
            "survival": getattr(rewards, "survival", "mean"),
        }

    common = settings(rules[0], rewards)
    for rule in rules:
        for name, value in settings(rule, rule.rewards).items():
            if value != common[name]:
                raise ValueError(
                    f"The rules disagree on {name}, so their values are not of one thing. Give "
                    f"them all the same {name}."
                )


def _adjusting(rewards: IPW) -> set[str]:
    """Name the models by which these rewards remove bias."""
    names = ("propensity_model", "censoring_model", "missing_model")
    return {name for name in names if getattr(rewards, name) is not None}
