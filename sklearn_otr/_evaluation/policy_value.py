"""The value of a set of recommendations, and their gain over each single arm."""

from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Indices
from .._numerics.estimate import Estimate, estimate_mean
from .._numerics.sampling import Sampling
from .._rewards.payoffs import Payoffs
from .._versions import Versioned


@dataclass(frozen=True)
class PolicyValue(Versioned):
    """What following a rule is worth.

    Attributes
    ----------
    share_treated : float
        The share of people recommended the treated arm.
    value : Estimate
        The mean outcome under the rule, net of the treatment cost.
    gain_over_treat_all, gain_over_treat_none : Estimate
        How much better the rule is than one arm for everybody. Positive is always good.
        Personalising helps only if both are positive.
    """

    share_treated: float
    value: Estimate
    gain_over_treat_all: Estimate
    gain_over_treat_none: Estimate

    def __str__(self) -> str:
        return (
            f"share treated         {self.share_treated:.1%}\n"
            f"value                 {self.value}\n"
            f"gain over treat all   {self.gain_over_treat_all}\n"
            f"gain over treat none  {self.gain_over_treat_none}"
        )


def policy_value(
    payoffs: Payoffs, arms: Indices, sampling: Sampling, level: float, extra_variance: float = 0.0
) -> PolicyValue:
    per_person = (payoffs.under(arms), *(payoffs.benefit_of(arms) - payoffs.benefit.T[::-1]))
    return PolicyValue(
        float(np.average(arms > 0, weights=sampling.weight)),
        *(estimate_mean(values, sampling, level, extra_variance) for values in per_person),
    )
