"""What the training rows show: which single arm is best, and whether a rule beats them all."""

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.estimate import Estimate
from .._rewards.payoffs import Payoffs
from .._solver.budget import Budget
from .._solver.track import chance_bound
from .._summary.verdict import Ranking

# Verdicts are about the data, so they do not follow confidence_level.
LEVEL = 0.95
_BOTH_SIDES = 2**0.5


def rank_arms(payoffs: Payoffs) -> Ranking:
    best = int((payoffs.sampling.weight @ payoffs.benefit).argmax())
    level = 1 - (1 - LEVEL) / (payoffs.n_arms - 1)  # Bonferroni
    leads = [
        payoffs.gain(payoffs.for_all(best), payoffs.for_all(arm), level)
        for arm in range(payoffs.n_arms)
    ]
    return Ranking(best, leads)


def training_margin(
    payoffs: Payoffs, policy: Floats, budget: Budget, n_slopes: int, is_searched: bool
) -> float:
    """Return by how many standard errors the least of the gains that count exceeds chance.

    Those are over each arm that all could be given, and over a lottery if any cannot.
    """
    bound = chance_bound((n_slopes + 1) * (payoffs.n_arms - 1) - 1)
    margins = [
        z_score(payoffs.gain(policy, payoffs.for_all(arm), LEVEL)) - bound
        for arm in np.flatnonzero(budget.affordable).tolist()
    ]
    if not budget.affordable.all():
        # A direct search finds luck on both sides of the boundary, and this gain counts both.
        bound *= _BOTH_SIDES if is_searched else 1.0
        margins.append(z_score(payoffs.gain_over_lottery(policy, LEVEL)) - bound)
    return min(margins)


def z_score(gain: Estimate) -> float:
    return (
        gain.estimate / gain.std_error if gain.std_error else np.inf if gain.estimate > 0 else 0.0
    )


def clearance(gain: Estimate) -> float:
    """Return how far the interval lies above zero, in standard errors."""
    return gain.low / gain.std_error if gain.std_error else np.inf if gain.low > 0 else -np.inf
