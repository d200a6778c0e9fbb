"""What the training rows show: which single arm is best, and whether a rule beats them all."""

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.estimate import Estimate
from .._numerics.significance import LEVEL, beyond_chance
from .._rewards.payoffs import Payoffs
from .._solver.budget import Budget
from .._summary.verdict import ArmRanking


def rank_arms(payoffs: Payoffs) -> ArmRanking:
    best = int((payoffs.sampling.weight @ payoffs.benefit).argmax())
    level = 1 - (1 - LEVEL) / (payoffs.n_arms - 1)  # Bonferroni
    leads = [
        payoffs.gain(payoffs.for_all(best), payoffs.for_all(arm), level)
        for arm in range(payoffs.n_arms)
    ]
    return ArmRanking(best, leads)


def training_margin(
    payoffs: Payoffs, policy: Floats, budget: Budget, n_slopes: int, is_searched: bool
) -> float:
    """Return by how many standard errors the least of the gains that count exceeds chance.

    Those are over each arm that all could be given, and over a lottery if any cannot.
    """
    n_terms = (n_slopes + 1) * (payoffs.n_arms - 1)
    arms = np.flatnonzero(budget.affordable).tolist()
    gains = [(payoffs.gain(policy, payoffs.for_all(arm), LEVEL), 1.0) for arm in arms]
    if not budget.affordable.all():
        # A direct search finds luck on both sides of the boundary, and this gain counts both.
        gains.append((payoffs.gain_over_lottery(policy, LEVEL), 2**0.5 if is_searched else 1.0))
    return min(beyond_chance(gain.estimate, by * gain.std_error, n_terms) for gain, by in gains)


def lower_limit(gain: Estimate) -> float:
    """Return how far the interval lies above zero, in standard errors."""
    return gain.low / gain.std_error if gain.std_error else np.inf if gain.low > 0 else -np.inf
