"""Tell when the data do not identify the rule."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._evaluation.cross_validation import HeldOut
from .._evaluation.policy_value import policy_value
from .._numerics.arrays import Floats
from .._rules.linear import LinearRule, traits_of
from .._solver.peaks import chance_bound
from ..exceptions import WeakRuleWarning
from .replicates import Job

# The diagnosis is about the data, so it does not follow confidence_level.
_LEVEL = 0.95
_UNBOUNDED = "The intervals for the coefficients are unbounded."


def personalising_helps(job: Job, held_out: HeldOut | None) -> bool:
    """Tell whether the rule beats both single arms, held out or by more than a search could."""
    if held_out is not None:
        result = held_out.at_level(_LEVEL)
        if min(result.gain_over_treat_all.low, result.gain_over_treat_none.low) > 0:
            return True
    result = policy_value(job.payoffs, job.arms, job.sampling, _LEVEL)
    bound = chance_bound(job.fit.design.n_slopes)
    gains = (result.gain_over_treat_all, result.gain_over_treat_none)
    return all(gain.estimate > bound * gain.std_error for gain in gains)


def anchor_flip_rate(rule: LinearRule, coef_samples: Floats) -> float:
    """Return the share of replicates in which the anchor's sign is not that of the fit."""
    if rule.anchor_ is None:
        return 0.0
    return float(np.mean(coef_samples[:, rule.anchor_] * rule.coef_[rule.anchor_] <= 0))


def weak_rule_warning(
    rule: LinearRule, names: tuple[str, ...], helps: bool, flip_rate: float, level: float
) -> WeakRuleWarning | None:
    if rule.anchor_ is None:
        arm = rule.classes_.tolist()[rule.intercept_ > 0]
        return WeakRuleWarning(
            f"The best rule found gives everybody the same arm, {arm!r}, so there is no boundary "
            f"to estimate. {_UNBOUNDED} Report the comparison of the two arms instead."
        )
    if not helps:
        return WeakRuleWarning(
            "There is no evidence that the best arm differs between people: the rule does not "
            f"clearly beat giving everybody the same arm. {_UNBOUNDED} Prefer the better single "
            "arm, or try again with more data or fewer covariates, chosen in advance."
        )
    # Past one tail's share, an interval for a ratio would take in a division by zero.
    if flip_rate > (1 - level) / 2:
        return WeakRuleWarning(
            f"The anchor {names[rule.anchor_]!r} flips or loses its sign in {flip_rate:.0%} of "
            f"replicates, so coefficients relative to it mean little. {_UNBOUNDED} Set anchor to "
            "a column with a clear effect; the recommendations do not depend on it."
        )
    return None


def convergence_warning(rule: LinearRule, count: int, total: int) -> ConvergenceWarning | None:
    if not count:
        return None
    return ConvergenceWarning(
        f"{count} of {total} replicates did not converge. They are kept, at the point where they "
        f"stopped, which can narrow the intervals. {traits_of(rule).convergence_remedy}"
    )
