"""Reach a verdict, and say why the data do not identify the rule when they do not."""

from collections.abc import Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._evaluation.policy_value import PolicyValue, gains_of
from .._rewards.payoffs import Payoffs
from .._rules.evidence import lower_limit, rank_arms
from .._rules.record import Line
from .._solver.budget import Budget
from .._summary.verdict import Verdict
from ..exceptions import ConfoundingWarning, WeakRuleWarning
from .boundary import BoundaryRecord

# An interval that ends this close to zero, in standard errors, could as well end on its other side.
_CLOSE = 0.5
_UNBOUNDED = "The intervals for the coefficients are unbounded."


def held_out_lower_limit(held_out: PolicyValue | None, budget: Budget) -> float:
    """Return how far the least of the gains that count lies above zero."""
    if held_out is None:
        return -np.inf
    gains = zip(gains_of(held_out).values(), budget.affordable, strict=True)
    counted = [gain for gain, is_affordable in gains if is_affordable]
    counted += [vars(held_out)["gain_over_lottery"]] * (not budget.affordable.all())
    return min(map(lower_limit, counted))


def reach_verdict(
    line: Line,
    payoffs: Payoffs,
    held_out: PolicyValue | None,
    budget: Budget,
    warnings: Sequence[Warning],
) -> Verdict:
    """Personalise if the rule beats every single arm, held out or by more than a search could."""
    tested, ranking = held_out_lower_limit(held_out, budget), rank_arms(payoffs)
    margin = -np.inf if line.anchor is None else max(tested, line.margin)
    # The training test is the weaker evidence where the held-out rows contradict it.
    is_close = abs(margin) < _CLOSE or (held_out is not None and tested <= 0 < margin)
    if margin <= 0:
        leads = [lead for arm, lead in enumerate(ranking.leads) if arm != ranking.best]
        is_close = (
            is_close or abs(tested) < _CLOSE or abs(min(map(lower_limit, leads))) < _CLOSE / 2
        )
    is_in_doubt = any(isinstance(warning, ConfoundingWarning) for warning in warnings)
    return Verdict(
        margin > 0, tested > 0, is_close, ranking, budget.affordable.tolist(), is_in_doubt
    )


def weak_rule_warning(
    line: Line,
    helps: bool,
    boundaries: Sequence[BoundaryRecord],
    names: Sequence[str],
    only_arm: object,
    budget: Budget,
) -> WeakRuleWarning | None:
    """``boundaries`` are those between arms that both are clearly best for somebody."""
    if line.anchor is None and budget.affordable.all():
        return WeakRuleWarning(
            f"The best rule found gives everybody the same arm, {only_arm!r}, so there is no "
            f"boundary to estimate. {_UNBOUNDED} Report the comparison of the arms instead."
        )
    if not helps or not boundaries:
        rival = "giving everybody the same arm"
        if not budget.affordable.all():
            rival = "a lottery of the same spend, and every arm that all could be given"
        claim = (
            "the best arm differs between people" if budget.affordable.all() else "targeting helps"
        )
        if helps:
            return WeakRuleWarning(
                f"Personalising helps, but the data do not show which arms share a boundary. "
                f"{_UNBOUNDED} Compare fewer arms, or get more data."
            )
        return WeakRuleWarning(
            f"There is no evidence that {claim}: the rule does not clearly beat {rival}. "
            f"{_UNBOUNDED} See the verdict in summary(), and effects_ for what the study does show."
        )
    if any(boundary.flaw is None for boundary in boundaries):
        return None
    for boundary in boundaries:
        if boundary.flaw == "anchor" and boundary.anchor is not None:
            return WeakRuleWarning(
                f"The anchor {names[boundary.anchor]!r} flips or loses its sign in "
                f"{boundary.flip_rate:.0%} of replicates, so coefficients relative to it mean "
                f"little. {_UNBOUNDED} Set anchor to a column with a clear effect; the "
                "recommendations do not depend on it."
            )
    return WeakRuleWarning(
        "The decisions are identified, but the coefficients are not: discrete columns decide, so "
        f"few people lie near the boundary and many lines do as well. {_UNBOUNDED} Report who "
        "gets each arm, and the modifiers in effects_."
    )


def convergence_warning(remedy: str, count: int, total: int) -> ConvergenceWarning | None:
    if not count:
        return None
    return ConvergenceWarning(
        f"{count} of {total} replicates did not converge. They are kept, at the point where they "
        f"stopped, which can narrow the intervals. {remedy}"
    )
