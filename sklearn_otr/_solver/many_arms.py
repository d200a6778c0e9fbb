"""The smoothed estimator for any number of arms, with or without a budget."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from .._numerics.arrays import Bools, Floats, Indices
from .._numerics.design import Design
from .._numerics.sampling import Sampling
from .bandwidth import rule_of_thumb
from .budget import Budget, Ladder
from .linear_fit import from_order, in_order_of_means, one_arm_rules
from .peaks import Peaks, find_peaks
from .smooth import Settings, SmoothFit, fit_smooth, is_stray
from .softmax import Ceiling, Softmax, arm_basis
from .solver import climb
from .starts import least_squares_rules
from .summit import Summit
from .surface import index_std
from .track import Limits

_PRICE_UPDATES = 2
_MAX_PAIRS, _RIVALS = 10, 3
# Boundaries that share one scale, or a budget, keep some bias after extrapolation. That costs the
# rule little, but the intervals would miss, so their replicates smooth less.
_UNDERSMOOTHING = 0.55


@dataclass(frozen=True)
class SoftmaxFit(SmoothFit):
    """Its summit has the arms in ``order``."""

    order: Indices
    price: float  # of a unit of budget, in the units of the benefit

    @cached_property
    def _sharper(self) -> Summit:
        summit, limits = self.summit, self.settings.limits.loosened()
        if not self.settings.bias_correction:
            return summit
        surface, gains = summit.surface.widened(_UNDERSMOOTHING), summit.gains[None]
        start, tol = summit.peaks.theta[:_RIVALS], limits.tol * summit.std_error
        theta = climb(surface, start, gains, tol=tol, max_iter=limits.max_iter).theta
        order = np.argsort(-(height := surface.value(theta, gains)), kind="stable")
        peaks = replace(summit.peaks, theta=theta[order], height=height[order])
        return replace(summit, surface=surface, peaks=peaks, drift=None).corrected(limits)

    def pull(self, first: int, second: int) -> Floats:
        summit, pair = self._sharper, np.argsort(self.order)[[first, second]]
        surface, gains = summit.surface, summit.gains[pair]
        assert isinstance(surface, Softmax)
        if (ceiling := surface.ceiling) is not None:
            gains = gains - ceiling.multiplier * np.outer(ceiling.prices[pair], self.design.weight)
        return (gains[1] - gains[0]) * surface.chances(summit.peaks.theta[0])[pair].prod(axis=0)

    def refit(self, multipliers: Floats, rough: bool = False) -> tuple[Floats, Bools]:
        summit = self.summit if rough else self._sharper
        assert isinstance(summit.surface, Softmax)
        theta, single_arm, converged = summit.refit(multipliers, rough)
        rules, constant = from_order(summit.surface.arm_rules(theta), self.order), single_arm >= 0
        rules[constant] = one_arm_rules(self.order[single_arm[constant]], self.theta.shape)
        return rules, converged


def fit_any(design: Design, benefit: Floats, sampling: Sampling, settings: Settings) -> SmoothFit:
    """Fit without a budget. Two arms have an objective of their own, which is far quicker."""
    if benefit.shape[1] == 2:
        return fit_smooth(design, benefit[:, 1], sampling, settings)
    return fit_softmax(design, benefit, sampling, settings)


def fit_softmax(
    design: Design,
    benefit: Floats,
    sampling: Sampling,
    settings: Settings,
    budget: Budget | None = None,
) -> SoftmaxFit:
    """Maximise ``mean(sum(benefit * softmax(z / (0.6 h))))`` within the budget."""
    order, payoffs = in_order_of_means(benefit, sampling.weight)
    n_arms, basis = len(order), arm_basis(len(order))
    contrasts = basis.T @ payoffs * (2 / (n_arms - 1))
    # The spread of a difference of two arms, which makes the standard error that of two arms.
    spread = float(np.sqrt(sum(sampling.std(row) ** 2 for row in contrasts))) or 1.0
    size = float(np.mean([sampling.effective_size(row) for row in contrasts]))
    gains, std_error = sampling.weight * payoffs / spread, size**-0.5
    moments, ceiling = (contrasts * sampling.weight / spread) @ design.matrix.T, None
    if budget is not None:
        prices, unit = budget.prices[order] - budget.prices.min(), float(np.ptp(budget.prices))
        limit = (budget.limit - budget.prices.min()) / unit
        ladder = Ladder.of(basis @ moments @ design.matrix, prices / unit)
        ceiling = Ceiling(
            prices / unit, limit, max(ladder.charge_to_meet(limit, sampling.weight), 0.0)
        )
        moments[:, 0] -= ceiling.multiplier * (basis.T @ ceiling.prices) * (2 / (n_arms - 1))
        gains = np.vstack([gains, sampling.weight])
    guesses = least_squares_rules(design, moments, size)
    bandwidth = settings.bandwidth_constant * _spread(basis, guesses[0], design, sampling, size)
    surface = Softmax(design, n_arms, bandwidth, settings.penalty, ceiling)
    # The score of an arm that nobody gets sinks for ever, gaining less and less.
    limits = settings.limits.loosened()
    peaks = find_peaks(surface, gains, guesses, std_error, limits)
    if budget is not None:
        surface, peaks = _settle_price(surface, gains, peaks, std_error, limits)
    summit = Summit(surface, gains, std_error, settings.limits, 2, peaks)
    arm, used = summit.single_arm, np.arange(n_arms)
    if arm is None and settings.bias_correction:
        if budget is None:
            used = _arms_in_use(
                surface.arm_rules(peaks.theta[:1])[0] @ design.matrix, gains, std_error, design
            )
        if len(used) == 1:
            arm = int(used[0])
        else:
            summit = summit.corrected(limits)
    rules = surface.arm_rules(summit.theta)[0]
    if budget is None:
        used = used[np.unique((rules[used] @ design.matrix).argmax(axis=0))]
        # Below the mean of the others, an arm is never the highest, on new rows either.
        rules[np.setdiff1d(np.arange(n_arms), used)] = rules[used].mean(axis=0) - np.eye(
            1, rules.shape[1]
        )
    theta = (
        from_order(rules, order) if arm is None else one_arm_rules(order[[arm]], rules[1:].shape)[0]
    )
    price = 0.0 if surface.ceiling is None else surface.ceiling.multiplier * spread / unit
    return SoftmaxFit(theta, summit.finished(), settings, order, price)


def _spread(basis: Floats, guess: Floats, design: Design, sampling: Sampling, size: float) -> float:
    """Apply the rule of thumb to the best arms' boundaries, each on a scale of one."""
    scores, widths = basis @ guess.reshape(basis.shape[1], -1), []
    pairs = list(combinations(range(len(basis) - 1, -1, -1), 2))[:_MAX_PAIRS]
    for first, second in pairs:
        line = (scores[first] - scores[second])[None]
        if line[:, 1:].any():
            widths.append(
                rule_of_thumb(
                    (line / index_std(design, line))[0] @ design.matrix, sampling, size, 2
                )
            )
    return float(np.mean(widths))


def _settle_price(
    surface: Softmax, gains: Floats, peaks: Peaks, std_error: float, limits: Limits
) -> tuple[Softmax, Peaks]:
    """Move the multiplier to the price that the peak pays, and climb again."""
    theta = peaks.theta.copy()
    for update in range(_PRICE_UPDATES):
        assert surface.ceiling is not None
        price = float(surface.ceiling.price(surface.spend(theta[:1], gains[None]))[0])
        surface = replace(surface, ceiling=replace(surface.ceiling, multiplier=price))
        tol = limits.tol * std_error * (1 if update == _PRICE_UPDATES - 1 else 5)
        ascent = climb(surface, theta[:1], gains[None], tol=tol, max_iter=limits.max_iter)
        theta[:1] = ascent.theta
    track = peaks.track and replace(peaks.track, surface=surface.on(peaks.track.surface.design))
    height = surface.value(theta, gains[None])
    return surface, Peaks(theta, height, peaks.n_iter, bool(ascent.converged[0]), track)


def _arms_in_use(scores: Floats, gains: Floats, std_error: float, design: Design) -> Indices:
    """Drop, from the worst on average, the arms that only a few lucky rows would get."""
    used, rows = np.unique(scores.argmax(axis=0)), np.arange(scores.shape[1])
    for arm in used:
        if len(others := used[used != arm]):
            with_it, without = (each[scores[each].argmax(axis=0)] for each in (used, others))
            if is_stray(gains[with_it, rows] - gains[without, rows], std_error, design):
                used = others
    return used
