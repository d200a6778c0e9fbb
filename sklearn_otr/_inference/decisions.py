"""How sure the recommendation is for one person."""

from collections.abc import Iterator
from itertools import permutations
from typing import Any

import numpy as np

from .._numerics.arrays import Bools, Floats, Indices
from .._numerics.choice import choose_arms, with_control
from .._rules.core.scores import own_columns, scores_for, with_limits
from .._study.covariates import read_covariates
from .._wrappers.layers import Layers
from .conclusions import Conclusions, Refits
from .intervals import unbounded

# People x replicates held at once.
_CELLS_AT_ONCE = 2**20


def score_limits(record: Conclusions, X: Floats) -> Floats:
    """Return ``(n, arms - 1, 2)``: limits for each arm's score over the control's."""
    limits = unbounded(len(X), len(record.terms.estimates))
    for arm in range(1, len(record.terms.estimates) + 1):
        if record.has_decisions and record.boundaries[0, arm].flaw != "no evidence":
            interval = record.boundaries[0, arm].interval
            parts = (
                interval(own[arm - 1], samples[:, arm - 1]) for own, samples in _scores(record, X)
            )
            limits[:, arm - 1] = np.vstack(list(parts))
    return limits


def agreement(record: Conclusions, X: Floats, arms: Indices) -> Floats:
    shares, done = [], 0
    for _, samples in _scores(record, X):
        chosen = choose_arms(samples)
        shares.append((chosen == arms[done : done + chosen.shape[1]]).mean(axis=0))
        done += chosen.shape[1]
    return np.concatenate(shares)


def plausible_arms(
    record: Conclusions, X: Floats, modifiers: Floats, arms: Indices, sign: float, costs: Floats
) -> Bools:
    """Rule an arm out where another clearly scores higher; ``arms`` are always kept."""
    n_arms = len(costs)
    plausible, done = np.ones((len(X), n_arms), bool), 0
    for own, samples in _scores(record, X) if record.has_decisions else ():
        own, samples = with_control(own), with_control(samples)
        rows, leaders = np.arange(done, done + own.shape[1]), own.argmax(axis=0)
        done += len(rows)
        for arm, leader in permutations(range(n_arms), 2):
            if not (led := leaders == leader).any():
                continue
            boundary = record.boundaries[min(arm, leader), max(arm, leader)]
            lead = own[leader, led] - own[arm, led]
            beaten = (
                boundary.interval(lead, samples[:, leader, led] - samples[:, arm, led])[:, 0] > 0
            )
            if boundary.flaw == "no evidence" and record.effects is not None:
                # Replicates seldom revive an arm that the fit left out, so the effects must agree.
                contrast = sign * (np.eye(n_arms)[leader] - np.eye(n_arms)[arm])[1:]
                level = boundary.interval.level
                limits = record.effects.record.projection.limits(
                    modifiers[rows[led]], contrast, level
                )
                beaten &= limits[:, 0] > costs[leader] - costs[arm]
            plausible[rows[led], arm] = ~beaten
    plausible[np.arange(len(X)), arms] = True
    return plausible


def _scores(record: Conclusions, X: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield the fitted and the replicates' scores, a few rows at a time."""
    estimates, samples = record.terms.estimates, record.terms.samples
    step = max(_CELLS_AT_ONCE // samples[..., 0].size, 1)
    for at in range(0, len(X), step):
        rows = X[at : at + step].T
        yield tuple(each[..., 1:] @ rows + each[..., :1] for each in (estimates, samples))  # type: ignore[misc]


def agreement_of_refits(record: Refits, layers: Layers, X: Any) -> Floats:
    if not record.rules:
        raise ValueError(
            f"agreement needs replicates, and {type(layers.core).__name__} has none under "
            "constraints or amounts by person. Read held_out_, or fit the rule without them."
        )
    rule, rows = layers.core, layers.transform(X)
    own = own_columns(rule, rows)
    arms = scores_for(rule, rows).arms
    same = (
        with_limits(rule.record_, each(own), own, read_covariates(rows)).arms == arms
        for each in record.rules
    )
    return sum(same, 0.0 * arms) / len(record.rules)
