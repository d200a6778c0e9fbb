"""Find the highest local maxima, or peaks, of an objective that has many."""

from dataclasses import dataclass, replace

import numpy as np

from .._numerics.arrays import Floats
from .newton import finish
from .race import MAX_PEAKS, SAME_PEAK, Field, distinct, has_narrow_peaks, warms_up_gradually
from .rows import systematic_sample
from .starts import column_rules, nearby_rules, spread_rules
from .surface import Surface
from .track import Limits, Track

_EARLY_SPREAD = 6
# Shares of the starts: directions scanned for their best threshold, rules with any threshold,
# and rules near the best peaks, in each of a few rounds.
_SCANNED, _UNSCANNED, _NEARBY = 0.45, 0.1, 0.15
_MIN_NEARBY = 20
_LONG_HOP = 0.6  # in standard deviations of the index
_MANY_COLUMNS = 20
# A large study tries its first round on this many rows.
_SCOUT_ROWS = 5_000
# In standard errors of the mean contrast:
_RIVAL = 3.0  # a peak further below the best does not win a bootstrap replicate
_CONTENDER = 0.05  # a peak this close to the best may overtake it when polished


@dataclass(frozen=True)
class Peaks:
    """The highest local maximum, and then its rivals."""

    theta: Floats  # (peaks, terms)
    height: Floats  # (peaks,)
    n_iter: int
    converged: bool
    track: Track | None = None  # set where it saves time on further climbs


def find_peaks(
    surface: Surface, gains: Floats, guesses: Floats, std_error: float, limits: Limits
) -> Peaks:
    """Try a few starts; race more unless they agree; then take the contenders to the top."""
    n_rows, radius = gains.shape[-1], SAME_PEAK * surface.bandwidth
    if n_rows >= 2 * _SCOUT_ROWS:
        # The bandwidth shrinks as a study grows, so too few scouts would see only ripples.
        count = max(_SCOUT_ROWS, n_rows // 20)
        design, rows, share = systematic_sample(surface.design, surface.contrasts(gains)[0], count)
        noise = std_error * np.sqrt(n_rows / len(rows))
        scout = Track.of(surface.on(design), gains[..., rows] / share, noise, limits)
        field, is_settled = _first_round(scout, guesses)
        if is_settled:
            # A subsample puts ripples on a clear peak, which are not worth a full climb each.
            field = field.best(surface.bandwidth).within(_RIVAL * noise)
            if len(field.theta) > 1:
                field = field._replace(height=surface.value(field.theta, gains[None]))
            # It also places its peaks less exactly, so it needs a wider margin.
            return _polish(surface, gains, field, 10 * _CONTENDER, std_error, limits)
    track = Track.of(surface, gains, std_error, limits)
    field, is_settled = _first_round(track, guesses)
    if not is_settled:
        field = _search_widely(track, field)
    field = field.best(radius).within(_RIVAL * std_error)
    if n_rows < _SCOUT_ROWS and guesses.shape[1] <= _MANY_COLUMNS + 1 and len(track.moments) == 1:
        return _polish(surface, gains, field, _CONTENDER, std_error, limits)
    reached = track.approach(field.theta[:1])
    field = reached._replace(steps=reached.steps + field.steps[:1]).joined(field).best(radius)
    return replace(_polish(surface, gains, field, 0, std_error, limits), track=track)


def _first_round(track: Track, guesses: Floats) -> tuple[Field, bool]:
    """Return where a few starts stand, and whether half of them share a clear peak."""
    surface, moments, n_starts = track.surface, track.moments, track.limits.n_starts
    spare = max(min(n_starts - len(guesses) - 1, _EARLY_SPREAD * _wants_spread(surface)), 0)
    if len(moments) == 1:
        more = spread_rules(surface.design, moments, spare, 0)
    else:
        # From anywhere else, a climb among several arms tends to lose one of them for good.
        more = (
            nearby_rules(surface.design, moments, guesses, 0.5, spare, 0)[: spare // 2]
            if spare
            else guesses[:0]
        )
    scanned, heights = surface.scan(np.vstack([guesses, more]), track.gains[0])
    starts = np.vstack([guesses[:1], scanned])[:n_starts]
    if not track.is_clear(heights.max()):
        return Field(starts, np.full(len(starts), -np.inf), np.zeros(len(starts), np.intp)), False
    field = track.race(starts, cull=False, lead=track.lead(heights.max()))
    apart = field.theta - field.theta[field.height.argmax()]
    is_shared = np.vecdot(apart, apart) < (SAME_PEAK * surface.bandwidth) ** 2
    if len(moments) > 1:
        # The score of an arm that nobody gets can be anything.
        is_shared |= field.height > field.height.max() - _CONTENDER * track.std_error
    return field, bool(2 * is_shared.sum() >= len(is_shared)) and track.is_clear(field.height.max())


def _wants_spread(surface: Surface) -> bool:
    """Dense random directions are no use to a sparse rule among many columns."""
    return not (surface.penalty and surface.design.n_slopes > _MANY_COLUMNS)


def _search_widely(track: Track, first: Field) -> Field:
    """Race starts that point every way, and then starts near the best peaks."""
    surface, moments, starts = track.surface, track.moments, first.theta
    design, radius = surface.design, SAME_PEAK * surface.bandwidth
    spare = (track.limits.n_starts - len(starts)) * _wants_spread(surface) * _effort(track)
    unscanned, nearby = int(spare * _UNSCANNED), int(spare * _NEARBY)
    rounds, centres, nearest = min(nearby // _MIN_NEARBY, 3), MAX_PEAKS, surface.bandwidth
    if has_narrow_peaks(surface, track.gains):
        unscanned *= 4
    elif rounds and warms_up_gradually(track.gains):
        # Long hops from the leaders pay best here. The wide first heat would undo a short one.
        unscanned, rounds, centres, nearest = 0, rounds + 1, 3, _LONG_HOP
    if count := int(spare * _SCANNED):
        columns = column_rules(design, moments, count // 3)
        directions = np.vstack([starts[:1], columns, spread_rules(design, moments, count, 1)])
        scanned, heights = surface.scan(directions[: count + 1], track.gains[0])
        best = 1 + np.argsort(-heights[1:], kind="stable")[: max(count // 4, 1)]
        starts = np.vstack([starts, scanned[best], spread_rules(design, moments, unscanned, 2)])
    field = track.race(starts, cull=True)
    for stream in range(3, 3 + rounds):
        field = field.best(radius)
        starts = nearby_rules(design, moments, field.theta[:centres], nearest, nearby, stream)
        field = field.joined(track.race(starts, cull=True))
    return field


def _effort(track: Track) -> float:
    """Return the share of ``n_starts`` to use.

    Small studies have narrow peaks, and starts are cheap there. In large ones a start is dear,
    and the highest peaks differ by a small part of a standard error.
    """
    n_scores, n_slopes = len(track.moments), track.surface.design.n_slopes
    if n_slopes <= 3:
        share = max((500 / track.n_rows) ** 2, 0.25)
    else:
        share = min(max(1000 / track.n_rows, 0.4), max(20 / n_slopes, 0.2))
    # Two arms alone have the quick objective.
    return min(share, 1.0, 20_000 / track.gains.shape[-1]) / (n_scores + (track.gains.ndim > 2))


def _polish(
    surface: Surface, gains: Floats, field: Field, margin: float, std_error: float, limits: Limits
) -> Peaks:
    """Climb exactly from the rules within ``margin`` standard errors of the best."""
    contenders = field.within(margin * std_error)
    ascent = finish(surface, contenders.theta, gains, limits.tol * std_error, limits.max_iter)
    heights = surface.value(ascent.theta, gains[None])
    winner = heights.argmax()
    # Rough heights must not outrank the winner's exact one.
    theta = np.concatenate([ascent.theta[winner, None], field.theta])
    height = np.minimum(np.concatenate([heights[winner, None], field.height]), heights[winner])
    order = distinct(theta, height, SAME_PEAK * surface.bandwidth)
    n_iter = contenders.steps[winner] + ascent.n_iter[winner]
    return Peaks(theta[order], height[order], int(n_iter), bool(ascent.converged[winner]))
