"""Find the highest local maxima, or peaks, of an objective that has many."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from .._numerics.arrays import Floats
from .objective import Objective
from .race import SAME_PEAK, Field, distinct, race
from .rows import Cells, systematic_sample
from .solver import climb
from .starts import column_rules, nearby_rules, spread_rules, with_best_threshold

_EARLY_SPREAD = 6
# Shares of the starts: directions scanned for their best threshold, rules with any threshold,
# and rules near the best peaks, in each of up to three rounds.
_SCANNED, _UNSCANNED, _NEARBY = 0.45, 0.1, 0.15
_MIN_NEARBY = 20
_MANY_COLUMNS = 20
_ROUGH_STEPS = 300
# A large study tries its first round on this many rows.
_SCOUT_ROWS = 5_000
# In standard errors of the mean contrast:
_RACE_TOL = 0.01  # enough to tell which peak a start is on
_RIVAL = 3.0  # a peak further below the best does not win a bootstrap replicate
_CONTENDER = 0.05  # a peak this close to the best may overtake it when polished


@dataclass(frozen=True)
class Peaks:
    """The highest local maximum, and then its rivals."""

    theta: Floats  # (peaks, 1 + k)
    height: Floats  # (peaks,)
    n_iter: int
    converged: bool
    track: "Track | None" = None  # set where it saves time on further climbs


class Track(NamedTuple):
    """The objective on the distinct rows, in single precision."""

    objective: Objective
    gains: Floats  # (1, cells)
    cells: Cells
    std_error: float

    @classmethod
    def of(cls, objective: Objective, gains: Floats, std_error: float) -> "Track":
        cells = Cells.of(objective.design, gains)
        rough = replace(objective, design=cells.design(objective.design, np.float32))
        return cls(rough, cells.totals(gains).astype(np.float32)[None], cells, std_error)

    def race(self, starts: Floats, limits: "Limits", cull: bool) -> Field:
        tol = max(limits.tol, _RACE_TOL) * self.std_error
        return race(self.objective, self.gains, starts, tol, limits.max_iter, cull)

    def is_clear(self, height: float) -> bool:
        """Noise lifts a rule above the better single arm by about half of the bound."""
        lead = height - max(float(self.gains.sum()), 0)
        return lead > chance_bound(self.objective.design.n_slopes) * self.std_error / 2


class Limits(NamedTuple):
    """How long a search may go on."""

    n_starts: int
    tol: float  # in standard errors
    max_iter: int


def chance_bound(n_slopes: int) -> float:
    """Return the z-score that a search over linear rules seldom reaches by chance.

    This is Scheffe's 95% bound for all linear combinations of the intercept and slopes.
    """
    return float(np.sqrt(chdtri(n_slopes + 1, 0.05)))


def find_peaks(
    objective: Objective, gains: Floats, guesses: Floats, std_error: float, limits: Limits
) -> Peaks:
    """Try a few starts; race more unless they agree; then take the contenders to the top."""
    if len(gains) >= 2 * _SCOUT_ROWS:
        # The bandwidth shrinks as a study grows, so too few scouts would see only ripples.
        design, rows, share = systematic_sample(
            objective.design, gains, max(_SCOUT_ROWS, len(gains) // 20)
        )
        noise = std_error * np.sqrt(len(gains) / len(rows))
        scout = Track.of(replace(objective, design=design), gains[rows] / share, noise)
        field, is_settled = _first_round(scout, guesses, limits)
        if is_settled:
            # A subsample puts ripples on a clear peak, which are not worth a full climb each.
            field = field.best(objective.bandwidth).within(_RIVAL * noise)
            if len(field.theta) > 1:
                field = field._replace(height=objective.value(field.theta, gains[None]))
            # It also places its peaks less exactly, so it needs a wider margin.
            return _polish(objective, gains, field, 10 * _CONTENDER, std_error, limits)
    track = Track.of(objective, gains, std_error)
    field, is_settled = _first_round(track, guesses, limits)
    if not is_settled:
        field = _search_widely(track, field, limits)
    field = field.best(SAME_PEAK * objective.bandwidth).within(_RIVAL * std_error)
    if len(gains) < _SCOUT_ROWS and objective.design.n_slopes <= _MANY_COLUMNS:
        return _polish(objective, gains, field, _CONTENDER, std_error, limits)
    # Most of the way to the top is quicker in single precision, and leaves one contender.
    near = field.within(_CONTENDER * std_error)
    tol, max_iter = limits.tol * std_error / 2, min(limits.max_iter, _ROUGH_STEPS)
    reached = race(track.objective, track.gains, near.theta[:2], tol, max_iter, cull=False)
    field = reached._replace(steps=reached.steps + near.steps[:2]).joined(field)
    field = field.best(SAME_PEAK * objective.bandwidth)
    return replace(_polish(objective, gains, field, 0, std_error, limits), track=track)


def _first_round(track: Track, guesses: Floats, limits: Limits) -> tuple[Field, bool]:
    """Return where a few starts stand, and whether half of them share a clear peak."""
    objective, gains = track.objective, track.gains[0]
    spare = min(limits.n_starts - len(guesses) - 1, _EARLY_SPREAD * _wants_spread(objective))
    directions = np.vstack([guesses, spread_rules(objective.design, gains, max(spare, 0), 0)])
    scanned, heights = with_best_threshold(objective, directions, gains)
    starts = np.vstack([guesses[:1], scanned])[: limits.n_starts]
    if not track.is_clear(heights.max()):
        return Field(starts, np.full(len(starts), -np.inf), np.zeros(len(starts), np.intp)), False
    field = track.race(starts, limits, cull=False)
    distance = np.linalg.norm(field.theta - field.theta[field.height.argmax()], axis=1)
    is_shared = np.mean(distance < SAME_PEAK * objective.bandwidth) >= 0.5
    return field, bool(is_shared) and track.is_clear(field.height.max())


def _wants_spread(objective: Objective) -> bool:
    """Dense random directions are no use to a sparse rule among many columns."""
    return not (objective.penalty and objective.design.n_slopes > _MANY_COLUMNS)


def _search_widely(track: Track, first: Field, limits: Limits) -> Field:
    """Race starts that point every way, and then starts near the best peaks."""
    objective, gains, starts = track.objective, track.gains[0], first.theta
    effort = _effort(len(track.cells.cell), len(gains), objective.design.n_slopes)
    spare = (limits.n_starts - len(starts)) * _wants_spread(objective) * effort
    if count := int(spare * _SCANNED):
        spread = spread_rules(objective.design, gains, count, 1)
        directions = np.vstack([column_rules(objective.design, count // 3), spread])[:count]
        scanned, heights = with_best_threshold(objective, directions, gains)
        best = np.argsort(-heights, kind="stable")[: max(count // 4, 1)]
        unscanned = spread_rules(objective.design, gains, int(spare * _UNSCANNED), 2)
        starts = np.vstack([starts, scanned[best], unscanned])
    field = track.race(starts, limits, cull=True)
    count = int(spare * _NEARBY)
    for stream in range(3, 3 + min(count // _MIN_NEARBY, 3)):
        field = field.best(SAME_PEAK * objective.bandwidth)
        nearby = nearby_rules(objective, gains, field.theta, count, stream)
        field = field.joined(track.race(nearby, limits, cull=True))
    return field


def _effort(n_rows: int, n_cells: int, n_slopes: int) -> float:
    """Return the share of ``n_starts`` to use.

    Small studies have narrow peaks, and starts are cheap there. In large ones a start is dear,
    and the highest peaks differ by a small part of a standard error.
    """
    if n_slopes <= 3:
        share = max((500 / n_rows) ** 2, 0.25)
    else:
        share = min(max(1000 / n_rows, 0.4), max(20 / n_slopes, 0.2))
    return min(share, 1.0, 20_000 / n_cells)


def _polish(
    objective: Objective,
    gains: Floats,
    field: Field,
    margin: float,
    std_error: float,
    limits: Limits,
) -> Peaks:
    """Climb exactly from the rules within ``margin`` standard errors of the best."""
    contenders = field.within(margin * std_error)
    tol, max_iter = limits.tol * std_error, limits.max_iter
    ascent = climb(
        objective, contenders.theta, gains[None], tol=tol, max_iter=max_iter, verify=True
    )
    heights = objective.value(ascent.theta, gains[None])
    winner = heights.argmax()
    # Rough heights must not outrank the winner's exact one.
    theta = np.vstack([ascent.theta[winner], field.theta])
    height = np.minimum(np.append(heights[winner], field.height), heights[winner])
    order = distinct(theta, height, SAME_PEAK * objective.bandwidth)
    n_iter = contenders.steps[winner] + ascent.n_iter[winner]
    return Peaks(theta[order], height[order], int(n_iter), bool(ascent.converged[winner]))
