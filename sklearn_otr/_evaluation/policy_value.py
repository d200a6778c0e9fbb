"""The value of a set of recommendations, and their gain over each single arm."""

from collections.abc import Hashable, Sequence
from dataclasses import InitVar, dataclass
from typing import Any

import numpy as np

from .._numerics.arrays import Floats, Labels
from .._numerics.estimate import Estimate, average
from .._rewards.payoffs import Payoffs
from .._solver.budget import Budget
from .._versions import Versioned


@dataclass(frozen=True, eq=False)
class PolicyValue(Versioned):
    """What following a rule is worth. A positive gain is always good.

    Attributes
    ----------
    share_treated : float
        The share of people recommended an arm other than the control.
    value : Estimate
        The mean outcome under the rule, net of the treatment cost.
    gain_over : dict of Estimate
        By arm: how much better the rule is than that arm for everybody. Personalising helps
        only if every gain is positive. For a regime the keys are tuples, with an arm per stage.
    gain_over_treat_all, gain_over_treat_none : Estimate
        The gains over the treated arm (None with more than two arms) and over the control.
    gain_over_lottery : Estimate or None
        The gain over handing out the same shares of the arms at random, which is the comparison
        that counts under a budget. None for a regime.
    shares : dict of float
        By arm: the share recommended it. For a regime, at the first stage.
    spend : float or None
        The mean price of the arms recommended. None for a regime.
    budget : float or None
        The rule's budget, if it has one.
    """

    share_treated: float
    value: Estimate
    gain_over_treat_all: Estimate | None
    gain_over_treat_none: Estimate
    # Not fields, so that astuple and asdict keep the four numeric entries that programs unpack.
    gain_over: InitVar[Any] = None
    shares: InitVar[Any] = None
    spend: InitVar[Any] = None
    gain_over_lottery: InitVar[Any] = None
    budget: InitVar[Any] = None

    def __post_init__(
        self, gain_over: Any, shares: Any, spend: Any, gain_over_lottery: Any, budget: Any
    ) -> None:
        if gain_over is None:
            gain_over = {0: self.gain_over_treat_none, 1: self.gain_over_treat_all}
            shares, spend = {0: 1 - self.share_treated, 1: self.share_treated}, self.share_treated
        vars(self).update(
            gain_over=gain_over,
            shares=shares,
            spend=spend,
            gain_over_lottery=gain_over_lottery,
            budget=budget,
        )

    def __eq__(self, other: object) -> bool:
        # The gains are compared in order, so that relabelling the arms changes nothing.
        return isinstance(other, PolicyValue) and self._numbers() == other._numbers()

    def __hash__(self) -> int:
        return hash(self._numbers())

    def __str__(self) -> str:
        gains = vars(self)["gain_over"]
        rows = {"share treated": f"{self.share_treated:.1%}", "value": str(self.value)}
        if len(gains) == 2:
            rows["gain over treat all"] = str(self.gain_over_treat_all)
            rows["gain over treat none"] = str(self.gain_over_treat_none)
        else:
            rows |= {f"gain over {arm!r} for all": str(gain) for arm, gain in gains.items()}
        if vars(self)["budget"] is not None:
            rows["spend"] = "{spend:.4g} of a budget of {budget:.4g}".format_map(vars(self))
            rows["gain over a lottery"] = str(vars(self)["gain_over_lottery"])
        width = max(map(len, rows)) + 2
        return "\n".join(name.ljust(width) + text for name, text in rows.items())

    def _numbers(self) -> tuple[Any, ...]:
        return (self.share_treated, self.value, *vars(self)["gain_over"].values())


def gains_of(result: PolicyValue) -> dict[Hashable, Estimate]:
    return vars(result)["gain_over"]


def policy_value(
    payoffs: Payoffs,
    policy: Floats,
    classes: Labels,
    budget: Budget,
    level: float,
    extra: float = 0.0,
) -> PolicyValue:
    """Value a policy, with ``extra`` variance in every estimate."""
    shares, labels = payoffs.sampling.shares(policy), classes.tolist()
    gains = [payoffs.gain(policy, payoffs.for_all(arm), level, extra) for arm in range(len(labels))]
    return PolicyValue(
        float(shares[1:].sum()),
        payoffs.value(policy, level, extra),
        gains[1] if len(gains) == 2 else None,
        gains[0],
        gain_over=dict(zip(labels, gains, strict=True)),
        shares=dict(zip(labels, shares.tolist(), strict=True)),
        spend=budget.spend(shares),
        gain_over_lottery=payoffs.gain_over_lottery(policy, level, extra),
        budget=budget.limit if budget.is_set else None,
    )


def pooled(results: Sequence[PolicyValue]) -> PolicyValue:
    """Average the results of several draws of the folds."""

    def mean(items: list[Any]) -> Any:
        if items[0] is None or all(item == items[0] for item in items):
            return items[0]
        if isinstance(items[0], dict):
            return {key: mean([item[key] for item in items]) for key in items[0]}
        return average(items) if isinstance(items[0], Estimate) else float(np.mean(items))

    return PolicyValue(**mean([vars(result) for result in results]))
