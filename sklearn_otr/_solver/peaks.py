"""Find the highest peaks of an objective that has many."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from .._numerics.arrays import Floats, Indices
from .objective import Objective
from .solver import climb
from .starts import nearby_rules, spread_rules, with_best_threshold

_EARLY_SPREAD = 6
_LATE_ROUNDS = 4
_MAX_PEAKS = 8
_SAME_PEAK = 0.25  # in bandwidths
# Rows of a large study on which the first round, and then all rounds, are tried.
_SCOUT_ROWS, _RACE_ROWS = 5_000, 50_000
# In standard errors of the mean contrast:
_RACE_TOL = 0.01  # enough to tell which peak a start is on
_RIVAL = 3.0  # a peak further below the best does not win a bootstrap replicate
_CONTENDER = 0.1  # a peak this close to the best may overtake it when polished


@dataclass(frozen=True)
class Peaks:
    """The highest local maximum, and then its rivals."""

    theta: Floats  # (peaks, 1 + k)
    height: Floats  # (peaks,)
    n_iter: int
    converged: bool


def chance_bound(n_slopes: int) -> float:
    """Return the z-score that a search over linear rules seldom reaches by chance.

    This is Scheffe's 95% bound for all linear combinations of the intercept and slopes.
    """
    return float(np.sqrt(chdtri(n_slopes + 1, 0.05)))


def find_peaks(
    objective: Objective,
    gains: Floats,
    guesses: Floats,
    *,
    std_error: float,
    n_starts: int,
    tol: float,
    max_iter: int,
) -> Peaks:
    """Race up to ``n_starts`` starts roughly, then take the contenders to ``tol``."""
    # The bandwidth shrinks as a study grows, so too few scouts would see only ripples.
    scouts = max(_SCOUT_ROWS, len(gains) // 20)
    plans = [(scouts, min(n_starts, len(guesses) + 1 + _EARLY_SPREAD)), (_RACE_ROWS, n_starts)]
    for n_rows, count in plans if len(gains) >= 2 * _SCOUT_ROWS else plans[1:]:
        track, track_gains = _thinned(objective, gains, n_rows)
        noise = std_error * np.sqrt(len(gains) / len(track_gains))
        rough_tol = max(tol, _RACE_TOL) * noise
        theta, steps, settled = _race(
            track, track_gains, guesses, noise, count, rough_tol, max_iter
        )
        if settled:
            break
    if settled and track is not objective:
        # A subsample puts ripples on a clear peak, which are not worth a full climb each.
        tops = _distinct(theta, track.value(theta, track_gains[None]), objective.bandwidth)
        theta, steps = theta[tops], steps[tops]
    # A lone peak contends whatever its height.
    height = objective.value(theta, gains[None]) if len(theta) > 1 else np.zeros(1)
    # A thinned race places its peaks less exactly, so it needs a wider margin.
    margin = _CONTENDER if track is objective else 10 * _CONTENDER
    contenders = np.flatnonzero(height >= height.max() - margin * std_error)
    polished = climb(
        objective,
        theta[contenders],
        gains[None],
        tol=tol * std_error,
        max_iter=max_iter,
        verify=True,
    )
    theta[contenders] = polished.theta
    height[contenders] = objective.value(polished.theta, gains[None])
    winner = height[contenders].argmax()
    order = _distinct(theta, height, _SAME_PEAK * objective.bandwidth)
    n_iter = steps[contenders[winner]] + polished.n_iter[winner]
    return Peaks(theta[order], height[order], int(n_iter), bool(polished.converged[winner]))


def _race(
    objective: Objective,
    gains: Floats,
    guesses: Floats,
    std_error: float,
    n_starts: int,
    tol: float,
    max_iter: int,
) -> tuple[Floats, Indices, bool]:
    """Return the best peaks, the steps to each, and whether the first round settled it."""
    starts = np.vstack([guesses[:1], with_best_threshold(objective, guesses, gains)])[:n_starts]
    # Dense random directions are no use to a sparse rule among many columns.
    spare = 0 if objective.penalty and objective.design.n_slopes > 20 else n_starts - len(starts)
    n_early = min(spare, _EARLY_SPREAD)
    if n_early:
        starts = np.vstack([starts, _more_starts(objective, gains, starts, n_early, 0)])
    theta, height, steps = starts[:0], np.empty(0), np.empty(0, np.intp)
    late = (spare - n_early) // _LATE_ROUNDS
    for round_number in range(1 + _LATE_ROUNDS * bool(late)):
        if round_number:
            starts = _more_starts(objective, gains, theta, late, round_number)
        ascent = climb(objective, starts, gains[None], tol=tol, max_iter=max_iter)
        theta, steps = np.vstack([theta, ascent.theta]), np.append(steps, ascent.n_iter)
        height = np.append(height, objective.value(ascent.theta, gains[None]))
        settled = round_number == 0 and _is_settled(objective, gains, theta, height, std_error)
        best = _distinct(theta, height, _SAME_PEAK * objective.bandwidth)
        theta, height, steps = theta[best], height[best], steps[best]
        if settled:
            break
    rivals = height >= height[0] - _RIVAL * std_error
    return theta[rivals], steps[rivals], settled


def _more_starts(
    objective: Objective, gains: Floats, peaks: Floats, count: int, round_number: int
) -> Floats:
    """Look everywhere at the best thresholds, then at any threshold, then near the peaks."""
    if round_number > 2:
        return nearby_rules(objective, gains, peaks, count, round_number)
    rules = spread_rules(objective.design, gains, count, round_number)
    return rules if round_number == 2 else with_best_threshold(objective, rules, gains)


def _is_settled(
    objective: Objective, gains: Floats, theta: Floats, height: Floats, std_error: float
) -> bool:
    """Tell whether half of the starts share a peak that is too high to be noise."""
    best = theta[height.argmax()]
    shared = np.linalg.norm(theta - best, axis=1) < _SAME_PEAK * objective.bandwidth
    lead = height.max() - max(gains.sum(), 0)
    # Noise lifts a rule above the better single arm by about half of the bound.
    return bool(shared.mean() >= 0.5 and lead > chance_bound(len(best) - 1) * std_error / 2)


def _distinct(theta: Floats, height: Floats, radius: float) -> Indices:
    """Return the positions of the highest rules that are not on the same peak."""
    remaining = np.argsort(-height, kind="stable")
    kept: list[int] = []
    while len(remaining) and len(kept) < _MAX_PEAKS:
        kept.append(remaining[0])
        distance = np.linalg.norm(theta[remaining] - theta[remaining[0]], axis=1)
        remaining = remaining[distance > radius]
    return np.array(kept)


def _thinned(objective: Objective, gains: Floats, n_rows: int) -> tuple[Objective, Floats]:
    """Keep a systematic sample of a large study, chosen whatever the order of rows."""
    stride = len(gains) // n_rows
    if stride < 2:
        return objective, gains
    design = objective.design
    key = (design.matrix @ gains) @ design.matrix + np.pi * gains / design.weight
    rows = np.sort(np.argsort(key)[stride // 2 :: stride])
    share = design.weight[rows].sum()
    thin = replace(design, matrix=design.matrix[:, rows], weight=design.weight[rows] / share)
    return replace(objective, design=thin), gains[rows] / share
